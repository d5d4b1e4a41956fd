"""Records that are strings: as they are read, and arranged for a search."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lshjoin.data.batch import Batch, TokenBatch, offsets_of, span_items
from lshjoin.data.dataset import NO_BLOCKS, RECORD_BYTES, SEARCH_BYTES, Dataset
from lshjoin.data.digest import content_sums
from lshjoin.data.duplicates import DuplicateGroups, first_copies, order_by_size
from lshjoin.data.keys import number_key
from lshjoin.data.model import Kind
from lshjoin.data.token_sets import NO_WEIGHTS
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, helper, kernel
from lshjoin.runtime.threads import split_by_work

CODE_POINTS = 0x110000
_CODE_BITS = 21
_ENTRIES_PER_PART = 1 << 18


@dataclass(frozen=True)
class StringBatch(Batch):
    """Records that are strings. An entry is a character."""

    characters: Array  # uint32 code points

    entry_arrays = ("characters",)

    @property
    def kind(self) -> Kind:
        return "strings"

    def token_parts(self) -> Iterator[TokenBatch]:
        """Each character is the token of a number that holds its place in the string and its code point."""
        for span in split_by_work(self.sizes + 1, _ENTRIES_PER_PART):
            part = self.part(*span)
            _key_characters(part.offsets, part.characters, keys := np.empty(part.entries, np.uint64))
            yield TokenBatch(part.offsets, keys, **part.facts())


class _Arrays(NamedTuple):
    characters: Array  # uint32 code points
    starts: Array  # int64
    sizes: Array  # int64
    blocks: Array  # uint64; empty without `--block-by`
    groups: Array  # uint32
    right_start: int


class Strings(_Arrays, Dataset):  # type: ignore[misc]
    """Distinct, non-empty strings, ordered by side. A subset of them shares `characters`."""

    __slots__ = ()

    @property
    def kind(self) -> Kind:
        return "strings"

    @property
    def nbytes(self) -> int:
        return int(self.characters.nbytes + (RECORD_BYTES + SEARCH_BYTES) * self.records)

    @property
    def verifying_work(self) -> Array:
        return self.sizes

    def block_keys(self) -> Array:
        return self.blocks

    def to_arrays(self) -> dict[str, Array]:
        """The records as named arrays for an index to store. The names are part of its format."""
        is_whole = self.sizes.sum() == len(self.characters)
        return {
            "offsets": offsets_of(self.sizes),
            "characters": self.characters[slice(None) if is_whole else span_items(self.starts, self.sizes)],
            "blocks": self.blocks,
        }

    def _subset(self, positions: Array, right_start: int) -> "Strings":
        return self._replace(
            starts=self.starts[positions],
            sizes=self.sizes[positions],
            blocks=self.blocks[positions] if len(self.blocks) else NO_BLOCKS,
            groups=self.groups[positions],
            right_start=right_start,
        )


@helper
def span_of(strings: Strings, record: int) -> slice:
    """Where one record's code points are among the `characters`."""
    return slice(strings.starts[record], strings.starts[record] + strings.sizes[record])


def arrange_strings(
    records: StringBatch, right_start: int | None, context: Context
) -> tuple[Strings, DuplicateGroups]:
    """Order each side's strings by length, and collapse the identical ones of each block."""
    all_sizes = records.sizes
    order = order_by_size(all_sizes, content_sums(records), right_start)
    is_right = order >= (len(records) if right_start is None else right_start)
    blocks = NO_BLOCKS
    if records.blocks is not None:
        order = order[np.lexsort((records.blocks[order], all_sizes[order], is_right))]
        blocks = records.blocks[order]
    sizes = all_sizes[order]
    ends, characters = np.cumsum(sizes), np.empty(records.entries, np.uint32)
    _copy_in_order(records.offsets, records.characters, order, characters)
    is_first = first_copies(ends, characters, NO_WEIGHTS, context)
    for key in filter(len, (is_right, blocks)):
        is_first[1:] |= key[1:] != key[:-1]
    first_right = -1 if right_start is None else int(np.count_nonzero(~is_right))
    groups = np.cumsum(is_first, dtype=np.uint32) - np.uint32(1)
    firsts = np.flatnonzero(is_first)
    strings = Strings(characters, ends - sizes, sizes, blocks, groups, first_right).take(firsts)
    if 2 * strings.sizes.sum() < len(characters):
        # The copies take most of the room, as in a column of cities.
        offsets = offsets_of(strings.sizes)
        strings = strings._replace(characters=np.empty(offsets[-1], np.uint32), starts=offsets[:-1])
        _copy_in_order(records.offsets, records.characters, order[firsts], strings.characters)
    return strings, DuplicateGroups(np.append(firsts, len(order)), order.astype(np.uint32))


@kernel
def _key_characters(offsets: Array, characters: Array, keys: Array) -> None:
    """Write to `keys` the token of each character."""
    for record in range(len(offsets) - 1):
        start = np.uint64(offsets[record])
        for at in range(start, np.uint64(offsets[record + 1])):
            keys[at] = number_key((at - start) << np.uint64(_CODE_BITS) | np.uint64(characters[at]))


@kernel
def _copy_in_order(offsets: Array, characters: Array, order: Array, ordered: Array) -> None:
    """Write to `ordered` the characters of the records that `order` lists, one record after another."""
    done = np.uint64(0)
    for record in order:
        for character in characters[offsets[record] : offsets[record + 1]]:
            ordered[done] = character
            done += np.uint64(1)
