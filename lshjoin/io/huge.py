"""Refusing a record that is too large for the memory budget. No job can divide a single record."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from lshjoin.data.batch import Batch
from lshjoin.errors import ResourceError
from lshjoin.io.lines import Chunk
from lshjoin.io.parts import Part
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context
from lshjoin.runtime.memory import HUGE_PART_BYTES, OVERHEAD, spell_size

Raw = TypeVar("Raw", Chunk, Part)

_HUGE_TOKENS = 1 << 19  # The least budget has room for two records of up to this many tokens.
_READING_BYTES_PER_BYTE, _READING_BYTES_PER_TOKEN = 12, 40
_JOINING_BYTES_PER_TOKEN = 200  # This covers two huge weighted records that share no token.
# A text is held this many times while its words get rolling keys, by where it is read from. Normalising one that is
# not ASCII may take further copies.
_LINE_COPIES, _JSON_COPIES, _CELL_COPIES, _OTHER_COPIES, _NORMALISING_COPIES = 3, 4, 14, 6, 10
_IDLE_BUFFERS = 24 << 20  # No other part is in flight beside a huge one.
_WINDOW = 1 << 20


class _Content(NamedTuple):
    """What decides the memory that a part of an input takes."""

    size: int
    tokens: float  # at most
    copies: int = _CELL_COPIES + _NORMALISING_COPIES

    def reading_bytes(self, options: ReadOptions) -> float:
        if options.rolls_keys and not _by_characters(options):
            keying, sketching = self.copies * self.size + 8 * self.tokens, 2 * self.size + 16 * self.tokens
            return max(keying, sketching) - _IDLE_BUFFERS
        return _READING_BYTES_PER_BYTE * self.size + _READING_BYTES_PER_TOKEN * self.tokens

    def remains(self, options: ReadOptions) -> float:
        """What is still held of it while the next part is read."""
        return min(self.copies, _OTHER_COPIES) * self.size + (8 if options.rolls_keys else 16) * self.tokens


def readable_parts(
    parts: Iterator[Raw], options: ReadOptions, context: Context, format_name: str = ""
) -> Iterator[Raw]:
    """Yield the parts of an input, and refuse one that is too large to be split into tokens within the budget.

    Chunks of lines come with the name of their format.
    """
    before = 0.0  # A huge part is let go only once the next one has been read.
    for part in parts:
        content = _at_worst(part, options)
        if content.size <= HUGE_PART_BYTES:
            before = 0
        else:
            if not context.has_capacity(before + 2 * content.reading_bytes(options)):
                content = _counted(part, format_name, options, context)
            if not context.has_capacity(before + content.reading_bytes(options)):
                where = part.describe() if isinstance(part, Chunk) else part.locations.describe(0)
                later = (_counted(other, format_name, options, context) for other in parts)
                raise _too_large(where, _enough_for(itertools.chain([content], later), before, options))
            before = content.remains(options)
        yield part


def _enough_for(contents: Iterable[_Content], before: float, options: ReadOptions) -> float:
    """The bytes that let the job go through all of these consecutive parts."""
    enough = 0.0
    for content in contents:
        # A streamed record is joined only if it turns out to have a partner.
        joining = 0 if options.rolls_keys else _JOINING_BYTES_PER_TOKEN * content.tokens
        enough = max(enough, before + content.reading_bytes(options), joining)
        before = content.remains(options) if content.size > HUGE_PART_BYTES else 0
    return enough


def _by_characters(options: ReadOptions) -> bool:
    return (options.tokens or "").startswith("chars")


def _at_worst(part: Chunk | Part, options: ReadOptions) -> _Content:
    size = part.size() if isinstance(part, Chunk) else part.size
    return _Content(size, size if _by_characters(options) else size / 2)


def _counted(part: Chunk | Part, format_name: str, options: ReadOptions, context: Context) -> _Content:
    """The content of a part, with its words counted if it is huge and holds text."""
    worst = _at_worst(part, options)
    if worst.size <= HUGE_PART_BYTES or _by_characters(options):
        return worst
    texts: Iterable[object]
    if isinstance(part, Chunk):
        texts, copies = (
            [part.text],
            {"sets": _LINE_COPIES, "jsonl": _JSON_COPIES}.get(format_name, _CELL_COPIES),
        )
    elif context.has_capacity(_LINE_COPIES * worst.size):  # Its values are copies too.
        texts, copies = (value for _, value in part.values()), _copies_of(part)
    else:
        return worst
    words, is_ascii = 0, True
    for text in texts:
        if not isinstance(text, str | bytes):
            return worst
        is_ascii &= text.isascii()
        words += sum(_most_words(text[at : at + _WINDOW], options) for at in range(0, len(text), _WINDOW))
    return _Content(worst.size, min(words, worst.tokens), copies + _NORMALISING_COPIES * (not is_ascii))


def _copies_of(part: Part) -> int:
    if part.storage == "lines":
        return _LINE_COPIES
    if getattr(part, "literals", None) is not None:  # Only the strings of JSON Lines have these.
        return _JSON_COPIES
    return _CELL_COPIES if part.locations.unit == "line" else _OTHER_COPIES


def _most_words(text: str | bytes, options: ReadOptions) -> int:
    """A bound on the words of a text: its runs of ASCII letters and digits, and each character that may stand alone."""
    codes = np.frombuffer(text if isinstance(text, bytes) else text.encode(errors="replace"), np.uint8)
    in_word = ((codes | 0x20) - 0x61 < 26) | (codes - 0x30 < 10)
    words = 1 + np.count_nonzero(in_word[1:] > in_word[:-1]) + np.count_nonzero(codes >= 0xC0)
    if options.keep_symbols or not options.tokens:
        words += np.count_nonzero((codes - 0x21 < 0x5F) & ~in_word)
    return int(words)


def check_joinable(batch: Batch, later: Iterator[Batch], options: ReadOptions, context: Context) -> None:
    """Refuse a record if the budget cannot hold two of its size. The error suggests a budget that fits `later` too."""
    if batch.entries > _HUGE_TOKENS and not options.rolls_keys and not can_join(batch.sizes.max(), context):
        largest = max([batch.sizes.max(), *(other.sizes.max(initial=0) for other in later)])
        raise too_large_to_join(batch.locations.describe(int(batch.sizes.argmax())), largest)


def can_join(tokens: int, context: Context) -> bool:
    """Whether the budget holds two records of so many tokens."""
    return tokens <= _HUGE_TOKENS or context.has_capacity(_JOINING_BYTES_PER_TOKEN * int(tokens))


def too_large_to_join(where: str, tokens: int) -> ResourceError:
    """The error for the record at `where`, which names a budget that holds two records of so many tokens."""
    return _too_large(where, _JOINING_BYTES_PER_TOKEN * int(tokens))


def _too_large(where: str, needed: float) -> ResourceError:
    return ResourceError(
        f"{where}: this record is too large for the memory budget; split it, or give "
        f"--memory {spell_size(OVERHEAD + needed)}"
    )
