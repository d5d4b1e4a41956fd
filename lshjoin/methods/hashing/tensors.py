"""The buckets of tensored filters. A pair is proposed once: in the first bucket of the first band where it meets."""

from typing import NamedTuple

import numpy as np

from lshjoin.data.pairs import Pairs
from lshjoin.methods.base import PAIRS_PER_CALL, STEPS_PER_CALL
from lshjoin.methods.hashing.buckets import first_right_member
from lshjoin.methods.hashing.sketch_filter import LANES, SketchFilter, close_heads, gather_heads, passes_whole
from lshjoin.runtime.jit import Array, helper, kernel
from lshjoin.runtime.simd import lowest_bit, popcount, prefetch

_KEY_FACTOR = 0x9E3779B1


class Tensors(NamedTuple):
    """The filters that each record lies in, and the collections that make up each band."""

    masks: Array  # uint64[records, collections, words]
    members: Array  # int64[bands, rows]
    needs: Array  # uint64 by band: a bit for each of its collections
    salts: Array  # uint64 by band


def list_entries(tensors: Tensors, bands: range, part: slice, room: Array) -> Array:
    """An entry `key << 32 | record` for each bucket of these bands that a record of `part` lies in, by record."""
    while (count := _list_entries(tensors, bands.start, bands.stop, part.start, part.stop, room)) > len(room):
        room = np.empty(count, np.uint64)
    return room[:count]


@helper
def _key(tensors: Tensors, band: int, choice: np.uint64) -> np.uint64:
    """The key of a bucket, in the high half of a word. Within a band, each choice of filters has its own."""
    return np.uint64((choice * np.uint64(_KEY_FACTOR) + tensors.salts[band]) << np.uint64(32))


@kernel
def _list_entries(
    tensors: Tensors, first_band: int, last_band: int, start: int, stop: int, entries: Array
) -> int:
    """Write the `entries` that fit, and return how many there are in all.

    A choice of one filter from each collection of a band is held as a number, with a digit for each collection.
    """
    masks, count = tensors.masks, 0
    radix, stride = np.uint64(64 * masks.shape[2]), masks.shape[1] * masks.shape[2]
    for record in range(start, stop):
        for band in range(first_band, last_band):
            total = 1
            for collection in tensors.members[band]:
                prefetch(masks, (record + 16) * stride + collection * masks.shape[2])
                held = 0
                for word in range(masks.shape[2]):
                    held += popcount(masks[record, collection, word])
                total *= held
            count += total
            if total == 0 or count > len(entries):
                continue
            out, size, unit = entries[count - total : count], 1, np.uint64(1)
            out[0] = 0
            for collection in tensors.members[band]:
                done, last = 0, np.uint64(0)
                for word in range(masks.shape[2]):
                    bits = masks[record, collection, word]
                    while bits:  # Each run of choices is the one before it, with a higher digit.
                        digit = np.uint64(64 * word + lowest_bit(bits)) * unit
                        for place in range(done, done + size):
                            out[np.uint64(place)] = out[np.uint64(place - size * (done > 0))] + digit - last
                        bits, done, last = bits & bits - np.uint64(1), done + size, digit
                size, unit = done, unit * radix
            for place in range(total):
                out[place] = _key(tensors, band, out[place]) | np.uint64(record)
    return count


@helper
def _lowest_shared(masks: Array, collection: int, record: int, partner: int) -> int:
    """The first filter of a collection that holds both records, or -1."""
    for word in range(masks.shape[2]):
        both = masks[record, collection, word] & masks[partner, collection, word]
        if both:
            return 64 * word + lowest_bit(both)
    return -1


@helper
def _first_meets_in(tensors: Tensors, band: int, key: np.uint64, record: int, partner: int) -> bool:
    """Whether `band` is the first in which the pair meets, and `key` the bucket of its first shared filters there."""
    choice, unit, shared = np.uint64(0), np.uint64(1), np.uint64(0)
    for collection in tensors.members[band]:
        choice += np.uint64(_lowest_shared(tensors.masks, collection, record, partner)) * unit
        unit *= np.uint64(64 * tensors.masks.shape[2])
    if _key(tensors, band, choice) != key:
        return False
    for collection in range(tensors.masks.shape[1]):
        both = np.uint64(0)
        for word in range(tensors.masks.shape[2]):
            both |= tensors.masks[record, collection, word] & tensors.masks[partner, collection, word]
        shared |= np.uint64(both != 0) << np.uint64(collection)
    first = 0
    while shared & tensors.needs[first] != tensors.needs[first]:
        first += 1
    return first == band


@kernel
def compare_buckets(
    tensors: Tensors,
    band: int,
    entries: Array,
    members: Array,
    sketch_filter: SketchFilter,
    right_start: int,
    heads: Array,
    start: int,
    pairs: Pairs,
) -> tuple[int, int, int]:
    """Write to `pairs` those that pass the filter and first meet in a bucket of one band's sorted `entries`.

    `members` has the record of each entry, and `heads` is scratch space. It returns what `resume` expects.
    """
    count = steps = 0
    while start < len(entries):
        key, size = entries[start] ^ np.uint64(members[start]), 1
        while start + size < len(entries) and (entries[start + size] ^ key) >> np.uint64(32) == 0:
            size += 1
        rights = first_right_member(members, start, size, right_start)
        if size > 1 and (right_start < 0 or 0 < rights < size):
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
                        pairs.left[count], pairs.right[count] = record, partner
                        if passes_whole(sketch_filter, record, partner):
                            count += _first_meets_in(tensors, band, key, record, partner)
        start += size
    return start, count, steps
