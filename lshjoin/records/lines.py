"""Files, compressed or not, as chunks of whole UTF-8 lines."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import sys
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from lshjoin.errors import InputError
from lshjoin.records.options import ReadOptions

CHUNK_BYTES = 1 << 20
MAX_LINE_BYTES = 64 << 20
_DECOMPRESSORS: dict[bytes | tuple[bytes, ...], Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    tuple(b"BZh%d%s" % (level, mark) for level in range(1, 10) for mark in (b"1AY", b"\x17rE")): bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: io.BufferedReader(pa.CompressedInputStream(file, "zstd")),
}


class Chunk(NamedTuple):
    """Whole lines, each ending in a line feed."""

    name: str
    first_line: int
    lines: int
    text: bytes


def read_chunks(
    path: str, options: ReadOptions, advance: Callable[[float], object], warn: Callable[[str], None]
) -> Iterator[Chunk]:
    """The lines of `path`, or of standard input for `-`."""
    name = "standard input" if path == "-" else path
    line, rest, to_skip = 1, b"", options.skip_rows
    try:
        for block in _utf8_blocks(path, options.encoding, warn):
            advance(len(block))
            if b"\0" in block:
                raise InputError(f"{name}: holds NUL bytes, so it is not text; for UTF-16, give --encoding")
            text, feed, tail = block.rpartition(b"\n")
            text, rest = (rest + text + feed, tail) if feed else (b"", rest + tail)
            if len(rest) > MAX_LINE_BYTES:
                raise InputError(f"{name}, line {line}: longer than {MAX_LINE_BYTES >> 20} MiB; split it")
            if to_skip:
                *dropped, text = text.split(b"\n", min(to_skip, len(text)))
                line, to_skip = line + len(dropped), to_skip - len(dropped)
            if text:
                count = int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))
                yield Chunk(name, line, count, text)
                line += count
    except UnicodeError:
        raise InputError(f"{name}: not valid {options.encoding or 'UTF-8'}; give its --encoding") from None
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        raise InputError(f"{name}: cannot be read: {getattr(error, 'strerror', None) or error}") from None
    if rest and not to_skip:
        yield Chunk(name, line, 1, rest + b"\n")


def _utf8_blocks(path: str, encoding: str | None, warn: Callable[[str], None]) -> Iterator[bytes]:
    with contextlib.ExitStack() as stack:
        file: Any = sys.stdin.buffer if path == "-" else stack.enter_context(Path(path).open("rb"))
        head = file.peek(8)
        for magic, decompress in _DECOMPRESSORS.items():
            if head.startswith(magic):
                file = stack.enter_context(decompress(file))
        block = file.read(max(CHUNK_BYTES, 4))
        if block.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            encoding = encoding or "utf-16"
        decoder = codecs.getincrementaldecoder(encoding or "utf-8")()
        newlines = io.IncrementalNewlineDecoder(None, True)
        undecided, mark = encoding is None, "\ufeff"
        while True:
            try:
                text = decoder.decode(block, not block)
            except UnicodeDecodeError:
                # Plausible only if nothing so far is a valid UTF-8 sequence.
                if not (undecided and block.decode(errors="ignore").isascii()):
                    raise
                warn(f"{path}: not UTF-8, so read as Windows-1252; give --encoding if it is another")
                block = decoder.getstate()[0] + block
                decoder = codecs.getincrementaldecoder("cp1252")()
                text = decoder.decode(block)
            undecided &= text.isascii()
            yield newlines.decode(text.removeprefix(mark), not block).encode()
            if not block:
                return
            block, mark = file.read(CHUNK_BYTES), ""


def refuse_unless_skipping(name: str, line: int, cause: str, options: ReadOptions) -> None:
    """Stop at a bad record, unless the options say to go on."""
    if options.on_error == "stop":
        raise InputError(f"{name}, line {line}: {cause}, or give --on-error skip")
