"""An exact search for the weighted mean of several fields.

The distinct values of each searched field are joined first. A record then adds up, for each partner, how far their
fields exceed the depths of those joins. A field that was not found scores under its depth, so the sum bounds the mean.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from lshjoin.data.batch import offsets_of, stable_order
from lshjoin.data.fields import MISSING, FieldRecords
from lshjoin.data.pairs import Pairs, ScoredPairs
from lshjoin.measures.fields import FieldMean
from lshjoin.methods.base import (
    PAIRS_PER_CALL,
    STEPS_PER_CALL,
    CandidateBatch,
    Memory,
    Parameters,
    Search,
    resume,
)
from lshjoin.methods.costs import Estimate
from lshjoin.methods.exact import ExactMethod, ExactProblem
from lshjoin.methods.fields.depths import MODEL, SLACK, UNSEARCHED, DepthPlanner, partner_ranges
from lshjoin.methods.fields.value_join import ValueJoin
from lshjoin.methods.plan_selector import PlanCandidate, PlanSelector
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, helper, kernel, signed
from lshjoin.runtime.simd import less_mask, load, lowest_bit, prefetch, splat, store
from lshjoin.runtime.threads import PerThread

_SMALL_JOB = 20_000  # pairs
_RECORDS_PER_ITEM = 512
_BYTES_PER_VALUE_PAIR, _BYTES_PER_LISTED_PAIR = 36, 6  # while a field's pairs are gathered, and afterwards
_MIN_VALUE_PAIRS, _MAX_VALUE_PAIRS = 1 << 17, 1 << 25
_THREAD_SHARE = 0.1
_LANES = 64
_SWEPT_PER_POSTING = 32  # Sweeping this many sums takes as long as going to one posting again.
_UNIT = 2.0**-15  # Gains are whole numbers of these, rounded up.


class _Lists(NamedTuple):
    """The similar values and the partners of each value. Values are numbered through all searched fields."""

    values: Array  # int64[seekers, fields]: each seeker's values, or `MISSING`
    similar_starts: Array
    similar: Array  # uint32
    gains: Array  # uint16: what each adds to the mean, beyond its field's depth
    posting_starts: Array
    postings: Array  # uint32: ascending places among the partners


class _Seekers(NamedTuple):
    records: Array
    partners: Array
    firsts: Array
    stops: Array
    needs: Array  # A partner must gain this much. If it is not above 0, every partner is a candidate.


@dataclass(frozen=True)
class FieldIndex(ExactMethod[FieldRecords, FieldMean]):
    """Searches each field down to its depth, which is the least score that it finds there."""

    depths: tuple[float, ...]

    strategy = "index of fields"

    @classmethod
    def for_small_job(cls, dataset: FieldRecords, measure: FieldMean) -> Self | None:
        return cls((UNSEARCHED,) * len(measure.fields)) if dataset.possible_pairs <= _SMALL_JOB else None

    @classmethod
    def estimate(
        cls, problem: ExactProblem[FieldRecords, FieldMean], selector: PlanSelector
    ) -> PlanCandidate:
        def trial() -> Iterator[Estimate]:
            depths, counts = DepthPlanner(problem.dataset, problem.measure, problem.seed).best()
            yield Estimate(cls(depths), MODEL, counts)

        return PlanCandidate(0.0, trial)

    def parameters(self) -> Parameters:
        return {"depths": " ".join("-" if depth == UNSEARCHED else f"{depth:.2g}" for depth in self.depths)}

    def memory(self, dataset: FieldRecords) -> Memory:
        searched = sum(depth != UNSEARCHED for depth in self.depths)
        return Memory((64 + 16 * searched) * dataset.records, 16 * dataset.records)

    def search(self, dataset: FieldRecords, measure: FieldMean, context: Context) -> Search:
        seekers, partners, firsts, stops = partner_ranges(dataset)
        lists, depths = self._lists(dataset, measure, seekers, partners, context)
        unseen = measure.weighted_sums(dataset, depths)[seekers]
        # A partner that gains nothing scores at most `unseen`, which rules it out if that is 0.
        needs = np.maximum(np.ceil((measure.floor - SLACK - unseen) / _UNIT), unseen == 0)
        probes = _Seekers(seekers, partners.astype(np.uint32), firsts, stops, needs.astype(np.int64))
        sums = PerThread(lambda: np.zeros(len(partners) + _LANES, np.uint16))

        def candidates(start: int) -> Iterator[CandidateBatch]:
            stop = min(start + _RECORDS_PER_ITEM, len(seekers))
            add_gains = functools.partial(_add_gains, lists, probes, sums.value, stop)
            return resume(add_gains, start, stop, len(partners))

        return Search(range(0, len(seekers), _RECORDS_PER_ITEM), candidates)

    def _lists(
        self, records: FieldRecords, measure: FieldMean, seekers: Array, partners: Array, context: Context
    ) -> tuple[_Lists, Array]:
        """Join the values of each searched field. Return the lists, and the depths, which rise if memory is short."""
        depths, searched = np.array(self.depths), np.flatnonzero(np.array(self.depths) != UNSEARCHED).tolist()
        room = context.capacity - records.nbytes - self.memory(records).held
        values, first, listed = np.empty((len(seekers), len(searched)), np.int64), 0, 0
        parts: list[tuple[Array, ...]] = []
        for place, number in enumerate(searched):
            field, column, count = (
                measure.fields[number],
                records.values[number],
                records.fields[number].records,
            )
            everyone = np.arange(count, dtype=np.uint32)
            found = [ScoredPairs(everyone, everyone, np.ones(count))]
            if not field.must_be_equal:
                join = ValueJoin(records, number, field)
                others, depths[number] = _similar_values(join, depths[number], room, listed, context)
                found, listed = found + others, listed + sum(len(pairs.left) for pairs in others)
                del others
            lengths, similar, gains = _by_value(found, count, field.share, depths[number])
            posted = column[partners]
            postings = stable_order(posted - MISSING)[np.count_nonzero(posted == MISSING) :]
            holders = np.bincount(posted[postings], minlength=count)
            similar += np.uint32(first)
            parts.append((lengths, similar, gains, holders, postings.astype(np.uint32)))
            values[:, place] = np.where(column == MISSING, MISSING, column + np.int64(first))[seekers]
            first += count
        lengths, similar, gains, holders, postings = (
            np.concatenate([np.empty(0, dtype), *(part[number] for part in parts)])
            for number, dtype in enumerate((np.int64, np.uint32, np.uint16, np.int64, np.uint32))
        )
        return _Lists(values, offsets_of(lengths), similar, gains, offsets_of(holders), postings), depths


def _similar_values(
    join: ValueJoin, depth: float, room: float, listed: int, context: Context
) -> tuple[list[ScoredPairs], float]:
    """As many of a field's best pairs as fit the `room` beside the `listed` ones of other fields, and their depth."""
    method = join.plan(depth)[0]
    held, per_thread = join.memory(method, depth)
    if held + per_thread > room:
        context.check_memory(context.capacity - room + held + per_thread, "the values of a field")
    # The pairs must not depend on the threads, so further threads get a fixed share of what is left.
    room -= held + per_thread + _BYTES_PER_LISTED_PAIR * listed
    most = max(
        min((1 - _THREAD_SHARE) * room / _BYTES_PER_VALUE_PAIR, _MAX_VALUE_PAIRS - listed), _MIN_VALUE_PAIRS
    )
    context.limit_threads(context.capacity - per_thread - _THREAD_SHARE * max(room, 0), per_thread)
    return _best_pairs(join.pairs(method, depth, context), depth, int(most))


