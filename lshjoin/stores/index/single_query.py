"""One set against a segment, in one kernel call. The engine's steps would take far longer than the search itself.

It reads the same lists or bands as `access.py` does for many queries, and checks each page in the same way.
"""

from typing import NamedTuple

import numpy as np

from lshjoin.measures.abilities import as_hashed
from lshjoin.measures.base import Ratio
from lshjoin.measures.overlap import SetMeasure, marked_overlap
from lshjoin.methods.hashing.buckets import band_masks, index_keys
from lshjoin.methods.hashing.lsh import Lsh
from lshjoin.methods.hashing.sketch_filter import HEAD_WORDS, FilterLimits
from lshjoin.methods.tokens.positional_index import most_before, probe_levels
from lshjoin.runtime.jit import Array, helper, kernel, read_only, signed
from lshjoin.runtime.simd import popcount, prefetch
from lshjoin.runtime.threads import PerThread
from lshjoin.sketches.base import SketchInput
from lshjoin.sketches.packed import pack
from lshjoin.stage_files.header import altered
from lshjoin.stores.index.pages import Checks, Extent, is_whole
from lshjoin.stores.index.segment import AnySegment

# These limit a query and its threshold, so that no product overflows.
MAX_TOKENS, MAX_DENOMINATOR = 1 << 20, 1 << 29
_STEPS = 1024  # The share of a query that comes before a token is rounded down to a multiple of 1 / _STEPS.
# These are the stored arrays in the order of `_Stored`, each with its type.
_ARRAYS = {
    "keys": "u8", "keys.starts": "u4", "keys.entries": "u8", "offsets": "i8", "tokens": "u4", "groups": "i8",
    "members": "u4", "lists.starts": "i8", "lists.levels": "u1", "lists.records": "u4", "lists.bitmaps": "u8",
    "bands.starts": "u4", "bands.entries": "u8", "bands.bits": "u8",
}  # fmt: skip
(
    _KEYS, _KEY_STARTS, _KEY_ENTRIES, _OFFSETS, _TOKENS, _GROUPS, _MEMBERS, _LIST_STARTS, _LEVELS, _RECORDS, _BITMAPS,
    _BAND_STARTS, _BAND_ENTRIES, _BITS,
) = range(len(_ARRAYS))  # fmt: skip
_NO_BANDS = np.empty(0, np.uint32), np.empty(0, np.uint64)
_NO_WEIGHTS = np.empty(0, np.float32)


class _Stored(NamedTuple):
    """A segment's arrays, flat and unchecked. Those of the access path that it lacks are empty."""

    keys: Array
    key_starts: Array
    key_entries: Array
    offsets: Array
    tokens: Array
    groups: Array
    members: Array
    list_starts: Array
    levels: Array
    records: Array
    bitmaps: Array
    band_starts: Array
    band_entries: Array
    bits: Array
    extents: Array  # int64: the `Extent` of each of the above
    removed: Array  # uint32: the ascending offsets of the removed records
    first: int


class _Rule(NamedTuple):
    """What a partner must satisfy."""

    ratio: Ratio
    above: int  # The threshold is `above / below`.
    below: int
    levels: Array  # int64: the `probe_levels` at each step
    differing: float  # Only so many tokens, for each of the query's, can be in one record alone.
    head_limit: int  # The sketches may differ in so many of their first bits,
    whole_limit: int  # and in so many of all.


class _Scratch(NamedTuple):
    """One thread's space. `marks` and `seen` are zero before and after each call."""

    ranks: Array  # uint32, for each token of the query that the segment has
    marks: Array  # uint8, by rank
    seen: Array  # uint8, by distinct record
    candidates: Array  # uint32
    numbers: Array  # int64, for each partner
    scores: Array  # float64, for each partner


