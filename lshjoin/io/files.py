"""An input as a stream of bytes: decompressed, and watched for truncation and change."""

import bz2
import contextlib
import functools
import io
import lzma
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, NamedTuple

import pyarrow as pa
from isal import isal_zlib

from lshjoin.errors import InputError, ResourceError
from lshjoin.io.members import Members
from lshjoin.runtime.memory import OVERHEAD, spell_size
from lshjoin.storage.location import Location, Stamp, locate

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

Source = Any  # This is a `Location`, or any of the many types of data in memory that `memory_parts` takes.

SMALL_BYTES = 1 << 16  # A plain file under this size is read at once, which takes far fewer steps.
_START_BYTES = 256  # This is enough to tell any format that is not made of lines.
COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zstd")
# Beyond the first `FREE_EXPANSION` bytes, a file may expand to at most `MAX_EXPANSION` times its compressed size.
FREE_EXPANSION, MAX_EXPANSION = 128 << 20, 500
# These are the first bytes of each kind of compressed file, by its suffix.
_MAGIC = {
    ".gz": (b"\x1f\x8b",),
    ".bz2": tuple(b"BZh%d%s" % (level, mark) for level in range(1, 10) for mark in (b"1AY", b"\x17rE")),
    ".xz": (b"\xfd7zXZ\0",),
    # A skippable frame may come first, and has one of sixteen marks.
    ".zst": (b"\x28\xb5\x2f\xfd", *(b"%c\x2a\x4d\x18" % mark for mark in range(0x50, 0x60))),
}
_USUAL_WINDOW = 128 << 20  # zstd needs no more without `--long=28` or above, and any budget allows it.


class Piece(NamedTuple):
    """Whole lines of a plain file, as a range of bytes, with all that was settled for the file as a whole."""

    start: int
    stop: int
    format: str
    columns: Any = None  # A piece of JSON Lines has its file's `JsonColumns`, whose module imports this one.
    first_line: int = 1
    encoding: str | None = None  # None while all lines before the piece are ASCII


def is_path(source: Source) -> bool:
    """Whether a source is a file or a pipe, rather than data in memory."""
    return isinstance(source, Location)


def stamp(source: Source) -> Stamp | None:
    """The state of a source that is a regular file, or None for a pipe or for data in memory."""
    return source.stamp() if is_path(source) else None


@functools.lru_cache(maxsize=8)
def plain_name(name: str) -> str:
    """The file's own name in lower case, without the suffix of its compression."""
    name = name.rpartition("/")[2].lower()
    return name.rpartition(".")[0] if name.endswith(COMPRESSED_SUFFIXES) else name


@functools.lru_cache(maxsize=8)
def plain_suffix(name: str) -> str:
    """The suffix of the `plain_name`, such as ".csv" for "Data.CSV.gz"."""
    stem, dot, suffix = plain_name(name).rpartition(".")
    return dot + suffix if stem else ""


def check_unchanged(source: Location, before: Stamp | None) -> None:
    """Refuse a file whose `stamp` is no longer the one from `before`."""
    if source.stamp() != before:
        raise InputError(f"{source}: changed while it was being read; run again once it is complete")


@contextlib.contextmanager
def rereadable(sources: Sequence[Source], folder: Path | None = None) -> Iterator[list[Source]]:
    """`sources`, with standard input and pipes copied to temporary files so that they can be read twice."""
    with contextlib.ExitStack() as stack:
        copies = []
        for source in sources:
            if is_path(source) and source.is_stream():
                scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="lshjoin-", dir=folder))
                path = Path(scratch, "input")
                with _reporting(str(source)), source.open() as stream, spilling(), path.open("wb") as copy:
                    shutil.copyfileobj(stream, copy)
                source = replace(locate(path), label=str(source), origin="copied")
            copies.append(source)
        yield copies