def _by_value(found: list[ScoredPairs], count: int, share: float, depth: float) -> tuple[Array, Array, Array]:
    """How many similar values each of `count` values has, and those with their gains. It empties `found`."""
    parts = []
    while found:
        left, right, scores = found.pop()
        parts.append(
            (left, right, np.maximum(np.ceil(share * (scores - depth) / _UNIT), 1).astype(np.uint16))
        )
    left, right, gains = map(np.concatenate, zip(*reversed(parts), strict=True))
    del parts
    order = stable_order(left)
    return np.bincount(left, minlength=count), right[order], gains[order]


def _best_pairs(batches: Iterator[ScoredPairs], depth: float, most: int) -> tuple[list[ScoredPairs], float]:
    """Collect up to `most` pairs, and return them with their depth. If more come, raise it and drop the lower ones."""
    kept, count, is_raised = list[ScoredPairs](), 0, False
    for batch in batches:
        kept.append(batch.part(batch.scores > depth) if is_raised else batch)
        if (count := count + len(kept[-1].left)) > most:
            middle = np.median(np.concatenate([pairs.scores for pairs in kept]), overwrite_input=True)
            depth, is_raised = max(depth, float(middle)), True
            kept = [pairs.part(pairs.scores > depth) for pairs in kept]
            count = sum(len(pairs.left) for pairs in kept)
    return kept, depth


