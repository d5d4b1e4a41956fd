"""A count filter for long strings, which may have hundreds of edits.

Each string is cut into *grams*, which are pieces of one short length. An edit spoils at most one of them, so all but
`r` are whole in a partner with `r` edits, and near their own places. Each string looks up the gram at every one of its
places, and counts how many grams of each other string it has met.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lshjoin.data.pairs import Pairs
from lshjoin.data.strings import Strings
from lshjoin.measures.strings import OSA, Formula, StringMeasure, most_edits
from lshjoin.methods.base import PAIRS_PER_CALL, STEPS_PER_CALL, CandidateBatch, Memory, Search, resume
from lshjoin.methods.costs import Counts, Estimate, seconds_for, spill
from lshjoin.methods.exact import ExactMethod, ExactProblem, count_search
from lshjoin.methods.plan_selector import PlanCandidate, PlanSelector
from lshjoin.methods.strings.segments import POWERS, find_most_edits, hash_prefixes
from lshjoin.options.choices import MAX_CHARACTERS
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, helper, kernel, signed
from lshjoin.runtime.simd import prefetch
from lshjoin.runtime.threads import PerThread, split_by_work

_MODEL = "grams"
_MAX_GRAM = 12  # Longer grams would hardly be rarer.
_GRAMS_PER_EDIT = 1.2  # A string has at least so many, and the excess is what a partner must have whole.
_LONG = 100  # From this mean length on, the other methods' trials are slow unless they have this one's time to beat.
_CHARACTERS_PER_CALL = 1 << 20
_MAX_SAMPLE_SLOTS = 1 << 22
_AHEAD = 16
_ZERO, _ONE, _HALF, _ALL = np.uint64(0), np.uint64(1), np.uint64(32), np.uint64(2**64 - 1)


class _Index(NamedTuple):
    """The indexed strings by length, and a hash table of their grams."""

    records: Array  # int64
    sizes: Array
    widths: Array  # This is the gram length for each length of string. If it is 0, there is one empty gram.
    starts: Array  # uint32: each slot's first entry
    owners: Array  # uint32: each entry's string, as a place in `records`. They ascend within a slot.
    places: Array  # uint16: where the entry's gram starts in its string


class _Reach(NamedTuple):
    """What the strings of one length seek."""

    first: int  # Their partners are the indexed strings from this one on.
    needs: Array  # int16: how many grams of each partner must be met
    widths: Array  # These are the gram lengths of the partners.
    before: int  # A gram may start so much earlier in the partner,
    after: int  # or so much later.
    zone_bits: int  # A place in a partner, less these low bits, is its zone, of which there are at most 64.


class _Scratch(NamedTuple):
    hashes: Array  # uint64
    lacking: Array  # int16: the `needs` less the grams that were met
    slots: Array  # uint32: the distinct slots of a string's grams
    zones: Array  # uint64: for each of those, a bit for every zone in which a partner's gram counts
    known: (
        Array  # uint16: a hash table of 1 more than each place in `slots`, which is zero between two strings
    )


@dataclass(frozen=True)
class GramIndex(ExactMethod[Strings, StringMeasure]):
    """Finds the strings that have enough grams of another. A string has about `grams`, which sets the memory."""

    grams: int

    strategy = "count of common grams"

    @classmethod
    def estimate(cls, problem: ExactProblem[Strings, StringMeasure], selector: PlanSelector) -> PlanCandidate:
        dataset, measure = problem.dataset, problem.measure
        characters = int(dataset.sizes.sum())
        start: Counts = {"records": dataset.records, "characters": characters}

        def trial() -> Iterator[Estimate]:
            widths, sample = _widths(dataset, measure), problem.sample
            probing, indexed = dataset.sides()[0]
            grams = int(_gram_counts(dataset.sizes[indexed], widths).sum())
            lookups = int(dataset.sizes[probing].sum())
            work = {"grams": grams, "lookups": lookups, "far_lookups": (grams + lookups) * spill(10 * grams)}
            first = Estimate(cls(-(-grams // max(dataset.records, 1))), _MODEL, start | work)
            # In a table of the sample's own size, chance collisions would be scaled up as if they were pairs.
            search = _search(sample.dataset, measure, widths, min(grams, _MAX_SAMPLE_SLOTS))
            limit = selector.seconds_to_beat
            yield count_search(limit, first, search, sample.dataset, sample.pair_scale, {"steps": 1})

        is_long = characters >= _LONG * dataset.records
        return PlanCandidate(0.0 if is_long else seconds_for(_MODEL, start | {"lookups": characters}), trial)

    def memory(self, dataset: Strings) -> Memory:
        return Memory((10 * self.grams + 48) * dataset.records, 24 * dataset.records)

    def search(self, dataset: Strings, measure: StringMeasure, context: Context) -> Search:
        return _search(dataset, measure, _widths(dataset, measure), 0)


def _widths(strings: Strings, measure: StringMeasure) -> Array:
    """For each length of the indexed strings, the longest grams of which the edits cannot spoil all."""
    probing, lengths = (np.flatnonzero(np.bincount(strings.sizes[side])) for side in strings.sides()[0])
    edits, widths = np.zeros(len(lengths), np.int64), np.zeros(MAX_CHARACTERS + 1, np.int64)
    find_most_edits(measure.formula, float(measure.threshold), lengths, probing, edits)
    widths[lengths] = np.minimum(lengths // (_GRAMS_PER_EDIT * edits + 1), _MAX_GRAM)
    return widths


def _gram_counts(sizes: Array, widths: Array) -> Array:
    return np.where(widths[sizes] > 0, sizes // np.maximum(widths[sizes], 1), 1)


def _search(strings: Strings, measure: StringMeasure, widths: Array, least_slots: int) -> Search:
    """The search by these `widths`, which may have been chosen for more strings than these."""
    formula, floor = measure.formula, float(measure.threshold)
    probes, records = (
        side.start + np.argsort(strings.sizes[side], kind="stable") for side in strings.sides()[0]
    )
    index = _build(strings, formula, records, widths, least_slots)
    lengths, (sizes, counts) = strings.sizes[probes], np.unique(index.sizes, return_counts=True)
    edges = {start for start, _ in split_by_work(lengths, _CHARACTERS_PER_CALL // 4)}
    edges |= {*np.flatnonzero(np.diff(lengths, prepend=0)).tolist(), len(lengths)}
    scratch = PerThread(
        lambda: _Scratch(
            np.zeros(MAX_CHARACTERS + 1, np.uint64),
            np.empty(len(records), np.int16),
            np.empty(MAX_CHARACTERS + 1, np.uint32),
            np.empty(MAX_CHARACTERS + 1, np.uint64),
            np.zeros(1 << 16, np.uint16),
        )
    )

    def candidates(span: tuple[int, int]) -> Iterator[CandidateBatch]:
        needs, length = np.empty(len(sizes), np.int16), int(lengths[span[0]])
        first, stop, before, after = _find_reach(
            formula, floor, sizes, widths, length, strings.two_sided, needs
        )
        near = slice(first, stop)
        reach = _Reach(
            int(counts[:first].sum()),
            np.repeat(needs[near], counts[near]),
            np.unique(widths[sizes[near]]),
            before,
            after,
            (int(sizes[near].max(initial=0)) >> 6).bit_length(),
        )
        state = strings, formula, index, probes, reach, POWERS, scratch.value
        return resume(functools.partial(_probe, *state, span[1]), *span, len(reach.needs))

    return Search(list(itertools.pairwise(sorted(edges))), candidates)


def _build(strings: Strings, formula: Formula, records: Array, widths: Array, least_slots: int) -> _Index:
    """Sort the grams of these strings into their slots, by counting."""
    sizes = strings.sizes[records]
    grams = int(_gram_counts(sizes, widths).sum())
    starts = np.zeros(max(grams, least_slots, 1) + 1, np.uint32)
    index = _Index(records, sizes, widths, starts, np.empty(grams, np.uint32), np.empty(grams, np.uint16))
    scratch = np.zeros(MAX_CHARACTERS + 1, np.uint64), np.empty(MAX_CHARACTERS + 1, np.uint32)
    spans = split_by_work(sizes, _CHARACTERS_PER_CALL)
    for span in spans:
        _file_grams(strings, formula, index, POWERS, *scratch, False, *span)
    np.cumsum(starts, out=starts)
    for span in reversed(spans):
        _file_grams(strings, formula, index, POWERS, *scratch, True, *span)
    return index


@helper
def _slot(
    formula: Formula, index: _Index, hashes: Array, powers: Array, block: np.uint64, place: int, width: int
) -> np.uint64:
    """The slot of the gram at this place of the string that has these `hashes`."""
    # A swap across a boundary counts against the later gram, so the earlier leaves its last character out.
    read = np.uint64(max(width - (formula.kind == OSA), 0))
    key = hashes[np.uint64(place) + read] - hashes[np.uint64(place)] * powers[read] + block + np.uint64(width)
    key = (key ^ key >> _HALF) * np.uint64(0xBF58476D1CE4E5B9)
    return np.uint64((key >> _HALF) * np.uint64(len(index.starts) - 1) >> _HALF)


@kernel
def _file_grams(
    strings: Strings,
    formula: Formula,
    index: _Index,
    powers: Array,
    hashes: Array,
    slots: Array,
    writes: bool,
    start: int,
    stop: int,
) -> None:
    """Count the grams of these strings in `starts`. If it `writes`, it fills the slots from their ends instead."""
    for owner in range(stop - 1, start - 1, -1):
        block, width = hash_prefixes(strings, index.records[owner], hashes), index.widths[index.sizes[owner]]
        grams = index.sizes[owner] // width if width else 1
        for gram in range(grams):
            slots[gram] = _slot(formula, index, hashes, powers, block, gram * width, width)
            prefetch(index.starts, slots[gram])
        for gram in range(grams):
            if writes:
                index.starts[slots[gram]] -= 1
                entry = index.starts[slots[gram]]
                index.owners[entry], index.places[entry] = owner, gram * width
            else:
                index.starts[slots[gram]] += 1


@kernel
def _find_reach(
    formula: Formula, floor: float, sizes: Array, widths: Array, length: int, two_sided: bool, needs: Array
) -> tuple[int, int, int, int]:
    """Write what a string of this `length` `needs` of a partner with each of these `sizes`, or -1 if it has none.

    It returns the span of the sizes that partners can have, `before` and `after`. In a self-join, none is longer.
    """
    first, stop, before, after = len(needs), 0, 0, 0
    for place in range(len(needs)):
        size, needs[place] = sizes[place], -1
        most, growth, width = most_edits(formula, length, size, floor), length - size, widths[size]
        if abs(growth) <= most and (two_sided or growth >= 0):
            needs[place] = size // width - most if width else 1
            # The edits must move a gram to its new place, and then make up the rest of the growth.
            before, after = max(before, (most + growth) // 2), max(after, (most - growth) // 2)
            first, stop = min(first, place), place + 1
    return min(first, stop), stop, before, after


@helper
def _list_slots(
    formula: Formula,
    index: _Index,
    reach: _Reach,
    powers: Array,
    scratch: _Scratch,
    block: np.uint64,
    length: int,
    width: int,
) -> int:
    """Write the `slots` and `zones` of a string's grams, and return their number.

    Each slot is listed once, so that a string which repeats itself does not read a long list again and again.
    """
    count, mask = 0, np.uint64(len(scratch.known) - 1)
    for place in range(length - width + 1 + (formula.kind == OSA) if width else 1):
        slot = _slot(formula, index, scratch.hashes, powers, block, place, width)
        at = slot & mask
        while scratch.known[at] and scratch.slots[np.uint64(scratch.known[at] - 1)] != slot:
            at = (at + _ONE) & mask
        if scratch.known[at] == 0:
            scratch.slots[np.uint64(count)], scratch.zones[np.uint64(count)] = slot, _ZERO
            scratch.known[at] = count = count + 1
        low = min(max(place - reach.before, 0) >> reach.zone_bits, 63)
        high = min((place + reach.after) >> reach.zone_bits, 63)
        scratch.zones[np.uint64(scratch.known[at] - 1)] |= _ALL << np.uint64(low) & _ALL >> np.uint64(
            63 - high
        )
    for listed in scratch.slots[:count]:
        at = np.uint64(listed) & mask
        while scratch.known[at]:
            scratch.known[at], at = 0, (at + _ONE) & mask
    return count


@kernel
def _probe(
    strings: Strings,
    formula: Formula,
    index: _Index,
    probes: Array,
    reach: _Reach,
    powers: Array,
    scratch: _Scratch,
    stop: int,
    probe: int,
    out: Pairs,
) -> tuple[int, int, int]:
    """Write the candidates to `out`, as `resume` asks. In a self-join, the `probes` are the indexed strings."""
    count = steps = work = 0
    first, lacking, zone_bits = reach.first, scratch.lacking, np.uint16(reach.zone_bits)
    while probe < stop and count < PAIRS_PER_CALL and steps + work < STEPS_PER_CALL:
        record, partners = probes[probe], len(reach.needs)
        if strings.right_start < 0:
            partners = min(partners, probe - first)
        for partner in range(np.uint64(max(partners, 0))):
            lacking[partner] = reach.needs[partner]
        block, length = hash_prefixes(strings, record, scratch.hashes), strings.sizes[record]
        for width in reach.widths:
            slots = _list_slots(formula, index, reach, powers, scratch, block, length, width)
            for listed in range(slots):
                prefetch(index.starts, scratch.slots[np.uint64(min(listed + 2 * _AHEAD, slots - 1))])
                ahead = index.starts[scratch.slots[np.uint64(min(listed + _AHEAD, slots - 1))]]
                prefetch(index.owners, ahead)
                prefetch(index.places, ahead)
                slot, zones = np.uint64(scratch.slots[np.uint64(listed)]), scratch.zones[np.uint64(listed)]
                for entry in range(np.uint64(index.starts[slot]), np.uint64(index.starts[slot + _ONE])):
                    partner, steps = signed(index.owners[entry]) - first, steps + 1
                    if partner >= partners:
                        break
                    if partner >= 0:
                        met = np.int16(zones >> np.uint64(index.places[entry] >> zone_bits) & _ONE)
                        # A slot may be read again for another width. The count stops at -1, and so cannot wrap.
                        left = lacking[np.uint64(partner)]
                        lacking[np.uint64(partner)] = max(left - met, -1)
                        if (left == 1) & (met == 1):
                            out.left[count], out.right[count] = record, index.records[first + partner]
                            count += 1
            work += length
        probe, steps = probe + 1, steps + (max(partners, 0) >> 5)
    return probe, count, steps
