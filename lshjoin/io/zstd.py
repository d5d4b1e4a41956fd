"""Decompressing one zstd frame with a window of any size, which `zstd --long` raises to as much as 2 GiB."""

import sys
from collections.abc import Callable

from lshjoin.errors import ResourceError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_HEADER_BYTES = 6  # These are the magic number, a byte of flags, and one that describes the window.
_SINGLE_SEGMENT = 0x20  # A frame with this flag has its whole content for a window.


class ZstdFrame:
    """A decompressor for `Members`. It tells `check_memory` how many bytes of its window it has filled.

    Only those take memory, so a short frame is cheap whatever window it states.
    """

    def __init__(self, name: str, check_memory: Callable[[int], None]) -> None:
        largest = zstd.DecompressionParameter.window_log_max
        self._decompressor = zstd.ZstdDecompressor(options={largest: largest.bounds()[1]})
        self._name = name
        self._check_memory, self._header, self._content_bytes = check_memory, b"", 0

    @property
    def eof(self) -> bool:
        """Whether the frame has ended."""
        return self._decompressor.eof

    @property
    def needs_input(self) -> bool:
        """Whether all that can be decompressed from the data so far has been."""
        return self._decompressor.needs_input

    @property
    def unused_data(self) -> bytes:
        """What follows the end of the frame."""
        return self._decompressor.unused_data

    def decompress(self, data: bytes, max_length: int) -> bytes:
        """Take more `data`, and return up to `max_length` bytes of content."""
        self._header += data[: _HEADER_BYTES - len(self._header)]
        try:
            content = self._decompressor.decompress(data, max_length)
        except zstd.ZstdError as error:
            if "not enough memory" in str(error):  # `ulimit -v` counts the whole window.
                raise ResourceError(
                    f"{self._name}: its zstd window does not fit in the memory that the system allows; raise any "
                    "`ulimit -v`, or decompress it first with `zstd -d --long=31`"
                ) from None
            raise OSError(str(error)) from None
        self._content_bytes += len(content)
        if content:
            self._check_memory(min(self._content_bytes, self._window_bytes()))
        return content

    def _window_bytes(self) -> int:
        """The size of the window, as RFC 8878 encodes it. The library does not tell it."""
        flags, descriptor = self._header[-2:]
        if flags & _SINGLE_SEGMENT:
            return self._content_bytes
        return (8 + (descriptor & 7)) << (7 + (descriptor >> 3))
