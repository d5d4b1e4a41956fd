"""Strings arranged for joining.

Until then, a string travels as a token for each character, whose key stands for its place and its code point. So all
that digests, spills or fetches tokens serves strings too.
"""

from typing import NamedTuple

import numpy as np

from lshjoin.data.batch import span_items
from lshjoin.data.dataset import NO_BLOCKS, Dataset
from lshjoin.data.duplicates import DuplicateGroups, first_copies, order_by_size
from lshjoin.data.keys import number_keys, numbers_of
from lshjoin.data.model import Kind, Records
from lshjoin.data.token_sets import NO_WEIGHTS
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, helper, kernel

CODE_BITS = 21
CODE_POINTS = 0x110000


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
        return int(self.characters.nbytes + 200 * self.records)

    @property
    def verifying_work(self) -> Array:
        return self.sizes

    def block_keys(self) -> Array:
        return self.blocks

    def to_arrays(self) -> dict[str, Array]:
        is_whole = self.sizes.sum() == len(self.characters)
        return {
            "offsets": np.concatenate(([0], np.cumsum(self.sizes))),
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


def character_keys(characters: Array, sizes: Array) -> Array:
    """The tokens of strings of these sizes, whose code points follow each other."""
    return number_keys(span_items(np.zeros_like(sizes), sizes) << CODE_BITS | characters)


def arrange_strings(records: Records, context: Context) -> tuple[Strings, DuplicateGroups]:
    """Spell the records out, the shorter ones of each side first, and collapse the identical ones."""
    order, all_sizes = order_by_size(records, NO_WEIGHTS, context), np.diff(records.offsets)
    is_right = order >= (len(records) if records.right_start is None else records.right_start)
    blocks = NO_BLOCKS
    if records.blocks is not None:
        order = order[np.lexsort((records.blocks[order], all_sizes[order], is_right))]
        blocks = records.blocks[order]
    sizes = all_sizes[order]
    ends, characters = np.cumsum(sizes), np.empty(sizes.sum(), np.uint32)
    _spell(records.offsets, records.tokens, numbers_of(records.keys), order, characters)
    is_first = first_copies(ends, characters, NO_WEIGHTS, context)
    for key in filter(len, (is_right, blocks)):
        is_first[1:] |= key[1:] != key[:-1]
    right_start = -1 if records.right_start is None else int(np.count_nonzero(~is_right))
    groups = np.cumsum(is_first, dtype=np.uint32) - np.uint32(1)
    firsts = np.flatnonzero(is_first)
    strings = Strings(characters, ends - sizes, sizes, blocks, groups, right_start).take(firsts)
    return strings, DuplicateGroups(np.append(firsts, len(order)), order.astype(np.uint32))


@kernel
def _spell(offsets: Array, tokens: Array, numbers: Array, order: Array, characters: Array) -> None:
    start = np.uint64(0)
    for record in order:
        for token in tokens[offsets[record] : offsets[record + 1]]:
            place = numbers[token] >> np.uint64(CODE_BITS)
            characters[start + place] = numbers[token] - (place << np.uint64(CODE_BITS))
        start += np.uint64(offsets[record + 1] - offsets[record])
