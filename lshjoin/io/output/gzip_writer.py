"""Writing gzip on several threads.

Blocks are compressed apart, and each ends on a whole byte, so that together they are one gzip member (RFC 1952). Some
readers would stop after the first of several members. The bytes do not depend on the number of threads.
"""

import contextlib
import io
import struct
from collections.abc import Callable, Iterator
from typing import IO, TYPE_CHECKING

from isal import isal_zlib

from lshjoin.runtime.context import Context
from lshjoin.runtime.threads import fed_in_order

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

_BLOCK_BYTES = 1 << 20
_LEVEL = 3  # This is ISA-L's best. Its files are a tenth to a fifth larger than gzip's, and ten times as quick to make.
_HEADER = b"\x1f\x8b\x08\0\0\0\0\0\0\xff"  # It has no name and no date.
_LAST_BLOCK = b"\x03\0"  # This is an empty block with the mark that ends the stream.


@contextlib.contextmanager
def gzip_writer(output: IO[bytes], context: Context) -> Iterator[io.RawIOBase]:
    """A stream whose content is written to `output` as gzip."""
    output.write(_HEADER)
    with fed_in_order(_deflated, output.write, context.spare_threads(3 * _BLOCK_BYTES)) as feed:
        yield (blocks := _Blocks(feed))
        feed(blocks.unsent)
    output.write(_LAST_BLOCK + struct.pack("<II", blocks.checksum, blocks.size % 2**32))


def _deflated(block: bytearray) -> bytes:
    compressor = isal_zlib.compressobj(_LEVEL, wbits=-isal_zlib.MAX_WBITS)
    return compressor.compress(block) + compressor.flush(isal_zlib.Z_SYNC_FLUSH)


class _Blocks(io.RawIOBase):
    """Cuts what is written to it into blocks of one size, and sends on each that is full."""

    def __init__(self, send: Callable[[bytearray], None]) -> None:
        self._send, self.unsent, self.checksum, self.size = send, bytearray(), 0, 0

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self.size

    def write(self, data: "ReadableBuffer") -> int:
        whole = memoryview(data)
        rest = whole.cast("B") if whole.nbytes else memoryview(b"")
        self.checksum, self.size = isal_zlib.crc32(rest, self.checksum), self.size + len(rest)
        while len(rest) >= (room := _BLOCK_BYTES - len(self.unsent)):
            self.unsent += rest[:room]
            self._send(self.unsent)
            self.unsent, rest = bytearray(), rest[room:]
        self.unsent += rest
        return whole.nbytes
