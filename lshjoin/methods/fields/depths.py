"""Choosing how deep each field is searched, from the scores of a sample of pairs.

A field's depth is the least score that its search finds. A pair that the search does not find there scores less.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lshjoin.data.fields import FieldRecords
from lshjoin.data.pairs import Pairs
from lshjoin.measures.fields import FieldMean
from lshjoin.methods.costs import Counts, seconds_for
from lshjoin.methods.fields.value_join import ValueJoin
from lshjoin.runtime.jit import Array
from lshjoin.runtime.mixing import random_words

MODEL = "fields"
SLACK = 2e-6  # A bound on the mean is loosened by this much, which covers all rounding.
UNSEARCHED = 1.0
# Each lies just under a round number, so that a round threshold can be met exactly.
_DEPTHS = (*(twentieths / 20 - 1e-4 for twentieths in range(20, 0, -1)), 0.0)
_MIN_SAMPLE, _MAX_SAMPLE = 2_000, 200_000
_WORTH_A_TRIAL = 0.3  # seconds
_NEAR_MISS = 0.2  # A join of values has to score about the pairs that come this close to its threshold.


class Choice(NamedTuple):
    """A depth for each field, and the work of a search at those."""

    depths: tuple[float, ...]
    counts: Counts

    @property
    def seconds(self) -> float:
        """The expected time on one thread."""
        return seconds_for(MODEL, self.counts)


def partner_ranges(records: FieldRecords) -> tuple[Array, Array, Array, Array]:
    """Return the records that seek partners, the partners by block, and each seeker's first and stop among them."""
    blocks = records.blocks if len(records.blocks) else np.zeros(records.records, np.uint64)
    probing, indexed = records.sides()[0]
    partners = indexed.start + np.argsort(blocks[indexed], kind="stable")
    seekers, keys, stops = partners, blocks[partners], np.arange(len(partners))
    if records.two_sided:
        seekers, stops = np.arange(probing.stop), np.searchsorted(keys, blocks[probing], "right")
    return seekers, partners, np.searchsorted(keys, blocks[seekers]), stops


class DepthPlanner:
    """Deepens one field at a time: always the one that lowers the bound of an unseen pair most for its cost."""

    def __init__(self, records: FieldRecords, measure: FieldMean, seed: int) -> None:
        self._records, self._measure = records, measure
        self._shares = np.array([field.share for field in measure.fields])
        seekers, partners, firsts, stops = partner_ranges(records)
        ends = np.cumsum(stops - firsts)
        self._pairs = float(ends[-1]) if len(ends) else 0.0
        size = int(min(max(self._pairs**0.5 / 2, _MIN_SAMPLE), _MAX_SAMPLE, self._pairs))
        drawn = np.sort(random_words(seed, "fields", size) % np.uint64(max(self._pairs, 1))).astype(np.int64)
        places = np.searchsorted(ends, drawn, "right")
        sample = Pairs(seekers[places], partners[stops[places] - (ends[places] - drawn)])
        self._scores = np.array([score(sample) for score in measure.scorers(records)], np.float32)
        self._has_field = records.values[:, sample.left] >= 0
        self._scale = self._pairs / max(size, 1)
        self._work = functools.cache(self._field_work)
        self._join = functools.cache(lambda field: ValueJoin(records, field, measure.fields[field]))

    def best(self) -> Choice:
        """Deepen the fields step by step, and return the quickest choice that was seen."""
        depths, tried = [UNSEARCHED] * len(self._shares), set[tuple[int, float]]()
        best = self._choice(depths, tried)
        while steps := list(self._steps(depths, tried)):
            _, field, depth = min(steps)
            # A rough cost picks the step. Where that is large, a trial gives a better one, and may change the pick.
            if (field, depth) not in tried and self._rough_join(field, depth) > _WORTH_A_TRIAL:
                tried.add((field, depth))
                continue
            depths[field] = depth
            choice = self._choice(depths, tried)
            best = min(best, choice, key=lambda option: option.seconds)
            if seconds_for(MODEL, choice.counts | {"candidates": 0, "candidate_fields": 0}) >= best.seconds:
                break
        # An early step may have become needless, as that into a field which nearly all records share.
        for field in range(len(depths)):
            without = [*best.depths[:field], UNSEARCHED, *best.depths[field + 1 :]]
            best = min(best, self._choice(without, tried), key=lambda option: option.seconds)
        return best

    def _steps(
        self, depths: list[float], tried: set[tuple[int, float]]
    ) -> Iterator[tuple[float, int, float]]:
        """Each possible step: the seconds that it adds for each unit that it gains, its field, and the new depth."""
        for field, old in enumerate(depths):
            before = seconds_for(MODEL, self._work(field, old, (field, old) in tried))
            for depth in _DEPTHS[-1:] if self._measure.fields[field].must_be_equal else _DEPTHS:
                if depth < old:
                    is_tried = (field, depth) in tried
                    work = self._work(field, depth, is_tried)
                    if not is_tried and self._rough_join(field, depth) > _WORTH_A_TRIAL:
                        # An index may do far better than the rough cost, which is that of a scan.
                        hoped = max(work["nanoseconds"] * (1 - depth), 1e9 * _WORTH_A_TRIAL)
                        work = work | {"nanoseconds": hoped}
                    added = max(seconds_for(MODEL, work) - before, 1e-4)
                    yield added / (self._shares[field] * (old - depth)), field, depth

    def _share_reaching(self, field: int, depth: float) -> float:
        """The share of all pairs that reach this score. Half a pair is added, since a sample can miss rare ones."""
        return (np.count_nonzero(self._scores[field] >= max(depth, 1e-9)) + 0.5) / (self._scores.shape[1] + 1)

    def _rough_join(self, field: int, depth: float) -> float:
        """The seconds that the join of a field's values would take as a scan, without a trial."""
        return float(self._work(field, depth, False)["nanoseconds"]) * 1e-9

    def _field_work(self, field: int, depth: float, by_trial: bool) -> Counts:
        """The work of searching one field to `depth`. The join of its values is planned only `by_trial`."""
        if depth == UNSEARCHED:
            return {"nanoseconds": 0}
        share = self._share_reaching(field, depth)
        work = {"values": self._records.records, "postings": share * self._pairs, "nanoseconds": 0.0}
        if self._measure.fields[field].must_be_equal:
            return work
        join, equal = self._join(field), self._share_reaching(field, _DEPTHS[0])
        near = self._share_reaching(field, depth - _NEAR_MISS) - equal
        values, pairs = join.values.records, join.values.possible_pairs
        work["value_pairs"] = (share - equal) * pairs
        work["lists"] = work["value_pairs"] * self._records.records / max(values, 1)
        rough = {"scanned_values": pairs, "scored_values": near * pairs, "values": 4 * values}
        seconds = join.plan(depth)[1] if by_trial else seconds_for(MODEL, rough)
        return work | {"nanoseconds": 1e9 * seconds}

    def _choice(self, depths: list[float], tried: set[tuple[int, float]]) -> Choice:
        bounds = np.zeros(self._scores.shape[1], np.float32)
        counts: Counts = {"records": self._records.records}
        for field, depth in enumerate(depths):
            share = np.float32(self._shares[field])
            bounds += share * np.maximum(self._scores[field], depth) * self._has_field[field]
            for name, count in self._work(field, depth, (field, depth) in tried).items():
                counts[name] = counts.get(name, 0) + count
        candidates = (np.count_nonzero(bounds >= self._measure.floor - SLACK) + 0.5) * self._scale
        counts |= {"candidates": candidates, "candidate_fields": candidates * len(depths)}
        return Choice(tuple(depths), counts)
