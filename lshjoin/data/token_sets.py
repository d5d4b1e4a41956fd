"""Records arranged for joining: tokens rarest first, records by size, identical ones collapsed."""

from typing import Final, NamedTuple

import numpy as np

from lshjoin.data.batch import NumberedTokens, offsets_of, span_items
from lshjoin.data.dataset import RECORD_BYTES, SEARCH_BYTES, Dataset
from lshjoin.data.duplicates import DuplicateGroups, first_copies, hash_tokens, order_by_size
from lshjoin.data.model import Kind
from lshjoin.data.pairs import Pairs
from lshjoin.data.ranking import Ranking, sort_records
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, helper
from lshjoin.runtime.simd import prefetch

NO_WEIGHTS = np.empty(0, np.float32)
NO_VALUES = np.empty(0)
_TIES: Final = "left", "right"  # by side: of two equal records, the left one counts as the earlier


class _Arrays(NamedTuple):
    starts: Array  # int64
    ends: Array  # int64
    sizes: Array  # int64
    groups: Array  # uint32: the record's number in `DuplicateGroups`
    tokens: Array  # uint32 ranks; the shared ones ascend within a record
    weights: Array  # float32; empty for set measures
    units: Array  # float32: the unit vectors that cosine filters read; for cosine itself, `weights`
    keys: Array  # uint64 content key of each rank
    singleton_tokens: int  # the first shared rank
    right_start: int  # the first record of the right side; -1 in a self-join
    values: Array = NO_VALUES  # float64, in place of `weights`, for a distance


class TokenSets(_Arrays, Dataset):  # type: ignore[misc]
    """Distinct, non-empty records, ordered by side and then by size. A record goes by its position here.

    A record's `sizes[r]` tokens end at `ends[r]`. Its singleton tokens, which no partner can hold, come
    first; the shared ones begin at `starts[r]`. A subset of the records shares the token arrays.
    """

    __slots__ = ()

    @property
    def kind(self) -> Kind:
        return "tokens"

    @property
    def vocabulary_size(self) -> int:
        return len(self.keys)

    @property
    def nbytes(self) -> int:
        """Its memory, with that of the arrays by record that any search adds."""
        by_entry = self.tokens.nbytes + self.weights.nbytes + self.values.nbytes
        units = 0 if self.units is self.weights else self.units.nbytes
        return int(by_entry + units + self.keys.nbytes + (RECORD_BYTES + SEARCH_BYTES) * self.records)

    @property
    def lengths(self) -> Array:
        """The number of shared tokens in each record."""
        return self.ends - self.starts

    @property
    def verifying_work(self) -> Array:
        return self.sizes

    def to_arrays(self) -> dict[str, Array]:
        """The records as named arrays for an index to store. The names are part of its format."""
        is_whole = self.sizes.sum() == len(self.tokens)
        entries = slice(None) if is_whole else span_items(self.ends - self.sizes, self.sizes)
        weights = self.values if len(self.values) else self.weights
        return {
            "offsets": offsets_of(self.sizes),
            "tokens": self.tokens[entries],
            "weights": weights[entries] if len(weights) else weights,
            "keys": self.keys,
        }

    def _subset(self, positions: Array, right_start: int) -> "TokenSets":
        return self._replace(
            starts=self.starts[positions],
            ends=self.ends[positions],
            sizes=self.sizes[positions],
            groups=self.groups[positions],
            right_start=right_start,
        )

    def partners_before(self, order: Array, lowest: Array | None = None) -> tuple[Array, Array]:
        """For each record, the range (first, stop) of partners that precede it and reach `lowest`.

        Each side must be sorted by `order`. Every pair lies in the range of exactly one of its records.
        """
        first, stop = np.empty((2, self.records), np.int64)
        for number, (side, other) in enumerate(self.sides()):
            first[side] = other.start + (0 if lowest is None else np.searchsorted(order[other], lowest[side]))
            if self.two_sided:
                stop[side] = other.start + np.searchsorted(order[other], order[side], _TIES[number])
            else:
                stop[side] = np.arange(self.records)
        return first, stop

    def partners_after(self, order: Array, highest: Array | None = None) -> tuple[Array, Array]:
        """For each record, the range (first, stop) of partners that follow it and do not exceed `highest`.

        Each side must be sorted by `order`. Every pair lies in the range of exactly one of its records.
        """
        first, stop = np.empty((2, self.records), np.int64)
        for number, (side, other) in enumerate(self.sides()):
            if self.two_sided:
                first[side] = other.start + np.searchsorted(order[other], order[side], _TIES[number])
            else:
                first[side] = np.arange(1, self.records + 1)
            if highest is None:
                stop[side] = other.stop
            else:
                stop[side] = other.start + np.searchsorted(order[other], highest[side], "right")
        return first, stop