class SetLookup:
    """Finds the partners of one set in a segment of sets that has lists or LSH bands. Any thread may use it."""

    def __init__(self, segment: AnySegment, indexed: SetMeasure, measure: SetMeasure) -> None:
        """The segment was built for the measure `indexed`. The queries' `measure` may have a stricter threshold."""
        pages, method, self._name = segment.pages, segment.access.method, segment.pages.name
        arrays = [
            pages.unchecked.get(name, read_only(np.empty(0, kind))).reshape(-1)
            for name, kind in _ARRAYS.items()
        ]
        if [array.dtype for array in arrays] != list(_ARRAYS.values()):
            raise altered(self._name)
        extents = np.array([pages.extent(name) if name in pages.unchecked else (0, 0, 0) for name in _ARRAYS])
        removed = np.sort(np.concatenate([np.empty(0, np.uint32), *segment.numbering.removed_runs]))
        self._stored = _Stored._make([*arrays, extents, removed, segment.first])
        self._method, limits = method if isinstance(method, Lsh) else None, FilterLimits(0, 0, 0.0)
        if self._method:
            self._family = as_hashed(indexed).hash_family(self._method.hashes, self._method.seed)
            sketches = pack(np.zeros((0, self._method.hashes), np.uint16), self._method.hash_bits)
            self._bands = band_masks(sketches, self._method.banding.members(self._method.seed))
            limits = self._method.limits(as_hashed(indexed))
        self._rule = _Rule(
            measure.ratio,
            measure.threshold.numerator,
            measure.threshold.denominator,
            probe_levels(measure, most_before(indexed), np.arange(_STEPS) / _STEPS),
            float(measure.max_differing_tokens(np.ones(1))[0]),
            limits.head,
            limits.whole,
        )
        tokens, distinct, rows = segment.vocabulary_size, segment.distinct, segment.numbering.rows
        self._space = PerThread(
            lambda: (
                pages.checks(),
                _Scratch(
                    np.empty(min(tokens, MAX_TOKENS), np.uint32),
                    np.zeros(tokens, np.uint8),
                    np.zeros(distinct, np.uint8),
                    np.empty(distinct, np.uint32),
                    np.empty(rows, np.int64),
                    np.empty(rows),
                ),
            )
        )

    def partners(self, keys: Array) -> tuple[Array, Array] | None:
        """The numbers and the scores of the partners of the set with these distinct keys, or None if it has none."""
        checks, scratch = self._space.value
        band_keys, bits = self._hashed(keys, self._method) if self._method else _NO_BANDS
        count = _look_up(self._stored, checks, self._rule, keys, band_keys, bits, scratch)
        if count < 0:
            raise altered(self._name)
        return (scratch.numbers[:count].copy(), scratch.scores[:count].copy()) if count else None

    def _hashed(self, keys: Array, method: Lsh) -> tuple[Array, Array]:
        """The band keys and the sketch bits of the set with these keys."""
        ends = np.array((0, len(keys)))
        record = SketchInput(ends[:1], ends[1:], np.arange(len(keys), dtype=np.uint32), _NO_WEIGHTS, keys)
        words, _, bits = pack(self._family.sketch(record), method.hash_bits)
        return index_keys(self._bands._replace(words=words))[:, 0], bits[0]


@helper
def _can_read(stored: _Stored, checks: Checks, array: int, start: int, stop: int) -> bool:
    extent: Extent = stored.extents[array, 0], stored.extents[array, 1], stored.extents[array, 2]
    return is_whole(checks, extent, signed(start), signed(stop))


@helper
def _span(
    stored: _Stored, checks: Checks, ends: Array, array: int, item: int, target: int
) -> tuple[int, int]:
    """Read an item's span of the array numbered `target`, or return -1, -1 if the file is damaged.

    `ends` holds the offsets of the spans, and is the array numbered `array`.
    """
    if _can_read(stored, checks, array, item, item + 2):
        start, stop = signed(ends[item]), signed(ends[item + 1])
        if _can_read(stored, checks, target, start, stop):
            return start, stop
    return -1, -1