class InputFile(contextlib.ExitStack):
    """A file, a pipe or `-`, open until the `with` block ends. `advance` is told the bytes read."""

    def __init__(
        self,
        source: Location,
        advance: Callable[[float], object] = lambda size: None,
        piece: Piece | None = None,
    ) -> None:
        super().__init__()
        self.source, self.name = source, str(source)
        self._advance = advance
        self._expanded, self.piece = 0, piece
        self.memory: int | None = None  # This is the run's budget, which limits the window of a zstd file.
        self.compression = ""  # This is the usual suffix of the file's compression, if it has any.
        # This holds all of a small, uncompressed file, which can then be read even after it is closed.
        self.content: bytes | None = None

    def __enter__(self) -> "InputFile":
        self._stamp = stamp = self.source.stamp()
        if stamp and stamp.size < SMALL_BYTES and not self.piece and self._read_at_once(stamp.size):
            return self
        with _reporting(self.name), contextlib.ExitStack() as stack:
            self._raw = _Metered(stack.enter_context(self.source.open()), self._advance, self.piece)
            self._stream: Any = io.BufferedReader(self._raw)
            for suffix, magic in _MAGIC.items():
                if self._raw.start.startswith(magic) and not self.piece:
                    self.compression = suffix
                    self._stream = stack.enter_context(self._decompressed(self._stream))
            self.start = self._unread = bytes(self._stream.read(_START_BYTES))
            self.push(stack.pop_all())
        return self

    def _decompressed(self, file: IO[bytes]) -> io.BufferedIOBase:
        if self.compression == ".gz":
            from isal import igzip

            return igzip.IGzipFile(fileobj=file)
        if self.compression == ".bz2":
            return io.BufferedReader(Members(file, bz2.BZ2Decompressor))
        if self.compression == ".xz":
            return io.BufferedReader(Members(file, lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ)))
        from lshjoin.io.zstd import ZstdFrame

        return io.BufferedReader(Members(file, lambda: ZstdFrame(self.name, self._check_window)))

    def _check_window(self, size: int) -> None:
        """Refuse a zstd window that takes over half of what the budget leaves for records."""
        if size > _USUAL_WINDOW and self.memory and OVERHEAD + 2 * size > self.memory:
            raise ResourceError(
                f"{self.name}: its zstd window does not fit in --memory {spell_size(self.memory)}; "
                "raise that, or decompress it first with `zstd -d --long=31`"
            )

    def _read_at_once(self, size: int) -> bool:
        """Try to read the whole file into `content`. On any problem, return False so that streaming reports it."""
        try:
            [content] = self.source.read_spans([(0, size + 1)])
        except OSError:
            return False
        if len(content) != size or any(map(content.startswith, _MAGIC.values())):
            return False
        self.content, self._unread, self.start = content, content, content[:_START_BYTES]
        self._advance(size)
        return True

    def rewind(self) -> None:
        """Go back to the start of a file that has its `content`."""
        assert self.content is not None
        self._unread = self.content

    def read(self, size: int) -> bytes:
        """Read about `size` more bytes. The result is empty at the end of the file."""
        if self.content is not None:
            size = max(size, len(self.start)) if len(self._unread) == len(self.content) else size
            block, self._unread = self._unread[:size], self._unread[size:]
            return block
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
        """The whole content as a file that can be read in any order, for formats that jump about in it."""
        if self.content is not None:
            return io.BytesIO(self.content)
        if self._stamp and not self.compression:
            self._advance(self._stamp.size - self._raw.count)
            with _reporting(self.name):
                file = self.enter_context(self.source.open())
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

    def readinto(self, buffer: "WriteableBuffer") -> int:
        if self._unread:
            size = min(len(memoryview(buffer)), len(self._unread))
            memoryview(buffer)[:size], self._unread = self._unread[:size], self._unread[size:]
        else:
            size = self._file.readinto(memoryview(buffer)[: self._size - self.count])  # type: ignore[attr-defined]
        self.count += size
        self._advance(size)
        return size


@contextlib.contextmanager
def _reporting(name: str) -> Iterator[None]:
    """Turn an error of reading or decompressing in the `with` block into an InputError about the file `name`."""
    try:
        yield
    except (InputError, ResourceError):
        raise
    except (OSError, EOFError, lzma.LZMAError, isal_zlib.error) as error:
        if cause := getattr(error, "strerror", None):
            raise InputError(f"{name}: cannot be read: {cause}; check the path and its permissions") from None
        raise InputError(f"{name}: is truncated or damaged ({error}); fetch or compress it again") from None


@contextlib.contextmanager
def spilling() -> Iterator[None]:
    """Turn an OSError in the `with` block into an error about the temporary copy of an input."""
    try:
        yield
    except OSError as error:
        raise ResourceError(
            f"cannot make a temporary copy of the input: {error}; set TMPDIR to a larger folder"
        ) from None


def random_access(stream: IO[bytes]) -> IO[bytes] | pa.BufferReader:
    """Convert a stream from `InputFile.seekable` to the form that Arrow reads fastest."""
    return pa.BufferReader(stream.getvalue()) if isinstance(stream, io.BytesIO) else stream


def check_archive(stream: IO[bytes]) -> None:
    """Raise a ValueError if a zip archive expands too far. The stream is left at its start."""
    import zipfile

    members = zipfile.ZipFile(stream).infolist()
    if sum(member.file_size for member in members) > max(FREE_EXPANSION, MAX_EXPANSION * stream.seek(0, 2)):
        raise ValueError(f"it expands over {MAX_EXPANSION} times")
    stream.seek(0)
