"""The pairs that agree in a band, each proposed once: in the first band where it agrees.

That rule needs no memory of what was proposed, so bands are independent work items.
"""

import functools
from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lshjoin.data.dataset import Dataset
from lshjoin.data.pairs import Pairs
from lshjoin.methods.base import PAIRS_PER_CALL, STEPS_PER_CALL, CandidateBatch, MeasureType, Search, resume
from lshjoin.methods.hashing.keyed import KeyedMethod, RecordKeys
from lshjoin.methods.hashing.sketch_filter import (
    LANES,
    SketchFilter,
    close_heads,
    gather_heads,
    head_space,
    passes_whole,
)
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, helper, kernel, signed
from lshjoin.runtime.mixing import random_words
from lshjoin.runtime.simd import lowest_bit
from lshjoin.runtime.threads import PerThread
from lshjoin.sketches.packed import PackedSketches

_KEYS_PER_ITEM = 1 << 24
_MAX_BANDS_PER_ITEM = 16
_KEYS_PER_CALL = 1 << 22
_TILE = 64


class Bands(NamedTuple):
    """The sketches of the records, and which of their bits make up each band.

    Band `b` is the bits `masks[b, i]` of the sketch's words `places[b, i]`; spare masks are zero.
    """

    words: Array  # uint64[records, words]
    places: Array  # uint64[bands, width]
    masks: Array  # uint64[bands, width]


class Buckets(NamedTuple):
    """The buckets that hold two records or more, one after another."""

    members: Array  # uint32, ascending within a bucket
    ends: Array  # uint32, by member: where its bucket ends


class BandedMethod(KeyedMethod[MeasureType]):
    """A method whose candidates share a band. A record has one key for each band."""

    @abstractmethod
    def banded(self, dataset: Dataset, measure: MeasureType, context: Context) -> tuple[Bands, SketchFilter]:
        """The bands of each record, and the filter that the pairs of a bucket must pass."""

    def keyed(
        self, dataset: Dataset, measure: MeasureType, context: Context, for_queries: bool
    ) -> RecordKeys:
        bands, sketch_filter = self.banded(dataset, measure, context)

        def entries(part: slice) -> Array:
            keys = index_keys(bands._replace(words=bands.words[part])).astype(np.uint64) << np.uint64(32)
            return np.asarray((keys | np.arange(part.start, part.stop, dtype=np.uint64)).T.reshape(-1))

        return RecordKeys(entries, sketch_filter)


def index_keys(bands: Bands) -> Array:
    """The keys as uint32[bands, records]. They are salted by band, since one table of an index holds all bands."""
    return np.asarray(band_keys(bands, range(len(bands.masks)), 0) ^ _band_salts(len(bands.masks)))


@functools.lru_cache(maxsize=16)
def _band_salts(count: int) -> Array:
    return random_words(0, "index bands", count)[:, None].astype(np.uint32)


@functools.lru_cache(maxsize=16)
def _spreads(seed: int, count: int) -> Array:
    """The random odd multipliers that hash the words of a band into its key."""
    return random_words(seed, "band keys", count) | np.uint64(1)


def band_masks(sketches: PackedSketches, members: Array) -> Bands:
    """Locate each band's bits in the sketches. `members` has a row for each band, with its hashes in rising order."""
    words, shifts = np.divmod(members * sketches.hash_bits, 64)
    slots = np.cumsum(np.diff(words, axis=1, prepend=words[:, :1]) > 0, axis=1)
    places, masks = np.zeros((2, len(members), slots.max() + 1), np.uint64)
    where = np.arange(len(members))[:, None], slots
    places[where] = words
    np.bitwise_or.at(masks, where, np.uint64(2**sketches.hash_bits - 1) << shifts.astype(np.uint64))
    return Bands(sketches.words, places, masks)


def search_buckets(bands: Bands, sketch_filter: SketchFilter, right_start: int) -> Search:
    """The search for pairs that share a band and pass the filter. `right_start` is -1 in a self-join."""
    return each_band(
        bands,
        lambda buckets, largest, band: compare_all(buckets, largest, sketch_filter, right_start, bands, band),
    )


