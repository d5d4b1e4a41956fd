"""Deciding which record stands for each, without listing the pairs inside large groups.

Each step tries a plain join, and gives it up once it has yielded many pairs for each record. The
records are then divided in a way that leaves the pairs inside a large group out of every later join.

Finding many pairs is what makes a join be given up, so one that runs to its end is likelier to have missed some.
Each attempt at a pair is therefore a further chance to lose it, and the attempts share one miss budget.
"""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from lshjoin.data.batch import offsets_of
from lshjoin.data.pairs import NO_RECORD, Pairs, pair_keys, pairs_of
from lshjoin.engine.all_pairs import all_pairs
from lshjoin.engine.searcher import Searcher
from lshjoin.engine.union_find import earlier_first, flatten, link_greedily, unite
from lshjoin.errors import OptionError
from lshjoin.measures.abilities import as_hashed
from lshjoin.methods.hashing.buckets import each_band
from lshjoin.methods.hashing.lsh import Lsh
from lshjoin.methods.hashing.spanning import span_buckets
from lshjoin.options.table import Strategy
from lshjoin.planning.planner import allowed_methods, plan_join
from lshjoin.runtime.jit import Array
from lshjoin.stores.prepared import PreparedRecords

_BYTES_PER_PAIR = 32
_PAIRS_PER_RECORD = 24
_SPARE_PAIRS = 1 << 16
_RETRY_SHARE = 0.2  # of the miss budget, for all attempts but the first


def affordable_pairs(records: int) -> int:
    """The most pairs that are worth listing for so many records. Past that, it is quicker to divide them."""
    return _PAIRS_PER_RECORD * records + _SPARE_PAIRS


class _TooManyPairsError(Exception):
    pass


