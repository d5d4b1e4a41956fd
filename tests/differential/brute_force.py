"""The right answer to a case, from the score of every pair."""

import itertools
import math
from collections import Counter

from tests.differential.cases import KERNELS, WEIGHTED_MEASURES, Case
from tests.naive import score

ROUNDING = 1e-9  # of the scores here; the product may be further off, but none of these lies so near a bound


def true_pairs(case):
    """The score or distance of each pair that reaches the bound. A self-join has each pair in both orders."""
    pairs, scorer = {}, _scorer(case) if type(case) is Case else case.scorer()
    # Missing records go first, since a case may have hundreds of thousands.
    sides = (
        [(number, record) for number, record in enumerate(side) if record.content is not None]
        for side in (case.left, case.right or case.left)
    )
    for (a, one), (b, other) in itertools.product(*sides):
        if case.right is None and a == b:
            continue
        if any(getattr(one, name) != getattr(other, name) for name in case.block_by):
            continue
        value = float(scorer(a, b))
        if case.is_distance:
            passes = value < math.inf if case.bound is None else value <= case.bound + ROUNDING
        else:
            passes = value >= (
                case.bound - ROUNDING if case.bound else 1e-9 if case.measure in KERNELS else 1e-6
            )
        if passes:
            pairs[a, b] = value
    return pairs


def _scorer(case):
    left, right = _weighted(case)
    if case.is_distance or case.measure in KERNELS:
        return lambda a, b: _of_distance(case, left[a], right[b])
    return lambda a, b: score(case.measure, left[a], right[b])


def join_rows(case):
    """The pairs that `join` reports, each with its score."""
    is_symmetric = case.right is None and case.measure != "containment"
    rows = {(a, b): value for (a, b), value in true_pairs(case).items() if a < b or not is_symmetric}
    return matched(rows, case.is_distance, case.right is None) if case.one_to_one else rows


def matched(rows, is_distance, is_self_join):
    """The pairs that `--one-to-one` keeps of these, the best first."""
    kept, taken = {}, set()
    for a, b in sorted(rows, key=lambda pair: (round(rows[pair], 9) * (1 if is_distance else -1), pair)):
        if taken.isdisjoint(ends := {(0, a), (int(not is_self_join), b)}):
            kept[a, b] = rows[a, b]
            taken |= ends
    return kept


def ranked_partners(case):
    """For each left record, all its partners with their scores: the best first, and the earlier of equals."""
    sign, partners = 1 if case.is_distance else -1, {}
    for (a, b), value in sorted(
        true_pairs(case).items(), key=lambda item: (sign * float(f"{item[1]:.9e}"), item[0])
    ):
        partners.setdefault(a, []).append((b, value))
    return partners


def clusters(case):
    """For each left record, the record that is kept for it; with two sides, its first match or None."""
    pairs, records = true_pairs(case), range(len(case.left))
    representatives = list(records) if case.right is None else [None] * len(records)
    sign = {"first": 0, "min:room": 1, "max:room": -1}[case.keep]

    def rank(record):
        return sign and sign * case.left[record].room, record

    for a, b in sorted(pairs, key=lambda pair: tuple(map(rank, pair))):
        if case.right is not None:
            representatives[a] = b if representatives[a] is None else representatives[a]
        elif case.linkage == "greedy":
            if rank(b) < rank(a) and representatives[a] == a and representatives[b] == b:
                representatives[a] = b
        elif representatives[a] != representatives[b]:
            low, high = sorted((representatives[a], representatives[b]), key=rank)
            representatives = [low if owner == high else owner for owner in representatives]
    return representatives


def _weighted(case):
    """Both sides' contents, with the weights that the measure compares."""
    sides = [[record.content for record in side] for side in (case.left, case.right or case.left)]
    # An index freezes the weights of its own records.
    counted = sides[1] if case.job == "query" or case.right is None else sides[0] + sides[1]
    frequency = Counter(token for content in counted for token in content or ())

    def weight(token, value):
        if case.weights == "binary" or case.measure not in WEIGHTED_MEASURES:
            return 1
        idf = math.log((1 + len(counted)) / (1 + frequency[token])) + 1
        return value * idf if case.weights == "tfidf" else value

    return [
        [content and {token: weight(token, value) for token, value in content.items()} for content in side]
        for side in sides
    ]


def _of_distance(case, one, other):
    power = {"euclidean": 2, "gaussian": 2, "minkowski": case.parameter}.get(case.measure, 1)
    total = math.fsum(
        abs(one.get(token, 0) - other.get(token, 0)) ** power for token in one.keys() | other.keys()
    )
    return total ** (1 / power) if case.is_distance else math.exp(-total / case.parameter**power / power)
