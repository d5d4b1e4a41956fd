"""An input as chunks of whole lines, in UTF-8 with line feeds, however it was saved."""

import codecs
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lshjoin.data.model import SourceLocations
from lshjoin.data.scanning import PADDING
from lshjoin.errors import InputError, ResourceError
from lshjoin.io.files import InputFile, Piece
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.jit import Array
from lshjoin.runtime.memory import HUGE_PART_BYTES, OVERHEAD, spell_size
from lshjoin.runtime.steering import steering

_PIECE_BYTES = 1 << 18
MAX_LINE_BYTES = 64 << 20
WESTERN = "cp1252"
# UTF-32's first, since its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}


class Chunk(NamedTuple):
    """Whole lines, each ending in a line feed."""

    name: str
    first_line: int
    lines: int
    text: bytes
    as_saved: bytes | None = None  # the same lines with their own endings, if any has a carriage return
    is_last: bool = False
    # Where each line is an item of a JSON array, `first_line` counts items, and this has the file's own lines.
    item_lines: Array | None = None
    offset: int | None = None  # This is where `text` starts in its file, or None if the file's bytes differ.

    def size(self) -> int:
        """The number of bytes."""
        return len(self.text)

    def locations(self, rows: Array | None = None) -> SourceLocations:
        """The locations of all lines, or of those at these indices."""
        first = self.first_line
        numbers = range(first, first + self.lines) if rows is None else first + rows
        if self.item_lines is None:
            return SourceLocations(self.name, "line", numbers)
        item_lines = self.item_lines if rows is None else self.item_lines[rows]
        return SourceLocations(self.name, "item", numbers, item_lines)

    def describe(self) -> str:
        """Where the chunk starts, for a message."""
        return self.locations().describe(0)

    def padded(self) -> Array:
        """The text with the padding that a kernel may read past its end."""
        return np.frombuffer(self.text + b"\n" * PADDING, np.uint8)

    def pieces(self) -> Iterator["Chunk"]:
        """The chunk in parts that stay in the cache, along with what they are parsed into."""
        start, line, text = 0, self.first_line, np.frombuffer(self.text, np.uint8)
        while stop := self.text.find(b"\n", start + _PIECE_BYTES, len(text) - _PIECE_BYTES // 2) + 1:
            lines = int(np.count_nonzero(text[start:stop] == 10))
            yield Chunk(self.name, line, lines, self.text[start:stop])
            start, line = stop, line + lines
        yield Chunk(self.name, line, self.first_line + self.lines - line, self.text[start:])

    def after(self, lines: int) -> "Chunk":
        """The chunk without its first `lines` lines."""
        lines = min(lines, self.lines)
        return self._replace(
            first_line=self.first_line + lines,
            lines=self.lines - lines,
            offset=None,
            text=self.text.split(b"\n", lines)[-1],
            as_saved=self.as_saved and b"".join(self.as_saved.splitlines(keepends=True)[lines:]),
        )


class Text(NamedTuple):
    """A text file, with its first chunk at hand for telling what it holds."""

    first: Chunk
    rest: Iterator[Chunk]
    piece: Piece | None = None  # set where this is one piece of a larger file

    @property
    def name(self) -> str:
        """What messages call the file."""
        return self.first.name

    def chunks(self) -> Iterator[Chunk]:
        """All chunks that have any lines."""
        return itertools.chain([self.first] if self.first.lines else [], self.rest)

    def pieces(self) -> Iterator[Chunk]:
        """All lines, in parts that stay in the cache."""
        return itertools.chain.from_iterable(map(Chunk.pieces, self.chunks()))

    def sample(self, lines: int) -> list[str]:
        """Some of the first lines that are not blank, each cut to a modest length."""
        parts = (line for line in self.first.text.split(b"\n", 4 * lines)[:-1] if line.strip())
        return [line[:4096].decode(errors="ignore") for line in itertools.islice(parts, lines)]


class SmallFile(NamedTuple):
    """A file that has been read whole: as one chunk of `lines`, or else as its own `content`."""

    file: InputFile
    lines: Chunk | None

    def size(self) -> int:
        """The number of bytes that are held."""
        return self.lines.size() if self.lines else len(self.file.content or b"")

    def reopened(self) -> InputFile | Text:
        """What the reader of the file's format takes, from the start."""
        if self.lines:
            return Text(self.lines, iter(()))
        self.file.rewind()
        return self.file


def marked_encoding(start: bytes) -> tuple[bytes, str | None]:
    """The byte-order mark that a file starts with and the encoding that it stands for, or (b"", None)."""
    return next(((mark, name) for mark, name in _MARKS.items() if start.startswith(mark)), (b"", None))


def declared_encoding(start: bytes, stated: str | None) -> tuple[bytes, str | None]:
    """A file's byte-order mark, and the encoding that the mark or else the user states; None if neither does.

    The name of UTF-16 or UTF-32 always includes the byte order.
    """
    mark, marked = marked_encoding(start)
    if not (declared := marked or stated):
        return mark, None
    name = codecs.lookup(declared).name.removesuffix("-sig")
    if name in ("utf-16", "utf-32"):  # Without a mark, assume that the first character is ASCII.
        name += "-le" if start[:1] != b"\0" else "-be"
    return mark, name


def read_text(file: InputFile, options: ReadOptions, warn: Callable[[str], None]) -> Text:
    """Start to read a file as lines of text. `warn` is told if the encoding has to be guessed."""
    chunks = _chunks(file, options, warn)
    return Text(next(chunks, Chunk(file.name, 1, 0, b"")), chunks, file.piece)


def refuse_unless_skipping(where: str, cause: str, options: ReadOptions) -> None:
    """Stop at a bad record, unless the options say to go on. `cause` ends in its remedy."""
    if options.on_error == "stop":
        raise InputError(f"{where}: {cause}, or give --on-error skip")


def _chunks(file: InputFile, options: ReadOptions, warn: Callable[[str], None]) -> Iterator[Chunk]:
    line, pending, pending_bytes = file.piece.first_line if file.piece else 1, [b""], 0
    # Sketching a chunk takes little time and memory, so threads need larger ones, or they would wait for the GIL.
    size = steering().chunk_bytes * (2 if options.rolls_keys else 1)
    decoder, following = Decoder(file, options.encoding, warn), file.read(size)
    offset, last_bytes = file.piece.start if file.piece else 0, 0
    while raw := following:
        # Reading ahead shows which block is the last, so that a small file is one chunk however it ends.
        following = file.read(size)
        block = decoder.decode(raw, line, is_last=not following)
        if not following and (pending_bytes or block) and not block.endswith((b"\n", b"\r")):
            block += b"\n"
        if (nul := block.find(0)) >= 0:
            raise InputError(
                f"{file.name}, line {line + count_line_ends(block[:nul])}: a NUL byte, so this is not text; "
                "for UTF-16, give --encoding"
            )
        end = max(block.rfind(b"\n"), block.rfind(b"\r")) + 1
        room = MAX_LINE_BYTES - pending_bytes
        if len(block) > room and len(block.splitlines()[0]) > room:
            raise InputError(
                f"{file.name}, line {line}: longer than the limit of {MAX_LINE_BYTES >> 20} MiB; split it"
            )
        if end:
            _check_room(file, line, last_bytes, pending_bytes)
            last_bytes = pending_bytes
            chunk = chunk_of(file.name, line, b"".join((*pending, memoryview(block)[:end])), not following)
            if decoder.is_verbatim and not (file.compression or chunk.as_saved):
                chunk = chunk._replace(offset=offset)
            line, pending, pending_bytes, offset = line + chunk.lines, [], 0, offset + pending_bytes + end
            if chunk.first_line <= options.skip_rows:
                chunk = chunk.after(options.skip_rows - chunk.first_line + 1)
            if chunk.lines:
                yield chunk
        pending.append(block[end:])
        pending_bytes += len(block) - end


def _check_room(file: InputFile, line: int, last_bytes: int, size: int) -> None:
    """Refuse a huge line that cannot be put together while the huge one before it is still held, with its tokens."""
    needed = OVERHEAD + 5 * last_bytes + 3 * size
    if min(last_bytes, size) > HUGE_PART_BYTES and file.memory and needed > file.memory:
        raise ResourceError(
            f"{file.name}, line {line}: holding this record and the one before takes at least "
            f"{spell_size(needed)}; split them, or raise --memory"
        )


def chunk_of(name: str, first_line: int, saved: bytes, is_last: bool) -> Chunk:
    """Make a chunk of whole lines as they were `saved`, with every line end turned into a line feed."""
    if b"\r" not in saved:
        return Chunk(name, first_line, count_line_ends(saved), saved, None, is_last)
    text = saved.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return Chunk(name, first_line, count_line_ends(text), text, saved, is_last)


def count_line_ends(text: bytes) -> int:
    """The number of line feeds, and of carriage returns that no line feed follows."""
    is_short = len(text) < 1 << 12  # NumPy counts faster, but takes longer to start.
    feeds = text.count(b"\n") if is_short else int(np.count_nonzero(np.frombuffer(text, np.uint8) == 10))
    return feeds + text.count(b"\r") - text.count(b"\r\n") if b"\r" in text else feeds


class Decoder:
    """Turns blocks of bytes into UTF-8, and never cuts a CRLF in two. Plain ASCII passes untouched."""

    def __init__(self, file: InputFile, encoding: str | None, warn: Callable[[str], None]) -> None:
        self._name, self._warn = file.name, warn
        self._mark, declared = declared_encoding(file.start, encoding)
        settled = file.piece.encoding if file.piece else None
        if settled:  # The lines before this piece have already shown the encoding.
            self._mark, declared = self._mark if declared == settled else b"", settled
        self._may_guess, self._encoding = not declared, declared or "utf-8"
        errors = LATIN_1_FALLBACK if settled == WESTERN else "strict"
        self._decoder = codecs.getincrementaldecoder(self._encoding)(errors)
        self._held, self._starts_line = b"", False
        self.is_verbatim = not self._mark  # The output so far is the file's own bytes.

    def decode(self, block: bytes, line: int, is_last: bool) -> bytes:
        """Decode a block that starts in that `line`."""
        block, self._mark = block.removeprefix(self._mark), b""
        partial = self._decoder.getstate()[0]
        if not (self._encoding == "utf-8" and partial == b"" and block.isascii()):
            text = self._as_text(block, line, is_last)
            if self._encoding == "utf-8" and "\ufeff" not in text:
                block = (partial + block)[: len(partial) + len(block) - len(self._decoder.getstate()[0])]
            else:  # Files that were joined with `cat` keep their marks.
                text, self.is_verbatim = text.replace("\n\ufeff", "\n").replace("\r\ufeff", "\r"), False
                block = (text.removeprefix("\ufeff") if self._starts_line else text).encode()
        if block:
            self._starts_line = block.endswith((b"\n", b"\r"))
        block, self._held = self._held + block, b""
        if block.endswith(b"\r") and not is_last:
            block, self._held = block[:-1], b"\r"
        return block

    def _as_text(self, block: bytes, line: int, is_last: bool) -> str:
        held = self._decoder.getstate()[0]
        try:
            text = self._decoder.decode(block, is_last)
            self._may_guess &= text.isascii()
            return text
        except UnicodeError as error:
            # A guess is sound only while nothing has been valid UTF-8, and the rest looks like Western text.
            if self._may_guess and _is_western(held + block):
                self._warn(
                    f"{self._name}: not UTF-8, so read as Windows-1252; give --encoding if it is another"
                )
                self._may_guess, self._encoding = False, WESTERN
                self._decoder = codecs.getincrementaldecoder(WESTERN)(LATIN_1_FALLBACK)
                return self._decoder.decode(held + block, is_last)
            line += count_line_ends(self._held + block[: getattr(error, "start", 0)])
            raise InputError(
                f"{self._name}, line {line}: not valid {self._encoding}; give the file's --encoding"
            ) from None


def apparent_encoding(block: bytes) -> str | None:
    """The encoding that a file is read in if this is its first block outside ASCII; None for plain ASCII."""
    if block.isascii():
        return None
    try:
        return None if codecs.getincrementaldecoder("utf-8")().decode(block).isascii() else "utf-8"
    except UnicodeError:
        return WESTERN if _is_western(block) else "utf-8"


def _is_western(block: bytes) -> bool:
    """Accented letters come singly; other scripts' code pages give whole words of high bytes."""
    high = np.frombuffer(block, np.uint8) > 127
    in_runs = np.count_nonzero(high[2:] & high[1:-1] & high[:-2])
    return block.decode(errors="ignore").isascii() and bool(5 * in_runs <= np.count_nonzero(high))


def _as_latin_1(error: UnicodeError) -> tuple[str | bytes, int]:
    """A codec error handler that treats the five bytes which Windows-1252 leaves out as Latin-1 control codes."""
    if isinstance(error, UnicodeEncodeError):
        return error.object[error.start : error.end].encode("latin-1"), error.end
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("latin-1"), error.end


LATIN_1_FALLBACK = "lshjoin-latin-1"
codecs.register_error(LATIN_1_FALLBACK, _as_latin_1)