@helper
def _bucket(starts: Array, key: np.uint64) -> int:
    """The bucket of a 32-bit key in a table, as `key_table.look_up` finds it."""
    return signed(key * np.uint64(len(starts) - 1) >> np.uint64(32))


@helper
def _rank(stored: _Stored, checks: Checks, keys: Array, ranks: Array) -> int:
    """Write the ranks of those keys that the segment has, and return their number, or -1 after damage."""
    count = 0
    for place in range(len(keys)):
        ahead = keys[min(place + 8, len(keys) - 1)] >> np.uint64(32)
        prefetch(stored.key_starts, _bucket(stored.key_starts, ahead))
        high = keys[place] >> np.uint64(32)
        bucket = _bucket(stored.key_starts, high)
        start, stop = _span(stored, checks, stored.key_starts, _KEY_STARTS, bucket, _KEY_ENTRIES)
        if start < 0:
            return -1
        for entry in stored.key_entries[start:stop]:
            if entry >> np.uint64(32) == high:
                rank = signed(np.uint32(entry))
                if not _can_read(stored, checks, _KEYS, rank, rank + 1):
                    return -1
                if stored.keys[rank] == keys[place]:
                    ranks[count] = rank
                    count += 1
    return count


@helper
def _sift(heap: Array, place: int, size: int) -> None:
    """Move an entry down to its place in a heap that has the least on top."""
    value = heap[place]
    while 2 * place + 1 < size:
        child = 2 * place + 1
        child += child + 1 < size and heap[child + 1] < heap[child]
        if value <= heap[child]:
            break
        heap[place], place = heap[child], child
    heap[place] = value


@helper
def _propose(stored: _Stored, scratch: _Scratch, record: int, count: int) -> int:
    """Append `record` to the `count` candidates unless it is among them or out of bounds. Returns the new count."""
    if record >= len(scratch.seen) or scratch.seen[record]:
        return count
    prefetch(stored.offsets, record)
    scratch.seen[record], scratch.candidates[count] = 1, record
    return count + 1


