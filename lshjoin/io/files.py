"""An input as a stream of bytes: decompressed, and watched for truncation and change."""

import bz2
import contextlib
import gzip
import io
import lzma
import os
import shutil
import stat
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import pyarrow as pa

from lshjoin.errors import InputError, ResourceError
from lshjoin.io.members import Members

COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zstd")
FREE_EXPANSION, MAX_EXPANSION = 128 << 20, 500  # past these bytes, at most this many for each compressed one
_DECOMPRESSORS: dict[bytes | tuple[bytes, ...], Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    tuple(
        b"BZh%d%s" % (level, mark) for level in range(1, 10) for mark in (b"1AY", b"\x17rE")
    ): lambda file: io.BufferedReader(Members(file, bz2.BZ2Decompressor)),
    b"\xfd7zXZ\0": lambda file: io.BufferedReader(
        Members(file, lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ))
    ),
    (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18"): lambda file: pa.CompressedInputStream(file, "zstd"),
}


class Piece(NamedTuple):
    """Whole lines of a plain file, as a range of bytes, with all that was settled for the file as a whole."""

    start: int
    stop: int
    kind: str  # the format
    columns: Any = None  # for JSON Lines, its `JsonColumns`
    first_line: int = 1
    encoding: str | None = None  # None while all lines before the piece are ASCII


class NamedPath(os.PathLike[str]):
    """A file that messages call by another name, such as the copy of a stream."""

    def __init__(self, path: Path, name: str) -> None:
        self._path, self._name = path, name

    def __fspath__(self) -> str:
        return str(self._path)

    def __str__(self) -> str:
        return self._name


def is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def is_stream(source: Any) -> bool:
    """Whether this path can be read only once."""
    return bool(source == "-" or Path(source).is_fifo() or Path(source).is_char_device())


def name_of(source: str | os.PathLike[str]) -> str:
    return (
        "standard input"
        if source == "-"
        else str(source)
        if isinstance(source, NamedPath)
        else os.fspath(source)
    )


def plain_name(name: str) -> Path:
    """The file's own name in lower case, without the suffix of its compression."""
    path = Path(Path(name).name.lower())
    return Path(path.stem) if path.suffix in COMPRESSED_SUFFIXES else path


def stamp(source: object) -> tuple[int, ...] | None:
    """What changes when a regular file does; None for anything else."""
    with contextlib.suppress(OSError, ValueError):
        if (
            isinstance(source, str | os.PathLike)
            and source != "-"
            and stat.S_ISREG((status := Path(source).stat()).st_mode)
        ):
            return status.st_ino, status.st_size, status.st_mtime_ns
    return None


def check_unchanged(source: Any, before: tuple[int, ...] | None) -> None:
    if stamp(source) != before:
        raise InputError(f"{name_of(source)}: changed while it was being read; run again once it is complete")


@contextlib.contextmanager
def rereadable(sources: Sequence[Any], folder: Path | None = None) -> Iterator[list[Any]]:
    """`sources`, with standard input and pipes copied to temporary files so that they can be read twice."""
    with contextlib.ExitStack() as stack:
        copies = []
        for source in sources:
            if is_path(source) and is_stream(source):
                path = Path(
                    stack.enter_context(tempfile.TemporaryDirectory(prefix="lshjoin-", dir=folder)), "input"
                )
                with (
                    _reporting(name_of(source)),
                    _open(source) as stream,
                    spilling(),
                    path.open("wb") as copy,
                ):
                    shutil.copyfileobj(stream, copy)
                source = NamedPath(path, name_of(source))
            copies.append(source)
        yield copies


class InputFile(contextlib.ExitStack):
    """A file, a pipe or `-`, open until the `with` block ends. `advance` is told the bytes read."""

    def __init__(
        self,
        source: str | os.PathLike[str],
        advance: Callable[[float], object] = lambda size: None,
        piece: Piece | None = None,
    ) -> None:
        super().__init__()
        self.source, self.name = source, name_of(source)
        self._advance = advance
        self._expanded, self.piece = 0, piece

    def __enter__(self) -> "InputFile":
        with _reporting(self.name), contextlib.ExitStack() as stack:
            self._stamp = stamp(self.source)
            self._raw = _Metered(stack.enter_context(_open(self.source)), self._advance, self.piece)
            self._stream: Any = io.BufferedReader(self._raw)
            self.is_compressed = False
            for magic, decompress in _DECOMPRESSORS.items():
                if self._raw.start.startswith(magic) and not self.piece:
                    self._stream, self.is_compressed = stack.enter_context(decompress(self._stream)), True
            self.start = self._unread = bytes(self._stream.read(16))  # enough to tell any binary format
            self.push(stack.pop_all())
        return self

    def read(self, size: int) -> bytes:
        """About `size` more bytes; none at the end."""
        with _reporting(self.name):
            block, self._unread = self._unread + self._stream.read(size), b""
        self._expanded += len(block)
        if self._expanded > max(FREE_EXPANSION, MAX_EXPANSION * self._raw.count):
            raise InputError(
                f"{self.name}: expands over {MAX_EXPANSION} times; if that is right, decompress it first"
            )
        if not block:
            check_unchanged(self.source, self._stamp)
        return block

    def seekable(self) -> IO[bytes]:
        """The whole content as a file on disk, for formats that jump about in it."""
        if self._stamp and not self.is_compressed:
            self._advance(self._stamp[1] - self._raw.count)
            with _reporting(self.name):
                file = self.enter_context(Path(self.source).open("rb"))
            self.push(lambda kind, *_: check_unchanged(self.source, self._stamp) if kind is None else None)
            return file
        with spilling():
            copy = self.enter_context(tempfile.TemporaryFile())
            while block := self.read(1 << 20):
                copy.write(block)
            copy.seek(0)
        return copy


class _Metered(io.RawIOBase):
    """Counts the bytes read, and knows the first few in advance, even from a pipe that trickles."""

    def __init__(self, file: IO[bytes], advance: Callable[[float], object], piece: Piece | None) -> None:
        self._file, self._advance = file, advance
        self._size = piece.stop - file.seek(piece.start) if piece else sys.maxsize
        self.start = self._unread = file.read(min(8, self._size))
        self.count = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if self._unread:
            size = min(len(buffer), len(self._unread))
            buffer[:size], self._unread = self._unread[:size], self._unread[size:]
        else:
            size = self._file.readinto(memoryview(buffer)[: self._size - self.count])  # type: ignore[attr-defined]
        self.count += size
        self._advance(size)
        return size


def _open(source: str | os.PathLike[str]) -> contextlib.AbstractContextManager[IO[bytes]]:
    if source != "-":
        return Path(source).open("rb")
    if sys.stdin is None:
        raise InputError("standard input: is closed; give a file, or pipe one in")
    return contextlib.nullcontext(sys.stdin.buffer)


@contextlib.contextmanager
def _reporting(name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, ResourceError):
        raise
    except (OSError, EOFError, lzma.LZMAError, zlib.error, pa.ArrowException) as error:
        if cause := getattr(error, "strerror", None):
            raise InputError(f"{name}: cannot be read: {cause}; check the path and its permissions") from None
        if "too much memory" in str(error):
            raise InputError(
                f"{name}: its zstd window is over 128 MiB; pipe it through `zstd -dc --long=31`"
            ) from None
        raise InputError(f"{name}: is truncated or damaged ({error}); fetch or compress it again") from None


@contextlib.contextmanager
def spilling() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ResourceError(
            f"cannot make a temporary copy of the input: {error}; set TMPDIR to a larger folder"
        ) from None
