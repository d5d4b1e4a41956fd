"""Twins, which are records that differ only in ways that no other record can tell apart.

Texts that differ in a serial number are twins, and so are identical records that lack a field. Unlike copies, they do
not give each other the best score. Top-k searches for one twin in place of all, since the earliest win every tie.
"""

from typing import NamedTuple, cast

import numpy as np

from lshjoin.data.batch import offsets_of, span_items
from lshjoin.data.dataset import Dataset
from lshjoin.data.duplicates import DuplicateGroups
from lshjoin.data.fields import MISSING, FieldRecords
from lshjoin.data.pairs import Pairs, ScoredPairs, distinct_keys, pair_keys, pairs_of
from lshjoin.data.token_sets import TokenSets
from lshjoin.engine.best import Parts
from lshjoin.measures.base import Measure
from lshjoin.methods.tokens.seeds import count_tokens
from lshjoin.runtime.jit import Array, helper, kernel, signed
from lshjoin.runtime.mixing import mix
from lshjoin.runtime.threads import split_by_work

_RARE = 4  # A token is rare if at most so many of the records that seek partners hold it.
_NONE_RARE = np.empty(0, np.bool_)


class Twins(NamedTuple):
    """A dataset in which each record stands for its twins too."""

    dataset: Dataset
    groups: DuplicateGroups
    parts: Parts | None  # These are the groups before they were merged. It is None if there are no twins.
    own_pairs: (
        ScoredPairs  # In a self-join, each group is paired with itself if its members reach the threshold.
    )


def merge_twins(dataset: Dataset, measure: Measure, groups: DuplicateGroups) -> Twins:
    """Keep the first of each set of twins. A record's position must be the number of its group."""
    firsts = _first_twins(dataset)
    is_kept = firsts == np.arange(dataset.records)
    everyone = np.arange(0 if dataset.two_sided else np.count_nonzero(is_kept), dtype=np.uint32)
    own_pairs = ScoredPairs(everyone, everyone, np.full(len(everyone), measure.best_score))
    if is_kept.all():
        return Twins(dataset, groups, None, own_pairs)
    merged = (np.cumsum(is_kept) - 1)[firsts]
    if not dataset.two_sided:
        later = np.flatnonzero(~is_kept)
        ones, places = np.unique(firsts[later], return_index=True)
        verify, numbers = measure.verifier(dataset.across(ones, later[places])), everyone[: len(ones)]
        passed = verify(Pairs(numbers, numbers + np.uint32(len(ones))))
        own_pairs.scores[merged[ones]] = np.nan
        own_pairs.scores[merged[ones[passed.left]]] = passed.scores
    parts = Parts(groups, merged[dataset.sides()[0][0]], not dataset.two_sided, measure.best_score)
    owners = np.repeat(merged, groups.sizes)
    groups = DuplicateGroups(
        offsets_of(np.bincount(owners)), groups.members[np.lexsort((groups.members, owners))]
    )
    dataset = dataset.take(np.flatnonzero(is_kept))
    dataset.groups[:] = np.arange(dataset.records)
    return Twins(dataset, groups, parts, own_pairs.part(~np.isnan(own_pairs.scores)))


def surplus_partners(sets: TokenSets, left: Array, right: Array, wanted: int) -> tuple[Array, Pairs]:
    """The `right` records, given in input order, that come after `wanted` twins if rare tokens are ignored.

    Those twins score at least as much as such a record does, with any of the `left` that shares no rare token with it.
    The second result has the pairs that do share one.
    """
    is_rare = np.ones(sets.vocabulary_size, np.bool_)
    is_rare[sets.singleton_tokens :] = count_tokens(sets.take(left), slice(0, len(left))) <= _RARE
    order, is_twin = _order_tokens(sets, right, is_rare)
    ranks = np.arange(len(order)) - np.flatnonzero(~is_twin)[np.cumsum(~is_twin) - 1]
    # With a negative weight, a common token could lower the score of a twin.
    has_signs = min(sets.weights.min(initial=0), sets.values.min(initial=0)) < 0
    surplus = np.sort(order[(ranks >= wanted) & (not has_signs)])
    (tokens, holders), (others, partners) = (_rare_tokens(sets, side, is_rare) for side in (left, surplus))
    by_token = np.argsort(tokens)
    starts, stops = (np.searchsorted(tokens, others, end, by_token) for end in ("left", "right"))
    pairs = Pairs(holders[by_token[span_items(starts, stops - starts)]], np.repeat(partners, stops - starts))
    return surplus, pairs_of(distinct_keys(pair_keys(pairs)))


