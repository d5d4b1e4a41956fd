"""Just enough pairs to connect all candidates of a bucket. A crowd of near-copies then takes one test for each."""

from collections.abc import Iterator

import numpy as np

from lshjoin.data.pairs import Pairs
from lshjoin.methods.base import PAIRS_PER_CALL, STEPS_PER_CALL, CandidateBatch
from lshjoin.methods.hashing.buckets import Buckets
from lshjoin.methods.hashing.sketch_filter import HEAD_WORDS, SketchFilter, gather_heads, head_space
from lshjoin.runtime.jit import Array, helper, kernel, signed
from lshjoin.runtime.simd import popcount


def span_buckets(
    buckets: Buckets, largest: int, sketch_filter: SketchFilter, right_start: int
) -> Iterator[CandidateBatch]:
    """Yield pairs within buckets that pass the filter's first look, and that connect all other such pairs.

    `largest` is the size of the largest bucket.
    """
    heads, lists, state = head_space(largest), np.empty((4, largest), np.int32), np.zeros(3, np.int64)
    while state[0] < len(buckets.members):
        pairs = Pairs(*np.empty((2, PAIRS_PER_CALL + largest), np.uint32))
        count, steps = _span(buckets, sketch_filter, right_start, heads, lists, state, pairs)
        yield CandidateBatch(Pairs(pairs.left[:count], pairs.right[:count]), steps, steps)


@helper
def _distance(heads: Array, one: int, other: int) -> int:
    """The number of bits in which two members' heads differ."""
    distance = 0
    for word in range(HEAD_WORDS):
        distance += popcount(heads[word, np.uint64(one)] ^ heads[word, np.uint64(other)])
    return distance


@helper
def _first_close(
    heads: Array, limit: int, member: int, other: int, radius: int, following: Array
) -> tuple[int, int]:
    """Return the first of a list, from `other` on, whose head is close to `member`'s (or -1), and the steps taken.

    No head of the list is further than `radius` from the first, so one test can rule out a crowd that is far away.
    """
    distance, steps = _distance(heads, member, other), 1
    if distance > limit + radius:
        return -1, steps
    while distance > limit:
        other = signed(following[np.uint64(other)])
        if other < 0:
            break
        distance, steps = _distance(heads, member, other), steps + 1
    return other, steps


@kernel
def _span(
    buckets: Buckets,
    sketch_filter: SketchFilter,
    right_start: int,
    heads: Array,
    lists: Array,
    state: Array,
    pairs: Pairs,
) -> tuple[int, int]:
    """Write to `pairs` what `span_buckets` describes, and return their number and the steps taken.

    The members that are connected so far form a linked list, and a new member joins each list that has a close one.
    `state` says where to go on: at which bucket, at which of its members, and with how many lists.
    """
    members, firsts, lasts, following, radii = buckets.members, lists[0], lists[1], lists[2], lists[3]
    start, member, sets = state[0], state[1], state[2]
    count = steps = 0
    while start < len(members) and count < PAIRS_PER_CALL and steps < STEPS_PER_CALL:
        size = signed(buckets.ends[start]) - start
        if member == 0:
            gather_heads(sketch_filter, members, start, start + size, heads)
        is_right, joined, place = 0 <= right_start <= members[start + member], -1, 0
        while place < sets and (is_right or right_start < 0):
            first, radius = signed(firsts[place]), signed(radii[place])
            other, taken = _first_close(heads, sketch_filter.head_limit, member, first, radius, following)
            steps += taken
            if other >= 0:
                pairs.left[count], pairs.right[count] = members[start + other], members[start + member]
                count += 1
                if joined >= 0:
                    reach = _distance(heads, signed(firsts[joined]), signed(firsts[place])) + radii[place]
                    radii[joined] = min(max(radii[joined], reach), 64 * HEAD_WORDS)
                    following[lasts[joined]], lasts[joined], sets = firsts[place], lasts[place], sets - 1
                    firsts[place], lasts[place], radii[place] = firsts[sets], lasts[sets], radii[sets]
                    continue
                joined = place
            place += 1
        if not is_right:  # A right record is compared with left ones alone, so no list needs it.
            following[member] = -1
            if joined < 0:
                firsts[sets], lasts[sets], radii[sets], sets = member, member, 0, sets + 1
            else:
                following[lasts[joined]], lasts[joined] = member, member
                radii[joined] = max(radii[joined], _distance(heads, signed(firsts[joined]), member))
        member += 1
        if member == size:
            start, member, sets = start + size, 0, 0
    state[0], state[1], state[2] = start, member, sets
    return count, steps
