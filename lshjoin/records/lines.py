"""An input as chunks of whole lines, in UTF-8 with line feeds, however it was saved."""

import codecs
import io
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lshjoin.errors import InputError
from lshjoin.records.files import InputFile
from lshjoin.records.options import ReadOptions
from lshjoin.runtime.jit import Array

CHUNK_BYTES = 1 << 20
_PIECE_BYTES = 1 << 18
MAX_LINE_BYTES = 64 << 20
PADDING = 64  # kernels read up to so many bytes at a time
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

    def padded(self) -> Array:
        """The text for a kernel."""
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
        return Chunk(
            self.name, self.first_line + lines, self.lines - lines, self.text.split(b"\n", lines)[-1]
        )


class Text(NamedTuple):
    """A text file, with its first chunk at hand for telling what it holds."""

    first: Chunk
    rest: Iterator[Chunk]

    @property
    def name(self) -> str:
        return self.first.name

    def chunks(self) -> Iterator[Chunk]:
        return itertools.chain([self.first] if self.first.lines else [], self.rest)

    def pieces(self) -> Iterator[Chunk]:
        return itertools.chain.from_iterable(map(Chunk.pieces, self.chunks()))

    def sample(self, lines: int) -> list[str]:
        """Some of the first lines that are not blank, each cut to a modest length."""
        parts = (line for line in self.first.text.split(b"\n", 4 * lines)[:-1] if line.strip())
        return [line[:4096].decode(errors="ignore") for line in itertools.islice(parts, lines)]


def marked_encoding(start: bytes) -> tuple[bytes, str | None]:
    """The byte-order mark that a file starts with, and the encoding that it stands for."""
    return next(
        ((mark, encoding) for mark, encoding in _MARKS.items() if start.startswith(mark)), (b"", None)
    )


def read_text(file: InputFile, options: ReadOptions, warn: Callable[[str], None]) -> Text:
    chunks = _chunks(file, options, warn)
    return Text(next(chunks, Chunk(file.name, 1, 0, b"")), chunks)


def refuse_unless_skipping(where: str, cause: str, options: ReadOptions) -> None:
    """Stop at a bad record, unless the options say to go on. `cause` ends in its remedy."""
    if options.on_error == "stop":
        raise InputError(f"{where}: {cause}, or give --on-error skip")


def _chunks(file: InputFile, options: ReadOptions, warn: Callable[[str], None]) -> Iterator[Chunk]:
    line, pending, pending_bytes = file.piece.first_line if file.piece else 1, [b""], 0
    decoder = _Decoder(file, options.encoding, warn)
    while True:
        raw = file.read(CHUNK_BYTES)
        block = decoder.decode(raw, line)
        if not raw and (pending_bytes or block) and not block.endswith(b"\n"):
            block += b"\n"
        if (nul := block.find(0)) >= 0:
            line += block.count(b"\n", 0, nul)
            raise InputError(
                f"{file.name}, line {line}: a NUL byte, so this is not text; for UTF-16, give --encoding"
            )
        end = block.rfind(b"\n") + 1
        if pending_bytes + (block.find(b"\n") if end else len(block)) > MAX_LINE_BYTES:
            raise InputError(
                f"{file.name}, line {line}: longer than the limit of {MAX_LINE_BYTES >> 20} MiB; split it"
            )
        if end:
            text = b"".join((*pending, memoryview(block)[:end]))
            chunk = Chunk(file.name, line, int(np.count_nonzero(np.frombuffer(text, np.uint8) == 10)), text)
            line, pending, pending_bytes = line + chunk.lines, [], 0
            if chunk.first_line <= options.skip_rows:
                chunk = chunk.after(options.skip_rows - chunk.first_line + 1)
            if chunk.lines:
                yield chunk
        pending.append(block[end:])
        pending_bytes += len(block) - end
        if not raw:
            return


class _Decoder:
    """Blocks of bytes to UTF-8 with line feeds. Plain ASCII, the usual case, passes untouched."""

    def __init__(self, file: InputFile, encoding: str | None, warn: Callable[[str], None]) -> None:
        self._name, self._warn = file.name, warn
        self._mark, marked = marked_encoding(file.start)
        self._may_guess = not (marked or encoding)
        self._encoding = codecs.lookup(marked or encoding or "utf-8").name
        if self._encoding in ("utf-16", "utf-32"):  # with no mark: the first character is ASCII as a rule
            self._encoding += "-le" if file.start[:1] != b"\0" else "-be"
        self._decoder = codecs.getincrementaldecoder(self._encoding)()
        self._newlines = io.IncrementalNewlineDecoder(None, translate=True)

    def decode(self, block: bytes, line: int) -> bytes:
        """`block` starts in that `line`; an empty one is the end."""
        is_last = not block
        block, self._mark = block.removeprefix(self._mark), b""
        is_clean = self._decoder.getstate()[0] == b"" and not self._newlines.getstate()[1]
        if self._encoding == "utf-8" and is_clean and block.isascii() and b"\r" not in block:
            return block
        held = self._decoder.getstate()[0]
        try:
            text = self._decoder.decode(block, is_last)
            self._may_guess &= text.isascii()
            # Files that were joined with `cat` keep their marks.
            return self._newlines.decode(text, is_last).replace("\n\ufeff", "\n").encode()
        except UnicodeError as error:
            # A guess is sound only while nothing has been valid UTF-8, and the rest looks like Western text.
            if self._may_guess and _is_western(held + block):
                self._warn(
                    f"{self._name}: not UTF-8, so read as Windows-1252; give --encoding if it is another"
                )
                self._may_guess, self._encoding = False, "cp1252"
                self._decoder = codecs.getincrementaldecoder("cp1252")(_LATIN_1_FALLBACK)
                return self.decode(held + block, line)
            line += block.count(b"\n", 0, getattr(error, "start", 0))
            raise InputError(
                f"{self._name}, line {line}: not valid {self._encoding}; give the file's --encoding"
            ) from None


def _is_western(block: bytes) -> bool:
    """Accented letters come singly; other scripts' code pages give whole words of high bytes."""
    high = np.frombuffer(block, np.uint8) > 127
    in_runs = np.count_nonzero(high[2:] & high[1:-1] & high[:-2])
    return block.decode(errors="ignore").isascii() and bool(5 * in_runs <= np.count_nonzero(high))


def _as_latin_1(error: UnicodeError) -> tuple[str, int]:
    """The five bytes that Windows-1252 leaves out are control characters in Latin-1."""
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("latin-1"), error.end


_LATIN_1_FALLBACK = "lshjoin-latin-1"
codecs.register_error(_LATIN_1_FALLBACK, _as_latin_1)
