"""Reading bz2, xz and zstd files of several streams.

The standard library's readers stop in silence at whatever follows a stream and does not start another: xz's
padding, or a damaged header. Every record after it would be lost.
"""

import io
from collections.abc import Callable
from typing import IO, TYPE_CHECKING

if TYPE_CHECKING:
    from bz2 import BZ2Decompressor
    from lzma import LZMADecompressor

    from _typeshed import WriteableBuffer

    from lshjoin.io.zstd import ZstdFrame

_BYTES_PER_READ = 1 << 16


class Members(io.RawIOBase):
    """The content of every stream, through a new `decompressor()` each. Zero bytes between them are padding."""

    def __init__(
        self, file: IO[bytes], decompressor: Callable[[], "BZ2Decompressor | LZMADecompressor | ZstdFrame"]
    ) -> None:
        self._file, self._new, self._decompressor = file, decompressor, decompressor()

    def readable(self) -> bool:
        return True

    def close(self) -> None:
        """Free the decompressor's window, which may be large, without waiting for the garbage collector."""
        if not self.closed:
            del self._decompressor
        super().close()

    def readinto(self, buffer: "WriteableBuffer") -> int:
        target = memoryview(buffer)
        while True:
            data = b""
            if self._decompressor.eof:
                data = self._decompressor.unused_data.lstrip(b"\0")
                while not data:
                    if not (block := self._file.read(_BYTES_PER_READ)):
                        return 0
                    data = block.lstrip(b"\0")
                self._decompressor = self._new()
            elif self._decompressor.needs_input and not (data := self._file.read(_BYTES_PER_READ)):
                raise EOFError("it ends inside a stream")
            if content := self._decompressor.decompress(data, len(target)):
                target[: len(content)] = content
                return len(content)
