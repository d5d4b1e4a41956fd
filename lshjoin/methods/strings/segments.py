"""An index of the segments of strings: PassJoin (Li, Deng, Wang and Feng), with keys of up to three segments.

A string that may have `r` edits is cut into `r + k` segments. Go through them in order, and count the edits so far less
the segments so far. That falls by at most 1 at each segment, and only at one without an edit, and it ends at `-k` or
below. Take the `k` segments at which it first reaches -1, -2 and so on. Each is whole in the partner, and there are
exactly as many edits before it as there are other segments, which limits how far it has moved.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lshjoin.data.batch import offsets_of, stable_order
from lshjoin.data.pairs import Pairs
from lshjoin.data.strings import Strings, span_of
from lshjoin.measures.strings import HAMMING, INDEL, OSA, Formula, StringMeasure, most_edits
from lshjoin.methods.base import PAIRS_PER_CALL, STEPS_PER_CALL, CandidateBatch, Memory, Search, resume
from lshjoin.methods.costs import Counts, Estimate, seconds_for, spill
from lshjoin.methods.exact import ExactMethod, ExactProblem, count_search
from lshjoin.methods.plan_selector import PlanCandidate, PlanSelector
from lshjoin.methods.strings.counts import character_classes, count_characters
from lshjoin.options.choices import MAX_CHARACTERS
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, helper, kernel
from lshjoin.runtime.simd import byte_distance, load, prefetch
from lshjoin.runtime.threads import PerThread

_MODEL = "segments"
_MAX_KEPT, _MAX_TABLES = 3, 21
_CLASSES = 32
_STRINGS_PER_LOOKUP = 4  # A look-up costs as much as filtering this many strings does.
_PROBES_PER_ITEM = 4096
_ENTRY_BYTES = 12
_FACTOR, _HALF = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)
POWERS = np.cumprod(np.concatenate(([np.uint64(1)], np.full(MAX_CHARACTERS, _FACTOR))))
# A look-up is a row of a table's first slot, its number of slots, the most that the counts of characters may differ
# by, and the start and the stop of each segment.
_FIRST, _SLOTS, _LIMIT, _SEGMENTS = range(4)
_COLUMNS = _SEGMENTS + 2 * _MAX_KEPT


class _Cuts(NamedTuple):
    """How the indexed strings of each length are cut. Each choice of `kept` segments has its own table."""

    lengths: Array
    edits: Array  # This is the most for any partner.
    kept: Array  # It is 0 where the strings are so few that all are looked at.
    tables: Array


class _Index(NamedTuple):
    """The indexed strings by length, and hash tables that have a slot for each of them."""

    cuts: _Cuts
    strings: Array  # This is the number of strings of each length.
    first_slots: Array  # This is where the tables of each length start.
    starts: Array  # uint32: each slot's first entry
    entries: Array  # uint64: the low half of a key, and then a string's place in `records`
    records: Array  # uint32
    counts: Array  # uint8[records, classes]


class _Probes(NamedTuple):
    records: Array  # int64, by length
    counts: Array
    is_self_join: bool  # These are then the indexed strings, and each looks only for earlier ones.


@dataclass(frozen=True)
class SegmentIndex(ExactMethod[Strings, StringMeasure]):
    """Finds the strings that have `segments` whole segments of another, near the places that they have in it."""

    segments: int

    strategy = "index of segments"

    @classmethod
    def estimate(cls, problem: ExactProblem[Strings, StringMeasure], selector: PlanSelector) -> PlanCandidate:
        dataset, measure, sample = problem.dataset, problem.measure, problem.sample
        start: Counts = {"records": dataset.records, "characters": int(dataset.sizes.sum())}

        def trial() -> Iterator[Estimate]:
            earlier = None
            for method in map(cls, range(1, _MAX_KEPT + 1)):
                cuts = method._cuts(dataset, measure)
                if earlier is not None and (cuts.kept == earlier.kept).all():
                    return
                work, earlier = _fixed_work(dataset, measure, cuts), cuts
                first = Estimate(method, _MODEL, start | work)
                if first.seconds >= (limit := selector.seconds_to_beat):
                    yield Estimate(method, _MODEL, first.counts, complete=False)
                    return
                search = _search(sample.dataset, measure, cuts, _indexes_right(dataset))
                per_step = {"steps": 1.0, "far_steps": spill(_CLASSES * dataset.records)}
                estimate = count_search(limit, first, search, sample.dataset, sample.pair_scale, per_step)
                yield estimate
                # Longer keys make fewer collisions, which is no gain once the look-ups are most of the time.
                if estimate.complete and estimate.seconds < 2 * first.seconds and not selector.thorough:
                    return

        return PlanCandidate(seconds_for(_MODEL, start), trial)

    def memory(self, dataset: Strings) -> Memory:
        # A string has fewer tables than characters as a rule, since it would otherwise pair with most others.
        tables = max(_MAX_TABLES * dataset.records * (self.segments > 1), int(dataset.sizes.sum()) // 2)
        return Memory(_ENTRY_BYTES * tables + 64 * dataset.records, 16 * dataset.records)

    def memory_under(self, dataset: Strings, measure: StringMeasure) -> Memory:
        cuts = self._cuts(dataset, measure)
        keys = _length_counts(dataset)[1][cuts.lengths] * cuts.tables
        # The keys of one length are listed before they are filed.
        held = _ENTRY_BYTES * keys.sum() + 8 * keys.max(initial=0) + 64 * dataset.records
        return Memory(int(held), 16 * dataset.records)

    def search(self, dataset: Strings, measure: StringMeasure, context: Context) -> Search:
        return _search(dataset, measure, self._cuts(dataset, measure), _indexes_right(dataset))

    def _cuts(self, strings: Strings, measure: StringMeasure) -> _Cuts:
        probing, indexed = _length_counts(strings)
        lengths = np.flatnonzero(indexed)
        edits = np.zeros(len(lengths), np.int64)
        find_most_edits(measure.formula, float(measure.threshold), lengths, np.flatnonzero(probing), edits)
        kept, tables = np.zeros_like(edits), np.ones_like(edits)
        for count in range(1, self.segments + 1):
            choices = np.array([math.comb(most + count, count) for most in edits.tolist()], np.int64)
            lookups = choices if measure.computes == HAMMING else choices * (edits + 2) / 2
            pays = (indexed[lengths] > _STRINGS_PER_LOOKUP * lookups) & (lengths >= edits + count)
            pays &= (count == 1) | (choices <= _MAX_TABLES)
            kept[pays], tables[pays] = count, choices[pays]
        return _Cuts(lengths, edits, kept, tables)


def _indexes_right(strings: Strings) -> bool:
    """Whether the right side is indexed. The larger side is, since a string has more look-ups than keys."""
    return 2 * strings.right_start <= strings.records


def _length_counts(strings: Strings) -> list[Array]:
    """The number of strings of each length, on the probing side and on the indexed side."""
    return [np.bincount(strings.sizes[side]) for side in strings.sides()[0 if _indexes_right(strings) else 1]]


def _fixed_work(strings: Strings, measure: StringMeasure, cuts: _Cuts) -> Counts:
    """The keys and the look-ups of a search, which do not depend on the characters."""
    probing, indexed = _length_counts(strings)
    sizes, no_room = indexed[cuts.lengths], np.empty((0, _COLUMNS), np.int64)
    rule = measure.formula, float(measure.threshold), not strings.two_sided
    lookups = sum(
        int(probing[length]) * _list_lookups(*rule, cuts, sizes, sizes, length, no_room)
        for length in np.flatnonzero(probing).tolist()
    )
    keys = int((sizes * cuts.tables).sum())
    far = spill(_ENTRY_BYTES * (sizes * cuts.tables).max(initial=0))
    return {"keys": keys, "far_keys": keys * far, "lookups": lookups, "far_lookups": lookups * far}


def _search(strings: Strings, measure: StringMeasure, cuts: _Cuts, indexes_right: bool) -> Search:
    """The search by these `cuts`, which may have been made for more strings than these."""
    classes = character_classes(strings, _CLASSES)

    def by_length(side: slice) -> _Probes:
        records = side.start + stable_order(strings.sizes[side])
        counts = np.zeros((len(records), _CLASSES), np.uint8)
        count_characters(strings, records, classes, counts.reshape(-1), _CLASSES, 1)
        return _Probes(records, counts, not strings.two_sided)

    probing_side, indexed_side = strings.sides()[0 if indexes_right else 1]
    indexed = by_length(indexed_side)
    probes = by_length(probing_side) if strings.two_sided else indexed
    index = _build(strings, measure.formula, cuts, indexed)
    lengths, most_kept = strings.sizes[probes.records], int(cuts.kept.max(initial=0))
    rule = measure.formula, float(measure.threshold), probes.is_self_join
    edges = {*np.flatnonzero(np.diff(lengths, prepend=0)).tolist(), *range(0, len(lengths), _PROBES_PER_ITEM)}
    scratch = PerThread(
        lambda: (np.zeros(MAX_CHARACTERS + 1, np.uint64), np.zeros(len(index.records), np.bool_))
    )

    def candidates(span: tuple[int, int]) -> Iterator[CandidateBatch]:
        listing = functools.partial(
            _list_lookups, *rule, cuts, index.strings, index.first_slots, int(lengths[span[0]])
        )
        lookups = np.empty((listing(np.empty((0, _COLUMNS), np.int64)), _COLUMNS), np.int64)
        listing(lookups)
        found = np.empty((len(lookups), 3), np.uint64)
        hashes, is_listed = scratch.value
        state = strings, index, probes, lookups, most_kept, POWERS, hashes, is_listed, found
        return resume(functools.partial(_probe, *state, span[1]), *span, len(index.records))

    return Search(list(itertools.pairwise(sorted({*edges, len(lengths)}))), candidates)


def _build(strings: Strings, formula: Formula, cuts: _Cuts, indexed: _Probes) -> _Index:
    edges = np.searchsorted(strings.sizes[indexed.records], np.append(cuts.lengths, MAX_CHARACTERS + 1))
    sizes = np.diff(edges)
    slots = offsets_of(sizes * cuts.tables)
    starts, entries = np.zeros(slots[-1] + 2, np.uint32), np.empty(slots[-1], np.uint64)
    records = indexed.records.astype(np.uint32)
    index = _Index(cuts, sizes, slots[:-1], starts, entries, records, indexed.counts)
    hashes, most_kept = np.zeros(MAX_CHARACTERS + 1, np.uint64), int(cuts.kept.max(initial=0))
    for place in np.flatnonzero(sizes).tolist():
        rows = np.empty((cuts.tables[place], _COLUMNS), np.int64)
        keys = np.empty((len(rows), sizes[place]), np.uint64)
        first = int(edges[place])
        _file_strings(strings, formula, index, place, first, most_kept, POWERS, rows, hashes, keys)
    return index


@kernel
def find_most_edits(formula: Formula, floor: float, lengths: Array, others: Array, edits: Array) -> None:
    """Write to `edits` the most edits that each of `lengths` may have with a partner of any length in `others`."""
    for place in range(len(lengths)):
        for other in others:
            most = most_edits(formula, lengths[place], other, floor)
            if abs(other - lengths[place]) <= most:
                edits[place] = max(edits[place], most)


@helper
def _set_segments(
    formula: Formula,
    cuts: _Cuts,
    place: int,
    gaps: tuple[int, int, int],
    shifts: tuple[int, int, int],
    row: Array,
) -> int:
    """Write the spans of the kept segments to `row`, and return the number of their table among those of the length.

    `gaps` are the numbers of other segments before each, and `shifts` say how much further each has moved.
    """
    length, count = cuts.lengths[place], cuts.edits[place] + cuts.kept[place]
    segment, shift, table = -1, 0, 0
    for kept in range(_MAX_KEPT):
        start = stop = 0
        if kept < cuts.kept[place]:
            segment, shift = segment + 1 + gaps[kept], shift + shifts[kept]
            start, stop = length * segment // count + shift, length * (segment + 1) // count + shift
            # A swap across a boundary counts against the later segment, so the earlier leaves its last character out.
            stop -= formula.kind == OSA and segment < count - 1
            binomials = segment, segment * (segment - 1) // 2, segment * (segment - 1) * (segment - 2) // 6
            table += binomials[kept]
        row[_SEGMENTS + 2 * kept], row[_SEGMENTS + 2 * kept + 1] = start, stop
    return table


@kernel
def _list_lookups(
    formula: Formula,
    floor: float,
    is_self_join: bool,
    cuts: _Cuts,
    strings: Array,
    first_slots: Array,
    length: int,
    lookups: Array,
) -> int:
    """Count the look-ups for a string of this `length`, and write as many as `lookups` has room for."""
    count, step = 0, 2 if formula.kind == INDEL else 1
    moves = int(formula.kind != HAMMING)  # Substitutions alone leave every segment in its place.
    for place in range(len(cuts.lengths)):
        growth, kept = length - cuts.lengths[place], cuts.kept[place]
        most = most_edits(formula, length, cuts.lengths[place], floor)
        if abs(growth) > most or strings[place] == 0 or (is_self_join and growth < 0):
            continue
        for first in range(1 + most * (kept > 0)):
            for second in range(1 + (most - first) * (kept > 1)):
                for third in range(1 + (most - first - second) * (kept > 2)):
                    spare = most - first - second - third
                    for one in range(-first * moves, first * moves + 1, step):
                        for two in range(-second * moves, second * moves + 1, step):
                            for three in range(-third * moves, third * moves + 1, step):
                                if abs(growth - one - two - three) > spare:
                                    continue
                                if count < len(lookups):
                                    row, gaps = lookups[count], (first, second, third)
                                    table = _set_segments(formula, cuts, place, gaps, (one, two, three), row)
                                    row[_FIRST] = first_slots[place] + table * strings[place]
                                    row[_SLOTS] = strings[place]
                                    row[_LIMIT] = most if formula.kind == INDEL else 2 * most - abs(growth)
                                    # A segment that would lie outside the string finds nothing that matters.
                                    for column in range(_SEGMENTS, _COLUMNS):
                                        row[column] = min(max(row[column], 0), length)
                                count += 1
    return count


@helper
def hash_prefixes(strings: Strings, record: int, hashes: Array) -> np.uint64:
    """Write the polynomial hash of each prefix of a string, and return the key of its block."""
    state, place = np.uint64(0), np.uint64(0)
    for code in strings.characters[span_of(strings, record)]:
        state, place = state * _FACTOR + np.uint64(code), place + np.uint64(1)
        hashes[place] = state
    return np.uint64(strings.blocks[record] if len(strings.blocks) else np.uint64(0))


@helper
def _key(row: Array, segments: int, hashes: Array, powers: Array, key: np.uint64) -> np.uint64:
    """Add the segments of a look-up to `key`."""
    for column in range(np.uint64(_SEGMENTS), np.uint64(_SEGMENTS + 2 * segments), np.uint64(2)):
        start, stop = np.uint64(row[column]), np.uint64(row[column + np.uint64(1)])
        key = (key + hashes[stop] - hashes[start] * powers[stop - start]) * np.uint64(0xBF58476D1CE4E5B9)
        key ^= key >> _HALF
    return key


@helper
def _slot(row: Array, key: np.uint64) -> np.uint64:
    return np.uint64(row[_FIRST]) + ((key >> _HALF) * np.uint64(row[_SLOTS]) >> _HALF)


@kernel
def _file_strings(
    strings: Strings,
    formula: Formula,
    index: _Index,
    place: int,
    first: int,
    segments: int,
    powers: Array,
    rows: Array,
    hashes: Array,
    keys: Array,
) -> None:
    """Fill the tables of the length at `place`, whose strings start at `first`. The last three are scratch space."""
    cuts, size, starts = index.cuts, index.strings[place], index.starts
    edits, kept = cuts.edits[place], cuts.kept[place]
    row = 0
    for one in range(1 + edits * (kept > 0)):
        for two in range(1 + (edits - one) * (kept > 1)):
            for three in range(1 + (edits - one - two) * (kept > 2)):
                table = _set_segments(formula, cuts, place, (one, two, three), (0, 0, 0), rows[row])
                rows[row, _FIRST], rows[row, _SLOTS] = index.first_slots[place] + table * size, size
                row += 1
    for member in range(size):
        block = hash_prefixes(strings, index.records[first + member], hashes)
        for row in range(len(rows)):
            keys[row, member] = _key(rows[row], segments, hashes, powers, block)
    for row in range(len(rows)):
        # A counting sort, from the back. Each table has as many entries as slots, so it starts at its first slot.
        for key in keys[row]:
            starts[_slot(rows[row], key)] += 1
        end = rows[row, _FIRST]
        for slot in range(end, end + size):
            end += starts[slot]
            starts[slot] = end
        for member in range(size - 1, -1, -1):
            at = _slot(rows[row], keys[row, member])
            starts[at] -= 1
            index.entries[starts[at]] = keys[row, member] << _HALF | np.uint64(first + member)
    starts[-2] = len(index.entries)


@kernel
def _probe(
    strings: Strings,
    index: _Index,
    probes: _Probes,
    lookups: Array,
    segments: int,
    powers: Array,
    hashes: Array,
    is_listed: Array,
    found: Array,
    stop: int,
    probe: int,
    out: Pairs,
) -> tuple[int, int, int]:
    """Write the candidates to `out`, as `resume` asks. Three passes over the look-ups let their loads overlap."""
    count = steps = work = 0
    while probe < stop and count < PAIRS_PER_CALL and steps + work < STEPS_PER_CALL:
        record, first = probes.records[probe], count
        block = hash_prefixes(strings, record, hashes)
        counts = load(probes.counts, probe * _CLASSES, _CLASSES)
        last = np.uint32(probe if probes.is_self_join else len(index.records))
        for row in range(np.uint64(len(lookups))):
            found[row, 0] = key = _key(lookups[row], segments, hashes, powers, block)
            found[row, 1] = slot = _slot(lookups[row], key)
            prefetch(index.starts, slot)
        for row in range(np.uint64(len(lookups))):
            found[row, 2] = index.starts[found[row, 1] + np.uint64(1)]
            found[row, 1] = index.starts[found[row, 1]]
            prefetch(index.entries, found[row, 1])
        for row in range(np.uint64(len(lookups))):
            wanted, limit = np.uint32(found[row, 0]), lookups[row, _LIMIT]
            for at in range(found[row, 1], found[row, 2]):
                other = np.uint32(index.entries[at])
                if other >= last:
                    break
                if np.uint32(index.entries[at] >> _HALF) == wanted:
                    steps += 1
                    other_counts = load(index.counts, np.int64(other) * _CLASSES, _CLASSES)
                    if byte_distance(counts, other_counts) <= limit and not is_listed[other]:
                        out.right[np.uint64(count)], is_listed[other], count = other, True, count + 1
        for pair in range(np.uint64(first), np.uint64(count)):
            is_listed[out.right[pair]] = False
            out.left[pair], out.right[pair] = record, index.records[out.right[pair]]
        probe, work = probe + 1, work + len(lookups)
    return probe, count, steps
