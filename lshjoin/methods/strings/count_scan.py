"""A scan of strings by their common characters, which bound every measure of strings from above.

Each string is set against all partners of a suitable length, 64 at a time. For top-k, those with the highest bounds are
scored first, so that the floor has risen before the others come up.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from lshjoin.data.pairs import Pairs
from lshjoin.data.strings import Strings, span_of
from lshjoin.measures.bit_parallel import PATTERN, Pattern, clear_pattern, set_pattern
from lshjoin.measures.strings import (
    JARO_WINKLER,
    MAX_PREFIX,
    Formula,
    StringMeasure,
    common_prefix,
    score_bound,
    score_ratio,
)
from lshjoin.methods.base import PAIRS_PER_CALL, STEPS_PER_CALL, CandidateBatch, Memory, Search, resume
from lshjoin.methods.costs import Counts, Estimate, seconds_for
from lshjoin.methods.exact import (
    BestFirstMethod,
    BestFirstSearch,
    ExactMethod,
    ExactProblem,
    Floors,
    count_search,
)
from lshjoin.methods.plan_selector import PlanCandidate, PlanSelector
from lshjoin.methods.strings.counts import MAX_COUNT, character_classes, count_characters
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, helper, kernel, signed
from lshjoin.runtime.simd import less_mask, load, lowest_bit, minimum, prefetch, splat, store
from lshjoin.runtime.threads import PerThread, split_by_work

_MODEL = "count scan"
_CLASSES, _LANES = 64, 64
_PAIRS_PER_ITEM = 1 << 25
_SMALL_JOB = 1 << 22  # pairs times the mean length
# A step compares one class of `_LANES` strings. A score takes this many steps, and a few for each character.
_STEPS_PER_SCORE = 16
_TOP_K_STEPS = 1 / 32  # for each pair and character, where nothing is known of the floors


class _Partners(NamedTuple):
    """The strings that may be partners, by block and then by length. A run is those of one block and one length."""

    records: Array  # uint32
    classes: Array
    counts: Array  # uint8[classes, records and some padding]
    run_starts: Array  # It has one more entry than there are runs.
    run_lengths: Array


class _Probes(NamedTuple):
    """The strings whose partners are sought."""

    records: Array
    first_runs: Array
    stops: Array  # Only the partners before this place count.
    floors: Array  # This is by position in the dataset.
    wanted: int  # If it is not 0, a string's floor rises once it has this many partners.


class _Scratch(NamedTuple):
    counts: Array  # uint8: the string's count in each class
    used: Array  # These are the classes in which that is not 0.
    commons: Array  # uint8: the counted characters that each partner has in common with the string
    levels: Array  # For each run, the partners with more common characters than this have been scored.
    waiting: Array  # These are the places of the partners that are scored next.
    best: Array  # These are the best scores so far.


@dataclass(frozen=True)
class CountScan(ExactMethod[Strings, StringMeasure], BestFirstMethod[Strings, StringMeasure]):
    """Counts the common characters of every pair whose lengths allow it, and scores those that have enough."""

    strategy = "scan of character counts"
    serves_both_ends = False

    @classmethod
    def for_small_job(cls, dataset: Strings, measure: StringMeasure) -> Self | None:
        return cls() if dataset.possible_pairs * dataset.sizes.sum() <= _SMALL_JOB * dataset.records else None

    @classmethod
    def estimate(cls, problem: ExactProblem[Strings, StringMeasure], selector: PlanSelector) -> PlanCandidate:
        dataset, sample = problem.dataset, problem.sample
        start: Counts = {"records": dataset.records, "characters": int(dataset.sizes.sum())}

        def trial() -> Iterator[Estimate]:
            search = cls().search(sample.dataset, problem.measure, Context(1))
            first = Estimate(cls(), _MODEL, start)
            yield count_search(
                selector.seconds_to_beat, first, search, sample.dataset, sample.pair_scale, {"steps": 1}
            )

        # Strings of one length and block are compared at any threshold.
        alike = dataset.possible_pairs * ((np.bincount(dataset.sizes) / max(dataset.records, 1)) ** 2).sum()
        steps = 0 if len(dataset.blocks) else 4 * alike / _LANES
        return PlanCandidate(seconds_for(_MODEL, start | {"steps": steps}), trial)

    @classmethod
    def for_top_k(cls, dataset: Strings) -> Self:
        return cls()

    def estimate_top_k(self, dataset: Strings, measure: StringMeasure, wanted: int) -> Estimate:
        characters, blocks = int(dataset.sizes.sum()), max(len(np.unique(dataset.blocks)), 1)
        pairs = dataset.possible_pairs * (1 if dataset.two_sided else 2) / blocks
        steps = _TOP_K_STEPS * pairs * characters / max(dataset.records, 1) * math.log2(1 + wanted)
        return Estimate(self, _MODEL, {"records": dataset.records, "characters": characters, "steps": steps})

    def memory(self, dataset: Strings) -> Memory:
        return Memory((_CLASSES + 64) * dataset.records, 24 * dataset.records)

    def search(self, dataset: Strings, measure: StringMeasure, context: Context) -> Search:
        return _scan(dataset, measure, Floors.at_threshold(dataset, measure).scores, 0)

    def top_k(
        self, dataset: Strings, measure: StringMeasure, floors: Floors, seeds: int, context: Context
    ) -> BestFirstSearch:
        return BestFirstSearch(_scan(dataset, measure, floors.scores, seeds))


def _scan(strings: Strings, measure: StringMeasure, floors: Array, wanted: int) -> Search:
    """The search for pairs that reach `floors`. Unless `wanted` is 0, a floor rises once that many are found."""
    blocks = strings.blocks if len(strings.blocks) else np.zeros(strings.records, np.uint64)
    probing, indexed = strings.sides()[0]
    order = indexed.start + np.lexsort((strings.sizes[indexed], blocks[indexed]))
    sizes, keys, classes = strings.sizes[order], blocks[order], character_classes(strings, _CLASSES)
    runs = np.flatnonzero((np.diff(sizes, prepend=0) != 0) | (np.diff(keys, prepend=keys[:1]) != 0))
    counts = np.zeros((_CLASSES, len(order) + _LANES), np.uint8)
    count_characters(strings, order, classes, counts.reshape(-1), 1, counts.shape[1])
    partners = _Partners(order.astype(np.uint32), classes, counts, np.append(runs, len(order)), sizes[runs])
    if strings.two_sided:
        records = np.arange(probing.stop)
        stops = np.searchsorted(keys, blocks[probing], "right")
    else:
        records, stops = order, np.arange(len(order))
    firsts = np.searchsorted(keys, blocks[records])
    probes = _Probes(records, np.searchsorted(runs, firsts), stops, floors, wanted)
    scratch = PerThread(
        lambda: _Scratch(
            np.zeros(_CLASSES, np.uint8),
            np.empty(_CLASSES, np.int64),
            np.empty(len(order) + _LANES, np.uint8),
            np.empty(len(runs), np.int64),
            np.empty(len(order), np.uint32),
            np.empty(max(wanted, 1)),
        )
    )

    def candidates(span: tuple[int, int]) -> Iterator[CandidateBatch]:
        state = strings, measure.formula, partners, probes, PATTERN.value, scratch.value
        return resume(functools.partial(_scan_strings, *state, span[1]), *span, len(order))

    return Search(split_by_work(stops - firsts + 1000, _PAIRS_PER_ITEM), candidates)


@helper
def _count_probe(text: Array, classes: Array, scratch: _Scratch) -> tuple[int, int]:
    """Fill `counts` and `used`, and return the number of classes used, and of characters that were left uncounted.

    The sum must fit in a byte, so a long string counts only its rarer characters, and the others are taken as common.
    """
    for character in range(_CLASSES):
        scratch.counts[character] = 0
    for code in text:
        scratch.counts[classes[np.uint16(code)]] += scratch.counts[classes[np.uint16(code)]] < MAX_COUNT
    used = counted = 0
    for character in range(_CLASSES - 1, -1, -1):
        count = min(signed(scratch.counts[character]), MAX_COUNT - counted)
        scratch.counts[character], scratch.used[used] = count, character
        used, counted = used + (count > 0), counted + count
    return used, len(text) - counted


@helper
def _count_common(partners: _Partners, scratch: _Scratch, used: int, start: int, stop: int) -> None:
    """Write `commons` for these places. It may write past `stop`, where the values are right too."""
    for place in range(start, stop, _LANES):
        sums = splat(np.uint8(0), _LANES)
        for character in scratch.used[:used]:
            counts = load(partners.counts, character * partners.counts.shape[1] + place, _LANES)
            sums += minimum(counts, splat(scratch.counts[np.uint64(character)], _LANES))
        store(scratch.commons, place, sums)


@helper
def _select(scratch: _Scratch, start: int, stop: int, low: int, high: int) -> int:
    """Write to `waiting` the places whose `commons` lie from `low` to `high`, and return their number."""
    count, lows, spans = 0, splat(np.uint8(low), _LANES), splat(np.uint8(high - low), _LANES)
    for place in range(start, stop, _LANES):
        inside = ~less_mask(spans, load(scratch.commons, place, _LANES) - lows)
        inside &= ~np.uint64(0) >> np.uint64(max(place + _LANES - stop, 0))
        while inside:
            scratch.waiting[np.uint64(count)] = place + lowest_bit(inside)
            count, inside = count + 1, inside & (inside - np.uint64(1))
    return count


@helper
def _replace_lowest(best: Array, score: float) -> float:
    """Put `score` in place of the lowest of the ascending scores `best`, and return the new lowest."""
    place = 0
    while place + 1 < len(best) and best[place + 1] < score:
        best[place], place = best[place + 1], place + 1
    best[place] = score
    return float(best[0])


@kernel
def _scan_strings(
    strings: Strings,
    formula: Formula,
    partners: _Partners,
    probes: _Probes,
    pattern: Pattern,
    scratch: _Scratch,
    stop: int,
    probe: int,
    out: Pairs,
) -> tuple[int, int, int]:
    """Write the pairs that reach their floor to `out`, as `resume` asks.

    Each sweep over the runs scores the partners whose bound reaches `level`, which then falls, ever faster.
    """
    count = steps = 0
    while probe < stop and count < PAIRS_PER_CALL and steps < STEPS_PER_CALL:
        record, first_run, last = probes.records[probe], probes.first_runs[probe], probes.stops[probe]
        text, floor = strings.characters[span_of(strings, record)], probes.floors[record]
        length, (used, uncounted) = len(text), _count_probe(text, partners.classes, scratch)
        set_pattern(pattern, text)
        stop_run = first_run
        while partners.run_starts[stop_run] < last:
            scratch.levels[stop_run], stop_run = min(length, partners.run_lengths[stop_run]), stop_run + 1
        for place in range(probes.wanted):
            scratch.best[place] = floor
        highest = score_bound(formula, length, length, length, MAX_PREFIX)
        fall = np.inf
        if probes.wanted:
            fall = highest - score_bound(formula, length, length, length - 1, MAX_PREFIX)
        while highest >= floor:
            level, highest, fall = highest - fall, -np.inf, fall * 1.1
            for run in range(first_run, stop_run):
                size, high = partners.run_lengths[run], scratch.levels[run]
                low = high + 1
                while low:
                    bound = score_bound(formula, length, size, low - 1, MAX_PREFIX)
                    if bound < max(level, floor):
                        highest = max(highest, bound)
                        break
                    low -= 1
                if low > high:
                    continue
                start, end = partners.run_starts[run], min(partners.run_starts[run + 1], last)
                scratch.levels[run] = low - 1 if low > uncounted else -1
                if high == min(length, size):
                    _count_common(partners, scratch, used, start, end)
                    steps, high = steps + (used + 1) * (end - start) // _LANES, uncounted + MAX_COUNT
                fewest, most = max(low - uncounted, 0), min(high - uncounted, MAX_COUNT)
                waiting = _select(scratch, start, end, fewest, most)
                for entry in range(waiting):
                    ahead = partners.records[scratch.waiting[min(entry + 4, waiting - 1)]]
                    prefetch(strings.characters, strings.starts[ahead])
                    partner = partners.records[scratch.waiting[entry]]
                    other = strings.characters[span_of(strings, partner)]
                    steps += _STEPS_PER_SCORE
                    if formula.kind == JARO_WINKLER:
                        common = min(scratch.commons[scratch.waiting[entry]] + uncounted, size)
                        if score_bound(formula, length, size, common, common_prefix(text, other)) < floor:
                            continue
                    above, below = score_ratio(formula, pattern, text, other, floor)
                    steps += size * (5 if formula.kind == JARO_WINKLER else 2)
                    if above / below >= floor:
                        out.left[count], out.right[count], count = record, partner, count + 1
                        if probes.wanted:
                            floor = _replace_lowest(scratch.best, above / below)
        clear_pattern(pattern, text)
        probe += 1
    return probe, count, steps
