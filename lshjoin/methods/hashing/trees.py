"""Random trees of ever smaller nodes: what CPSJoin and Chosen Path have in common (Christiani, chapters 4, 5).

A tree grows a level at a time. A record is either settled in its node, by being compared with all the
others there, or passed on to some of the node's children. A pair may meet in many nodes, so the pairs
that pass the filter are held in memory until each can be proposed once.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lshjoin.data.pairs import Pairs, distinct_keys, pair_keys, pairs_of
from lshjoin.methods.base import PAIRS_PER_CALL, STEPS_PER_CALL, CandidateBatch, Search, resume
from lshjoin.methods.hashing.buckets import Buckets, buckets_of, first_right_member
from lshjoin.methods.hashing.sketch_filter import (
    LANES,
    SketchFilter,
    close_heads,
    gather_heads,
    head_space,
    passes_whole,
)
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, kernel, signed
from lshjoin.runtime.mixing import random_words
from lshjoin.runtime.simd import lowest_bit

_MIN_BACKLOG = 1 << 22


class Tree(NamedTuple):
    """How a method grows its trees. A `salt` is fresh randomness for one level of one tree."""

    depth: int
    # `settle(nodes, salt)` says of each member whether it is settled. At the last level, all are.
    settle: Callable[[Buckets, np.uint64], Array]
    # `split(nodes, settled, salt, entries)` writes those of the children's `key << 32 | record` entries that fit,
    # and returns how many there are in all.
    split: Callable[[Buckets, Array, np.uint64, Array], int]


def search_trees(
    tree: Tree, repetitions: int, seed: int, sketch_filter: SketchFilter, right_start: int, context: Context
) -> Search:
    """Grow `repetitions` trees over the filter's records now, and return a search that yields the pairs found."""

    def grow(repetition: int) -> Iterator[CandidateBatch | None]:
        entries = np.arange(len(sketch_filter.bits), dtype=np.uint64)
        for level, salt in enumerate(random_words(seed, f"tree {repetition}", tree.depth + 1)):
            entries.sort()
            nodes, largest = buckets_of(entries, np.empty_like(entries))
            members = len(nodes.members)
            settled = tree.settle(nodes, salt) if level < tree.depth else np.ones(members, np.bool_)
            scratch = head_space(largest), np.zeros(1, np.int64)
            compare = functools.partial(_compare, nodes, settled, sketch_filter, right_start, *scratch)
            yield from resume(compare, 0, members, largest)
            if level < tree.depth:
                entries = np.empty(3 * members, np.uint64)
                if (count := tree.split(nodes, settled, salt, entries)) > len(entries):
                    tree.split(nodes, settled, salt, entries := np.empty(count, np.uint64))
                entries = entries[:count]
        yield None

    distinct = np.empty(0, np.uint64)
    backlog: list[Array] = []
    waiting = steps = 0
    with context.progress("growing trees", repetitions) as advance:
        for found in context.stream(grow, range(repetitions)):
            if found is None:
                advance(1)
                continue
            backlog.append(pair_keys(found.pairs))
            waiting, steps = waiting + len(backlog[-1]), steps + found.steps
            if waiting > max(len(distinct), _MIN_BACKLOG):
                distinct, backlog, waiting = distinct_keys(np.concatenate([distinct, *backlog])), [], 0
    distinct = distinct_keys(np.concatenate([distinct, *backlog]))

    def candidates(start: int) -> Iterator[CandidateBatch]:
        part, compared = distinct[start : start + PAIRS_PER_CALL], 0 if start else steps
        yield CandidateBatch(pairs_of(part), compared, compared)

    return Search(range(0, len(distinct) + 1, PAIRS_PER_CALL), candidates)


@kernel
def _compare(
    nodes: Buckets,
    settled: Array,
    sketch_filter: SketchFilter,
    right_start: int,
    heads: Array,
    done: Array,
    start: int,
    pairs: Pairs,
) -> tuple[int, int, int]:
    """Write to `pairs` each settled member with those others of its node that pass the filter.

    Members must ascend within a node, so that the left side comes first. It begins `done[0]` members into the node
    at `start`, updates `done`, and returns what `resume` expects. `heads` is scratch space.
    """
    members = nodes.members
    count = steps = 0
    while start < len(members):
        size = signed(nodes.ends[start]) - start
        settling = 0
        for member in range(size):
            settling += settled[start + member]
        if settling:
            gather_heads(sketch_filter, members, start, start + size, heads)
            rights = first_right_member(members, start, size, right_start)
            for member in range(done[0], size):
                if count >= PAIRS_PER_CALL or steps >= STEPS_PER_CALL:
                    done[0] = member
                    return start, count, steps
                if right_start < 0:
                    first, stop = 0, size
                elif member < rights:
                    first, stop = rights, size
                else:
                    first, stop = 0, rights
                if settling == size:  # every pair is then met from its earlier member
                    first = max(first, member + 1)
                if not settled[start + member] or first >= stop:
                    continue
                steps += stop - first
                for others in range(first, stop, LANES):
                    close = close_heads(sketch_filter, heads, member, others, stop)
                    while close:
                        record, partner = members[start + member], members[start + others + lowest_bit(close)]
                        close &= close - np.uint64(1)
                        pairs.left[count], pairs.right[count] = min(record, partner), max(record, partner)
                        count += record != partner and passes_whole(sketch_filter, record, partner)
        start, done[0] = start + size, 0
    return start, count, steps
