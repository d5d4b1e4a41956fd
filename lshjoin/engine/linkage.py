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

from lshjoin.data.pairs import NO_RECORD, Pairs
from lshjoin.engine.all_pairs import all_pairs
from lshjoin.engine.links import earlier_first, flatten, link_greedily, unite
from lshjoin.engine.searcher import Searcher
from lshjoin.errors import OptionError
from lshjoin.options.table import Strategy
from lshjoin.runtime.jit import Array
from lshjoin.stores.prepared import PreparedRecords

_PAIRS_PER_RECORD = 24
_SPARE_PAIRS = 1 << 16
_RETRY_SHARE = 0.2  # of the miss budget, for all attempts but the first


class _TooManyPairsError(Exception):
    pass


class Linker:
    """Finds the representative of each distinct record in memory.

    Its methods take positions in the dataset, but `representatives` goes by the numbers of input records.
    """

    def __init__(self, prepared: PreparedRecords, strategy: Strategy, searcher: Searcher) -> None:
        self._dataset, self._measure = prepared.dataset, prepared.measure
        self._strategy, self._searcher = strategy, searcher
        self._groups, self._firsts = prepared.groups, prepared.groups.representatives
        self._joins = 0
        self.representatives = np.arange(prepared.records, dtype=np.uint32)

    def links(self, linkage: str) -> Pairs:
        """Each distinct record that is dropped, with the record that it is dropped for on its right."""
        if self._dataset.two_sided:
            matches = self.match_reference()
            dropped = np.flatnonzero(matches != NO_RECORD).astype(np.uint32)
            return Pairs(dropped, matches[dropped])
        link = self.link_greedily if linkage == "greedy" else self.link_components
        link(np.arange(self._dataset.records))
        dropped = np.sort(self._firsts[self.representatives[self._firsts] != self._firsts])
        return Pairs(dropped, self.representatives[dropped])

    @property
    def retry_loss(self) -> float:
        """The most that all attempts but the first can lose between them."""
        return 0.0 if self._strategy.is_average else _RETRY_SHARE * (1 - self._strategy.recall)

    def link_greedily(self, positions: Array, attempt: int = 0) -> None:
        """Drop each of these records that is similar to an earlier kept one among them."""
        try:
            link_greedily(
                earlier_first(self._pairs(attempt, positions), self._measure.directed), self.representatives
            )
        except _TooManyPairsError:
            self._link_halves(positions, attempt + 1)

    def link_components(self, positions: Array) -> None:
        """Connect all similar records."""
        if not self._unite(positions, None, 0):
            linked = self.representatives
            self.representatives = np.arange(len(self.representatives), dtype=np.uint32)
            self._link_halves(positions, 1)  # it gathers most of a large group around a few records, quickly
            unite(Pairs(np.arange(len(linked), dtype=np.uint32), linked), self.representatives)
            self._divide(positions, None, 1)
        flatten(self._firsts, self.representatives)

    def match_reference(self) -> Array:
        """For each input record, a similar record of the right side, or `NO_RECORD`."""
        matches = np.full(len(self.representatives), NO_RECORD, np.uint32)
        waiting, reference = np.split(np.arange(self._dataset.records), [self._dataset.right_start])
        for attempt in itertools.count():
            try:
                for pairs in self._pairs(attempt, waiting, reference):
                    np.minimum.at(matches, pairs.left, pairs.right)
                break
            except _TooManyPairsError:
                waiting = waiting[matches[self._firsts[waiting]] == NO_RECORD]
        return matches

    def _link_halves(self, positions: Array, attempt: int) -> None:
        """The kept records of the earlier half are unlike each other, so a later record resembles few of them."""
        firsts = self._firsts[positions]
        is_early = firsts < np.partition(firsts, len(firsts) // 2)[len(firsts) // 2]
        early, late = positions[is_early], positions[~is_early]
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

    def _connect(self, left: Array, right: Array | None, attempt: int) -> None:
        if (
            len(left)
            and (right is None or len(right))
            and len(self._components(left, right)[0]) > 1
            and not self._unite(left, right, attempt)
        ):
            self._divide(left, right, attempt + 1)

    def _components(self, left: Array, right: Array | None) -> tuple[Array, Array]:
        firsts = self._firsts[left if right is None else np.concatenate((left, right))]
        flatten(firsts, self.representatives)
        return np.unique(self.representatives[firsts], return_counts=True)

    def _divide(self, left: Array, right: Array | None, attempt: int) -> None:
        """Split the components found so far in two, and connect within and across the halves."""
        roots, sizes = self._components(left, right)
        if len(roots) == 1:
            return
        order = np.argsort(-sizes, kind="stable")
        # The large components are the ones to separate, from each other and from the rest.
        large = roots[
            order[: min(np.searchsorted(np.cumsum(sizes[order]), sizes.sum() / 2) + 1, len(roots) - 1)]
        ]

        def halves(positions: Array) -> tuple[Array, Array]:
            in_large = np.isin(self.representatives[self._firsts[positions]], large)
            return positions[in_large], positions[~in_large]

        one, other = halves(left)
        parts = (
            [(one, None), (other, None), (one, other)]
            if right is None
            else [(a, b) for a in (one, other) for b in halves(right)]
        )
        for part in parts:
            self._connect(*part, attempt)

    def _pairs(
        self, attempt: int, left: Array, right: Array | None = None, limited: bool = True
    ) -> Iterator[Pairs]:
        """One join's pairs, as the first input records of their groups."""
        dataset = self._dataset.take(left) if right is None else self._dataset.across(left, right)
        capacity = _PAIRS_PER_RECORD * dataset.records + _SPARE_PAIRS
        strategy = self._next_strategy(attempt)
        try:
            found = all_pairs(dataset, self._measure, self._groups, strategy, self._searcher)
        except OptionError:  # a method that was asked for by name may not reach the recall of a late attempt
            if attempt == 0:
                raise
            exact = Strategy(recall=1, seed=strategy.seed)
            found = all_pairs(dataset, self._measure, self._groups, exact, self._searcher)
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