def arrange_tokens(
    records: NumberedTokens, first_right: int | None, weights: Array, ranking: Ranking, context: Context
) -> tuple[TokenSets, DuplicateGroups]:
    """Lay out `records` with the `weights` that their measure gives: float32, float64 or none."""
    order = order_by_size(records.sizes, hash_tokens(records, weights, context), first_right)
    if weights.dtype == np.float32:
        starts, ends, tokens, weights = sort_records(records, weights, ranking, order, context)
        values, compared = NO_VALUES, weights
    else:  # the sort carries 32 bits with each token, so these go in halves
        halves = weights.view(np.float32).reshape(-1, 2)
        starts, ends, tokens, low = sort_records(records, halves[:, 0].copy(), ranking, order, context)
        high = sort_records(records, halves[:, 1].copy(), ranking, order, context).weights
        values = compared = np.stack((low, high), axis=1).view(np.float64).reshape(-1)
        weights = NO_WEIGHTS
    right_start = -1 if first_right is None else int(np.count_nonzero(order < first_right))
    is_first = first_copies(ends, tokens, compared, context)
    if 0 <= right_start < len(order):
        is_first[right_start] = True  # a copy on the other side is a partner
    firsts = np.flatnonzero(is_first)
    groups = (np.cumsum(is_first) - 1).astype(np.uint32)
    sizes = np.diff(ends, prepend=0)
    keys, singleton_tokens, units = ranking.keys, ranking.singleton_tokens, weights
    copies = TokenSets(
        starts, ends, sizes, groups, tokens, weights, units, keys, singleton_tokens, right_start, values
    )
    return copies.take(firsts), DuplicateGroups(np.append(firsts, len(order)), order.astype(np.uint32))


@helper
def prefetch_records(dataset: TokenSets, pairs: Pairs, pair: int) -> None:
    """Start loading the records of the pairs that follow `pair`."""
    prefetch_record(dataset, pairs.right, pair)
    if pairs.left[np.uint64(min(pair + 4, len(pairs.left) - 1))] != pairs.left[pair]:
        prefetch_record(dataset, pairs.left, pair)


@helper
def prefetch_record(dataset: TokenSets, records: Array, place: int) -> None:
    """Start loading the `records` after `place`: first where they lie, then, nearer the time, their tokens."""
    far = records[np.uint64(min(place + 12, len(records) - 1))]
    prefetch(dataset.starts, far)
    prefetch(dataset.ends, far)
    prefetch(dataset.sizes, far)
    _prefetch_tokens(dataset, records[np.uint64(min(place + 4, len(records) - 1))])


@helper
def _prefetch_tokens(dataset: TokenSets, record: int) -> None:
    """Start loading the record's first four cache lines. By their end, the processor has noticed the stream."""
    for line in range(4):
        entry = min(dataset.starts[record] + 16 * line, dataset.ends[record])
        prefetch(dataset.tokens, entry)
        if len(dataset.weights):
            prefetch(dataset.weights, entry)