def _rare_tokens(sets: TokenSets, positions: Array, is_rare: Array) -> tuple[Array, Array]:
    """Each rare, shared token of these records, and the index of its record among them."""
    lengths, tokens, holders = sets.lengths[positions], [sets.tokens[:0]], [np.empty(0, np.uint32)]
    for start, stop in split_by_work(lengths, 1 << 18):
        shared = sets.tokens[span_items(sets.starts[positions[start:stop]], lengths[start:stop])]
        tokens.append(shared[is_rare[shared]])
        holders.append(
            np.repeat(np.arange(start, stop, dtype=np.uint32), lengths[start:stop])[is_rare[shared]]
        )
    return np.concatenate(tokens), np.concatenate(holders)


def _first_twins(dataset: Dataset) -> Array:
    """For each position, the first one that has a twin of its record, or else itself."""
    firsts = np.arange(dataset.records)
    for side, _ in dataset.sides():
        if dataset.kind == "tokens":
            sets = cast(TokenSets, dataset)
            lengths = sets.lengths[side]
            # Only a shared token tells that two records are in one block.
            positions = side.start + np.flatnonzero((lengths > 0) & (lengths < sets.sizes[side]))
            order, is_twin = _order_tokens(sets, positions, _NONE_RARE)
        elif dataset.kind == "fields":
            order, is_twin = _order_fields(cast(FieldRecords, dataset), side)
        else:
            break
        firsts[order] = order[~is_twin][np.cumsum(~is_twin) - 1]
    return firsts


def _order_fields(records: FieldRecords, side: slice) -> tuple[Array, Array]:
    """The positions that may have twins, in an order that makes those neighbours, and which are twins of the last."""
    lacking = side.start + np.flatnonzero((records.values[:, side] == MISSING).any(axis=0))
    keys = [*records.values, *filter(len, [records.blocks])]
    order = lacking[np.lexsort([key[lacking] for key in keys])]
    is_twin = np.arange(len(order)) > 0
    for key in keys:
        is_twin[1:] &= key[order[1:]] == key[order[:-1]]
    return order, is_twin


def _order_tokens(sets: TokenSets, positions: Array, is_rare: Array) -> tuple[Array, Array]:
    """Order these `positions` as `_order_fields` does. Twins keep the order that they are given in.

    They have the same weights in the same order, and the same shared tokens, but for any that `is_rare` marks.
    """
    hashes, is_twin = np.empty(len(positions), np.uint64), np.zeros(len(positions), np.bool_)
    for span in split_by_work(sets.sizes[positions]):
        _hash_records(sets, is_rare, positions, *span, hashes)
    order = np.argsort(hashes, kind="stable")
    positions, hashes = positions[order], hashes[order]
    for span in split_by_work(sets.sizes[positions]):
        _compare_neighbours(sets, is_rare, positions, hashes, *span, is_twin)
    return positions, is_twin


@helper
def _token(sets: TokenSets, is_rare: Array, entry: int) -> int:
    return -1 if len(is_rare) and is_rare[sets.tokens[entry]] else signed(sets.tokens[entry])


@helper
def _weight(sets: TokenSets, entry: int) -> float:
    if len(sets.values):
        return float(sets.values[entry])
    return float(sets.weights[entry]) if len(sets.weights) else 1.0


@kernel
def _hash_records(
    sets: TokenSets, is_rare: Array, positions: Array, start: int, stop: int, hashes: Array
) -> None:
    """Write a hash of each record's size, shared tokens and weights."""
    for place in range(start, stop):
        record, total, moment = positions[place], np.uint64(0), 0.0
        for entry in range(sets.starts[record], sets.ends[record]):
            total += mix(np.uint64(_token(sets, is_rare, entry)))
        for entry in range(sets.ends[record] - sets.sizes[record], sets.ends[record]):
            moment += _weight(sets, entry) * (sets.ends[record] - entry)
        hashes[place] = total + np.float64(moment).view(np.uint64)


@kernel
def _compare_neighbours(
    sets: TokenSets, is_rare: Array, positions: Array, hashes: Array, start: int, stop: int, is_twin: Array
) -> None:
    """Write `is_twin`. Equal hashes only bring records together: this comparison decides."""
    for place in range(max(start, 1), stop):
        one, other = positions[place], positions[place - 1]
        shift = sets.ends[other] - sets.ends[one]
        if hashes[place] != hashes[place - 1] or sets.sizes[one] != sets.sizes[other]:
            continue
        is_same = sets.starts[one] + shift == sets.starts[other]
        for entry in range(sets.ends[one] - sets.sizes[one], sets.ends[one]):
            is_same &= _weight(sets, entry) == _weight(sets, entry + shift)
            is_same &= entry < sets.starts[one] or _token(sets, is_rare, entry) == _token(
                sets, is_rare, entry + shift
            )
        is_twin[place] = is_same