def each_band(bands: Bands, compare: Callable[[Buckets, int, int], Iterator[CandidateBatch]]) -> Search:
    """The search that calls `compare` with each band's buckets, the size of the largest, and the band's number."""
    records, count = len(bands.words), len(bands.masks)
    # One pass over the sketches serves several bands, since reading them is what it costs.
    step = max(1, min(_KEYS_PER_ITEM // max(records, 1), _MAX_BANDS_PER_ITEM, count // 8))
    # Enough bits that few records share a key by chance, in as few passes of the sort as will do.
    digits, digit_bits = (2, 12) if records <= 1 << 20 else (3, 10)
    space = PerThread(lambda: (np.empty((step, records), np.uint32), np.empty((2, records), np.uint64)))

    def candidates(work_item: range) -> Iterator[CandidateBatch]:
        keys, entries = space.value
        keys_by_band = band_keys(bands, work_item, 0, digits * digit_bits, keys[: len(work_item)])
        for band, record_keys in zip(work_item, keys_by_band, strict=True):
            _sort_by_key(record_keys, digit_bits, np.zeros((digits, 1 << digit_bits), np.uint32), entries)
            yield from compare(*buckets_of(entries[1 - digits % 2], entries[digits % 2]), band)

    return Search([range(start, min(start + step, count)) for start in range(0, count, step)], candidates)


def band_keys(bands: Bands, which: range, seed: int, bits: int = 32, space: Array | None = None) -> Array:
    """Hash the bands `which` of each record to keys of `bits` bits, as uint32[bands, records], in `space` if given."""
    records, step = len(bands.words), _KEYS_PER_CALL // len(which)
    keys = np.empty((len(which), records), np.uint32) if space is None else space
    spreads = _spreads(seed, bands.masks.shape[1])
    for start in range(0, records, step):
        _band_keys(bands, which.start, spreads, bits, start, min(start + step, records), keys)
    return keys


def sort_by_digit(keys: Array, bits: int) -> tuple[Array, Array]:
    """The entries `key << 32 | record`, sorted by the keys' lowest `bits` bits, and where each such digit ends."""
    ends, entries = np.zeros((1, 1 << bits), np.uint32), np.empty((2, len(keys)), np.uint64)
    _sort_by_key(keys, bits, ends, entries)
    return entries[0], ends[0]


def compare_all(
    buckets: Buckets,
    largest: int,
    sketch_filter: SketchFilter,
    right_start: int,
    bands: Bands | None = None,
    band: int = 0,
) -> Iterator[CandidateBatch]:
    """Yield the pairs within buckets that pass the filter; with `bands`, only those that first agree in `band`.

    `largest` is the size of the largest bucket.
    """
    # The default is one empty band, in which all pairs agree.
    bands = bands or Bands(sketch_filter.bits, *np.zeros((2, 1, 1), np.uint64))
    heads = head_space(largest)
    compare = functools.partial(_compare, bands, band, buckets, sketch_filter, right_start, heads)
    batches = resume(compare, 0, len(buckets.members), largest)
    return (found._replace(candidates=found.steps) for found in batches)


@kernel
def _band_keys(
    bands: Bands, first_band: int, spreads: Array, bits: int, start: int, stop: int, keys: Array
) -> None:
    """Write `keys[band, record]`, a hash of `bits` bits, for the records `start` to `stop`."""
    for tile in range(start, stop, _TILE):  # a tile's sketches stay in the cache from band to band
        for band in range(len(keys)):
            places, masks = bands.places[first_band + band], bands.masks[first_band + band]
            for record in range(np.uint64(tile), np.uint64(min(tile + _TILE, stop))):
                key = np.uint64(0)
                for slot in range(np.uint64(len(masks))):
                    part = bands.words[record, places[slot]] & masks[slot]
                    key += (part ^ part >> np.uint64(32)) * spreads[slot]
                keys[band, record] = (key ^ key >> np.uint64(29)) * spreads[0] >> np.uint64(64 - bits)


@kernel
def _sort_by_key(keys: Array, digit_bits: int, counts: Array, entries: Array) -> None:
    """Radix-sort `key << 32 | record`. Pass `d` writes `entries[d % 2]`, and needs row `d` of `counts` zeroed."""
    mask = np.uint64((1 << digit_bits) - 1)
    for digit in range(len(counts)):
        places, shift = counts[digit], np.uint64(digit * digit_bits)
        for key in keys:
            places[key >> shift & mask] += 1
        total = 0
        for value in range(len(places)):
            places[value], total = total, total + places[value]
        source, target = entries[1 - digit % 2], entries[digit % 2]
        for record in range(np.uint64(len(keys))):
            entry = source[record] if digit else np.uint64(keys[record]) << np.uint64(32) | record
            slot = entry >> np.uint64(32) >> shift & mask
            target[places[slot]] = entry
            places[slot] += 1


def buckets_of(entries: Array, space: Array) -> tuple[Buckets, int]:
    """Group sorted `key << 32 | record` entries into buckets, and return those and the size of the largest.

    The buckets are written over `space`, which must be as large as `entries`.
    """
    buckets = Buckets(*space.view(np.uint32).reshape(2, len(entries)))
    members, largest = _list_buckets(entries, buckets)
    return Buckets(buckets.members[:members], buckets.ends[:members]), largest


@kernel
def _list_buckets(keys: Array, buckets: Buckets) -> tuple[int, int]:
    """Write `buckets` from sorted `keys`; returns the number of members and the largest bucket's size."""
    count = 0
    follows = False
    for place in range(len(keys)):
        leads = place + 1 < len(keys) and (keys[place] ^ keys[place + 1]) >> np.uint64(32) == 0
        buckets.members[np.uint64(count)], buckets.ends[np.uint64(count)] = keys[place], leads
        count += leads | follows
        follows = leads
    largest = end = 0
    for member in range(count - 1, -1, -1):
        end = end if buckets.ends[member] else member + 1
        buckets.ends[member] = end
        largest = max(largest, end - member)
    return count, largest


@helper
def first_right_member(members: Array, start: int, size: int, right_start: int) -> int:
    """The offset of the first right-side member in the bucket at `start`, or `size` if there is none."""
    while right_start >= 0 and size and members[start + size - 1] >= right_start:
        size -= 1
    return size


@helper
def _agree(bands: Bands, band: int, record: int, partner: int) -> bool:
    difference = np.uint64(0)
    for slot in range(bands.masks.shape[1]):
        place = bands.places[band, slot]
        difference |= (bands.words[record, place] ^ bands.words[partner, place]) & bands.masks[band, slot]
    return difference == 0


@helper
def _first_agrees_in(bands: Bands, band: int, record: int, partner: int) -> bool:
    for earlier in range(band):
        if _agree(bands, earlier, record, partner):
            return False
    return _agree(bands, band, record, partner)  # the keys may be equal by chance


@kernel
def _compare(
    bands: Bands,
    band: int,
    buckets: Buckets,
    sketch_filter: SketchFilter,
    right_start: int,
    heads: Array,
    start: int,
    pairs: Pairs,
) -> tuple[int, int, int]:
    """Write to `pairs` the pairs of each bucket that pass the filter and agree in no band before `band`.

    Members must ascend within a bucket, so that the left side comes first. `heads` is scratch space. It begins at
    member `start`, and returns what `resume` expects.
    """
    members = buckets.members
    count = steps = 0
    while start < len(members):
        size = signed(buckets.ends[start]) - start
        rights = first_right_member(members, start, size, right_start)
        if right_start < 0 or 0 < rights < size:
            gather_heads(sketch_filter, members, start, start + size, heads)
            for member in range(min(rights, size - 1)):
                if count >= PAIRS_PER_CALL or steps >= STEPS_PER_CALL:
                    return start + member, count, steps
                first = member + 1 if right_start < 0 else rights
                steps += size - first
                for others in range(first, size, LANES):
                    close = close_heads(sketch_filter, heads, member, others, size)
                    while close:
                        record, partner = members[start + member], members[start + others + lowest_bit(close)]
                        close &= close - np.uint64(1)
                        passes = passes_whole(sketch_filter, record, partner)
                        if passes and _first_agrees_in(bands, band, record, partner):
                            pairs.left[count], pairs.right[count] = record, partner
                            count += 1
        start += size
    return start, count, steps