@helper
def _by_lists(
    stored: _Stored, checks: Checks, rule: _Rule, size: int, known: int, scratch: _Scratch
) -> tuple[int, bool]:
    """Propose the records at the heads of the rarest tokens' lists. Returns their number, and whether all was whole."""
    ranks, bitmap, count = scratch.ranks, np.uint64(0), 0
    for place in range(known - 1, -1, -1):
        bitmap ^= np.uint64(1) << np.uint64(ranks[place] & 63)
        _sift(ranks, place, known)
    limit = min(rule.differing * size - (size - known), 64.0)
    for left in range(known, 0, -1):
        level, rank = rule.levels[(size - left) * _STEPS // size], signed(ranks[0])
        if level < 0:
            break
        ranks[0], ranks[left - 1] = ranks[left - 1], rank
        _sift(ranks, 0, left - 1)
        start, stop = _span(stored, checks, stored.list_starts, _LIST_STARTS, rank, _LEVELS)
        end = start
        while end < stop and stored.levels[np.uint64(end)] <= level:
            end += 1
        if not (
            _can_read(stored, checks, _BITMAPS, start, end)
            and _can_read(stored, checks, _RECORDS, start, end)
        ):
            return count, False
        for place in range(np.uint64(start), np.uint64(end)):
            if popcount(stored.bitmaps[place] ^ bitmap) <= limit:
                count = _propose(stored, scratch, stored.records[place], count)
    return count, True


@helper
def _by_bands(stored: _Stored, checks: Checks, band_keys: Array, scratch: _Scratch) -> tuple[int, bool]:
    """Propose the records that share a band. Returns their number, and whether all that was read is whole."""
    count = 0
    for key in band_keys:
        prefetch(stored.band_starts, _bucket(stored.band_starts, np.uint64(key)))
    for key in band_keys:
        bucket = _bucket(stored.band_starts, np.uint64(key))
        start, stop = _span(stored, checks, stored.band_starts, _BAND_STARTS, bucket, _BAND_ENTRIES)
        if start < 0:
            return count, False
        for entry in stored.band_entries[start:stop]:
            if entry >> np.uint64(32) == key:
                count = _propose(stored, scratch, signed(np.uint32(entry)), count)
    return count, True


@helper
def _keep_close(stored: _Stored, checks: Checks, rule: _Rule, bits: Array, candidates: Array) -> int:
    """Move the candidates whose sketches are close to `bits` to the front. Returns their number, or -1 after damage."""
    width, count = stored.extents[_BITS, 1] // 8, 0
    for place in range(len(candidates)):
        prefetch(stored.bits, candidates[min(place + 16, len(candidates) - 1)] * width)
        record, distance, head = signed(candidates[place]), 0, 0
        if width < len(bits) or not _can_read(stored, checks, _BITS, record, record + 1):
            return -1
        for word in range(len(bits)):
            distance += popcount(stored.bits[np.uint64(record * width + word)] ^ bits[word])
            head = distance if word < HEAD_WORDS else head
        candidates[count] = record
        count += (head <= rule.head_limit) & (distance <= rule.whole_limit)
    return count


@helper
def _verify(
    stored: _Stored, checks: Checks, rule: _Rule, size: int, candidates: Array, scratch: _Scratch
) -> int:
    """Write the partners among the candidates, with their copies. Returns their number, or -1 after damage."""
    ratio, count = rule.ratio, 0
    scale = ratio.above * rule.below + ratio.below * rule.above
    for place in range(len(candidates)):
        prefetch(stored.tokens, stored.offsets[candidates[min(place + 6, len(candidates) - 1)]])
        record = signed(candidates[place])
        start, stop = _span(stored, checks, stored.offsets, _OFFSETS, record, _TOKENS)
        if start < 0:
            return -1
        smaller, larger = min(size, stop - start), max(size, stop - start)
        sizes = ratio.smaller * smaller + ratio.larger * larger + ratio.left * size
        if smaller * scale < rule.above * sizes:
            continue
        overlap = marked_overlap(stored.tokens, start, stop, scratch.marks, rule.above * sizes, scale)
        if overlap * scale < rule.above * sizes:
            continue
        start, stop = _span(stored, checks, stored.groups, _GROUPS, record, _MEMBERS)
        if start < 0 or count + stop - start > len(scratch.numbers):
            return -1
        for member in stored.members[start:stop]:
            if not _is_among(member, stored.removed):
                scratch.numbers[count] = stored.first + member
                scratch.scores[count] = ratio.above * overlap / (sizes - ratio.below * overlap)
                count += 1
    return count


@helper
def _is_among(value: int, ascending: Array) -> bool:
    low, high = 0, len(ascending)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ascending[middle] < value else (low, middle)
    return bool(low < len(ascending) and ascending[low] == value)


@kernel
def _look_up(
    stored: _Stored,
    checks: Checks,
    rule: _Rule,
    keys: Array,
    band_keys: Array,
    bits: Array,
    scratch: _Scratch,
) -> int:
    """Write the partners of the set with these `keys` to `scratch`, and return their number, or -1 after damage.

    It goes by the bands if `band_keys` has any, and else by the lists.
    """
    known = _rank(stored, checks, keys, scratch.ranks)
    if known <= 0:
        return known
    if len(band_keys):
        count, is_sound = _by_bands(stored, checks, band_keys, scratch)
    else:
        count, is_sound = _by_lists(stored, checks, rule, len(keys), known, scratch)
    for record in scratch.candidates[:count]:
        scratch.seen[record] = 0
    if is_sound and len(band_keys):
        count = _keep_close(stored, checks, rule, bits, scratch.candidates[:count])
    if count < 0 or not is_sound:
        return -1
    for rank in scratch.ranks[:known]:
        scratch.marks[rank] = 1
    count = _verify(stored, checks, rule, len(keys), scratch.candidates[:count], scratch)
    for rank in scratch.ranks[:known]:
        scratch.marks[rank] = 0
    return count