class Linker:
    """Finds the representative of each distinct record in memory.

    Its methods take positions in the dataset. `representatives` goes by each record's rank in the `order` in which
    records get the chance to be kept. No two records of different `neighbourhoods` need be compared.
    """

    def __init__(
        self,
        prepared: PreparedRecords,
        strategy: Strategy,
        searcher: Searcher,
        order: Array,
        neighbourhoods: Array | None = None,
    ) -> None:
        self._dataset, self._measure, self._groups = prepared.dataset, prepared.measure, prepared.groups
        self._strategy, self._searcher, self._joins = strategy, searcher, 0
        self.representatives = np.arange(prepared.records, dtype=np.uint32)
        self._order, groups = order, prepared.groups
        ranks = np.empty_like(self.representatives)
        ranks[order] = self.representatives
        self._members = ranks[groups.members]
        # Of each group of copies, this is the rank of the one that comes first.
        self._firsts = ranks[:0]
        if self._dataset.records:
            self._firsts = np.minimum.reduceat(self._members, groups.offsets[:-1])
        self._neighbourhoods = None if neighbourhoods is None else neighbourhoods[groups.representatives]

    def links(self, linkage: str) -> Pairs:
        """Each record that is dropped, with the record that it is dropped for on its right."""
        if self._dataset.two_sided:
            self.representatives = self.match_reference()
        elif linkage == "greedy":
            self.link_greedily(np.arange(self._dataset.records))
        else:
            self.link_components(np.arange(self._dataset.records))
        # A copy is treated like its original, since the two are identical and have the same partners.
        kept = np.repeat(self.representatives[self._firsts], self._groups.sizes)
        is_dropped = (kept != self._members) & (kept != NO_RECORD)
        return Pairs(self._order[self._members[is_dropped]], self._order[kept[is_dropped]])

    @property
    def retry_loss(self) -> float:
        """The most that all attempts but the first can lose between them."""
        return 0.0 if self._strategy.is_average else _RETRY_SHARE * (1 - self._strategy.recall)

    def link_greedily(self, positions: Array, attempt: int = 0) -> None:
        """Drop each of these records that is similar to an earlier kept one among them."""
        try:
            pairs = self._pairs(attempt, positions)
            link_greedily(earlier_first(pairs, self._measure.directed), self.representatives)
        except _TooManyPairsError:
            self._link_halves(positions, attempt + 1)

    def link_components(self, positions: Array) -> None:
        """Connect all similar records."""
        if not self._unite(positions, None, 0):
            linked = self.representatives
            self.representatives = np.arange(len(self.representatives), dtype=np.uint32)
            # This quickly gathers most of a large group around a few records.
            self._link_halves(positions, 1)
            unite(Pairs(np.arange(len(linked), dtype=np.uint32), linked), self.representatives)
            if self._neighbourhoods is None:
                self._neighbourhoods = self._find_neighbourhoods(1)
            self._divide(positions, None, 2)
        flatten(self._firsts, self.representatives)

    def match_reference(self) -> Array:
        """For each record, the earliest similar record of the right side, or `NO_RECORD`."""
        matches = np.full(len(self.representatives), NO_RECORD, np.uint32)
        left, reference = np.split(np.arange(self._dataset.records), [self._dataset.right_start])
        if not self._match(left, reference, matches, 0):
            self._match_halves(left, reference, matches, 1)
        return matches

    def _match(self, left: Array, reference: Array, matches: Array, attempt: int) -> bool:
        """Lower `matches` by the pairs of one join, and say whether it ran to its end."""
        try:
            for pairs in self._pairs(attempt, left, reference, limited=len(reference) > 1):
                np.minimum.at(matches, pairs.left, pairs.right)
        except _TooManyPairsError:
            return False
        return True

    def _match_earlier(self, left: Array, reference: Array, matches: Array, attempt: int) -> None:
        """Give each of these left records, which may have a match already, any earlier one that is in `reference`.

        Only the records before a match need be searched, which leaves out most of the crowd that it belongs to.
        """
        known = matches[self._firsts[left]]
        reference = reference[self._firsts[reference] < known.max(initial=0)]
        left = left[known > self._firsts[reference].min(initial=NO_RECORD)]
        if len(left) and not self._match(left, reference, matches, attempt):
            self._match_halves(left, reference, matches, attempt + 1)

    def _match_halves(self, left: Array, reference: Array, matches: Array, attempt: int) -> None:
        """Go on after a join was given up. Most of a crowd finds its match in the earlier half of `reference`."""
        early, late = self._halves(reference)
        is_late = matches[self._firsts[left]] >= self._firsts[late].min()
        for part in (left[~is_late], early), (left[is_late], early), (left[is_late], late):
            self._match_earlier(*part, matches, attempt)

    def _halves(self, positions: Array) -> tuple[Array, Array]:
        """Split two or more positions into those of the earlier records and those of the later ones."""
        firsts = self._firsts[positions]
        is_early = firsts < np.partition(firsts, len(firsts) // 2)[len(firsts) // 2]
        return positions[is_early], positions[~is_early]

    def _link_halves(self, positions: Array, attempt: int) -> None:
        """Link the earlier half, then the later half to its kept records, and then the rest of the later half.

        The kept records of the earlier half are unlike each other, so a later record resembles few of them.
        """
        early, late = self._halves(positions)
        self.link_greedily(early, attempt)
        for pairs in self._pairs(attempt, late, self._kept(early), limited=False):
            np.minimum.at(self.representatives, pairs.left, pairs.right)
        self.link_greedily(self._kept(late), attempt)

    def _kept(self, positions: Array) -> Array:
        firsts = self._firsts[positions]
        return positions[self.representatives[firsts] == firsts]

    def _unite(self, left: Array, right: Array | None, attempt: int) -> bool:
        """Connect the pairs of one join, and say whether it ran to its end."""
        reverse = [(right, left)] if right is not None and self._measure.directed else []
        try:
            for sides in [(left, right), *reverse]:
                for pairs in self._pairs(attempt, *sides):
                    unite(pairs, self.representatives)
        except _TooManyPairsError:
            return False
        return True

    def _find_neighbourhoods(self, attempt: int) -> Array:
        """Number each position by its component among the pairs that share a band, or all alike if none are allowed."""
        dataset, measure, context = self._dataset, self._measure, self._searcher.context
        labels, strategy = np.arange(dataset.records, dtype=np.uint32), self._next_strategy(attempt)
        allows_test = strategy.test in (None, "calibrated")
        if not allows_test or Lsh.name not in allowed_methods(dataset.kind, measure, strategy):
            return labels * 0
        try:
            plan = plan_join(dataset, measure, dataclasses.replace(strategy, method=Lsh.name, test=None))
        except OptionError:  # No bands reach this attempt's recall.
            return labels * 0
        assert isinstance(plan.method, Lsh)  # The plan was asked for by that name.
        self._searcher.adopt(dataset, plan)
        bands, sketch_filter = plan.method.banded(dataset, as_hashed(measure), context)
        search = each_band(
            bands, lambda buckets, largest, band: span_buckets(buckets, largest, sketch_filter, -1)
        )
        for found in context.stream(search.candidates, search.work_items):
            unite(found.pairs, labels)
        flatten(np.arange(dataset.records, dtype=np.uint32), labels)
        return labels

    def _connect(self, left: Array, right: Array | None, attempt: int) -> None:
        """Connect the similar records within `left`, or across to `right`. If the join is given up, divide them."""
        left, right = self._unsettled(left, right)
        if len(left) and (right is None or len(right)) and not self._unite(left, right, attempt):
            self._divide(left, right, attempt + 1)

    def _components(self, left: Array, right: Array | None) -> tuple[Array, Array, Array]:
        """The component so far of each position of both sides, and each component's neighbourhood and size.

        The components are numbered in ascending order of their neighbourhoods.
        """
        positions = left if right is None else np.concatenate((left, right))
        assert self._neighbourhoods is not None
        flatten(firsts := self._firsts[positions], self.representatives)
        keys = pair_keys(Pairs(self._neighbourhoods[positions], self.representatives[firsts]))
        keys, components, sizes = np.unique(keys, return_inverse=True, return_counts=True)
        return components, pairs_of(keys).left, sizes

    def _unsettled(self, left: Array, right: Array | None) -> tuple[Array, Array | None]:
        """Those of the positions whose neighbourhood has several components among them."""
        components, neighbourhoods, _ = self._components(left, right)
        start, stop = (np.searchsorted(neighbourhoods, neighbourhoods, side) for side in ("left", "right"))
        is_open = (stop - start > 1)[components]
        return left[is_open[: len(left)]], None if right is None else right[is_open[len(left) :]]

    def _divide(self, left: Array, right: Array | None, attempt: int) -> None:
        """Split the components of each neighbourhood in two, and connect within and across the halves."""
        left, right = self._unsettled(left, right)
        components, neighbourhoods, sizes = self._components(left, right)
        # The large components are the ones to separate, from each other and from the rest.
        order = np.lexsort((-sizes, neighbourhoods))
        before = offsets_of(sizes[order])
        start, stop = (np.searchsorted(neighbourhoods, neighbourhoods, side) for side in ("left", "right"))
        is_large = np.empty(len(order), np.bool_)
        is_last = np.arange(len(order)) >= stop - 1
        is_large[order] = (2 * before[:-1] < before[start] + before[stop]) & ~is_last
        on_left, on_right = np.split(is_large[components], [len(left)])
        one, other = left[on_left], left[~on_left]
        parts: list[tuple[Array, Array | None]] = [(one, None), (other, None), (one, other)]
        if right is not None:
            parts = list(itertools.product((one, other), (right[on_right], right[~on_right])))
        for part in parts:
            self._connect(*part, attempt)

    def _pairs(
        self, attempt: int, left: Array, right: Array | None = None, limited: bool = True
    ) -> Iterator[Pairs]:
        """One join's pairs, as the ranks of the first records of their groups."""
        dataset = self._dataset.take(left) if right is None else self._dataset.across(left, right)
        capacity = affordable_pairs(dataset.records)
        strategy = self._next_strategy(attempt)
        try:
            found = all_pairs(dataset, self._measure, self._groups, strategy, self._searcher)
        except OptionError:  # A method that was asked for by name may not reach the recall of a late attempt.
            if attempt == 0:
                raise
            exact = Strategy(recall=1, seed=strategy.seed)
            found = all_pairs(dataset, self._measure, self._groups, exact, self._searcher)
        if right is None:  # Greedy linking holds all the pairs of such a join.
            capacity = int(min(capacity, max(self._searcher.spare_bytes / _BYTES_PER_PAIR, _SPARE_PAIRS)))
        for pairs in found:
            yield Pairs(self._firsts[pairs.left], self._firsts[pairs.right])
            capacity -= len(pairs.left)
            if limited and capacity < 0:
                raise _TooManyPairsError

    def _next_strategy(self, attempt: int) -> Strategy:
        """The strategy with fresh hashes, and with this attempt's share of the miss budget."""
        strategy = dataclasses.replace(self._strategy, seed=(self._strategy.seed + 2 * self._joins) % 2**64)
        self._joins += 1
        if attempt == 0:
            return dataclasses.replace(strategy, recall=strategy.recall + self.retry_loss)
        if strategy.is_average:  # The first attempt has used up the doubt that the promise allows.
            return Strategy(recall=1, seed=strategy.seed)
        # These shares add up to 1. Fixed bands or trees could not keep to them.
        recall = 1 - self.retry_loss / (attempt * (attempt + 1))
        return dataclasses.replace(strategy, recall=recall, bands=None, rows=None, repetitions=None)