@helper
def _postings_of(
    lists: _Lists, value: int, first: int, last: int, partners: int
) -> tuple[np.uint64, np.uint64]:
    """Where the value's postings from `first` up to `last` start and stop."""
    start, stop = lists.posting_starts[value], lists.posting_starts[value + 1]
    if first:
        start = _first_from(lists.postings, start, stop, first)
    if last < partners:
        stop = _first_from(lists.postings, start, stop, last)
    return np.uint64(start), np.uint64(stop)


@helper
def _first_from(postings: Array, low: int, high: int, place: int) -> int:
    """Find the first posting from `low` to `high` that is at least `place`, or return `high`."""
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if postings[np.uint64(middle)] < place else (low, middle)
    return low


@helper
def _walk(
    lists: _Lists, seekers: _Seekers, seeker: int, sums: Array, collects: bool, out: Pairs, count: int
) -> int:
    """Add a seeker's gains to `sums`, and return the number of postings.

    If it `collects`, it clears those sums instead, appends the places of the ones that suffice to the `count` in
    `out.right`, and returns their new number.
    """
    first, last, need = seekers.firsts[seeker], seekers.stops[seeker], seekers.needs[seeker]
    for value in lists.values[seeker]:
        if value == MISSING:
            continue
        end = lists.similar_starts[value + 1]
        for entry in range(lists.similar_starts[value], end):
            prefetch(lists.posting_starts, lists.similar[np.uint64(min(entry + 12, end - 1))])
            prefetch(lists.postings, lists.posting_starts[lists.similar[np.uint64(min(entry + 6, end - 1))]])
            start, stop = _postings_of(lists, lists.similar[entry], first, last, len(seekers.partners))
            if collects:
                for at in range(start, stop):
                    out.right[count] = place = lists.postings[at]
                    count, sums[place] = count + (sums[place] >= need), 0
            else:
                gain, count = lists.gains[entry], count + signed(stop - start) + 8
                for at in range(start, stop):
                    sums[lists.postings[at]] += gain
    return count


@kernel
def _add_gains(
    lists: _Lists, seekers: _Seekers, sums: Array, stop: int, seeker: int, out: Pairs
) -> tuple[int, int, int]:
    """Write the candidates to `out`, as `resume` asks. `sums` is scratch space, and all zeros."""
    count = steps = 0
    while seeker < stop and count < PAIRS_PER_CALL and steps < STEPS_PER_CALL:
        first, last, need = seekers.firsts[seeker], seekers.stops[seeker], seekers.needs[seeker]
        before = count
        if need <= 0:
            for place in range(first, last):
                out.right[count], count = place, count + 1
        else:
            postings = _walk(lists, seekers, seeker, sums, False, out, 0)
            steps += postings
            if postings * _SWEPT_PER_POSTING < last - first:
                count = _walk(lists, seekers, seeker, sums, True, out, count)
            else:
                for place in range(first, last, _LANES):
                    enough = less_mask(splat(np.uint16(need - 1), _LANES), load(sums, place, _LANES))
                    store(sums, place, splat(np.uint16(0), _LANES))
                    while enough:
                        out.right[count], count = place + lowest_bit(enough), count + 1
                        enough &= enough - np.uint64(1)
        for pair in range(before, count):
            out.left[pair], out.right[pair] = seekers.records[seeker], seekers.partners[out.right[pair]]
        seeker += 1
    return seeker, count, steps
