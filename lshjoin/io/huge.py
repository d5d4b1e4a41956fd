"""Refusing a record that is too large for the memory budget. No job can divide a single record."""

from collections.abc import Callable, Iterator
from typing import TypeVar

from lshjoin.data.batch import Batch
from lshjoin.errors import ResourceError
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context
from lshjoin.runtime.memory import HUGE_PART_BYTES, OVERHEAD, spell_size

Part = TypeVar("Part")

_HUGE_TOKENS = 1 << 19  # The fixed overhead has room for two records of up to this many tokens.
_READING_BYTES_PER_BYTE, _READING_BYTES_PER_TOKEN = 12, 40
_JOINING_BYTES_PER_TOKEN = 300  # This covers two huge weighted records that share no token.


def readable_parts(
    parts: Iterator[Part],
    size: Callable[[Part], int],
    where: Callable[[Part], str],
    options: ReadOptions,
    context: Context,
) -> Iterator[Part]:
    """Yield the parts of an input, and refuse one that is too large to be split into tokens within the budget."""
    tokens_per_byte = 1 if (options.tokens or "").startswith("chars") else 0.5
    for part in parts:
        needed = size(part) * (_READING_BYTES_PER_BYTE + _READING_BYTES_PER_TOKEN * tokens_per_byte)
        if size(part) > HUGE_PART_BYTES and not context.has_capacity(needed):
            largest = max([size(part), *map(size, parts)])  # The suggested budget must fit every part.
            raise _too_large(where(part), largest * tokens_per_byte)
        yield part


def check_joinable(batch: Batch, later: Iterator[Batch], context: Context) -> None:
    """Refuse a record if the budget cannot hold two of its size. The error suggests a budget that fits `later` too."""
    if batch.entries > _HUGE_TOKENS:
        sizes = batch.sizes
        if sizes.max() > _HUGE_TOKENS and not context.has_capacity(_JOINING_BYTES_PER_TOKEN * sizes.max()):
            largest = max([sizes.max(), *(other.sizes.max(initial=0) for other in later)])
            raise _too_large(batch.locations.describe(int(sizes.argmax())), largest)


def _too_large(where: str, tokens: float) -> ResourceError:
    return ResourceError(
        f"{where}: this record is too large for the memory budget; split it, or give "
        f"--memory {spell_size(OVERHEAD + _JOINING_BYTES_PER_TOKEN * tokens)}"
    )
