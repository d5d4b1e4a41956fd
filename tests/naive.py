"""Plain, slow twins of the join, and builders of small inputs. A record here is a dict of token to weight."""

import itertools
import math
from collections import Counter
from fractions import Fraction

import numpy as np

from lshjoin.data.batch import NumberedTokens, unplaced
from lshjoin.data.collect import Records
from lshjoin.runtime.mixing import mix_array

SET_SCORES = {
    "jaccard": lambda common, left, right: Fraction(common, left + right - common),
    "dice": lambda common, left, right: Fraction(2 * common, left + right),
    "braun-blanquet": lambda common, left, right: Fraction(common, max(left, right)),
    "containment": lambda common, left, right: Fraction(common, left),
    "overlap": lambda common, left, right: Fraction(common, min(left, right)),
}


def as_dicts(rows):
    return [row if isinstance(row, dict) else dict.fromkeys(row, 1.0) for row in rows]


def make_records(left, right=None):
    """`Records` of integer tokens, built without any reader."""
    rows = as_dicts([*left, *(right or [])])
    names, tokens = np.unique(
        np.array([token for row in rows for token in row], np.uint64), return_inverse=True
    )
    weights = np.array([weight for row in rows for weight in row.values()], np.float64)
    content = NumberedTokens(
        offsets=np.cumsum([0, *map(len, rows)], dtype=np.int64),
        tokens=tokens.astype(np.uint32),
        weights=None if (weights == 1).all() else weights,
        keys=mix_array(names + np.uint64(1)),
        locations=unplaced(len(rows)),
    )
    return Records(content, None if right is None else len(left))


def tfidf(rows):
    frequency = Counter(token for row in rows for token in row)
    idf = {token: math.log((1 + len(rows)) / (1 + count)) + 1 for token, count in frequency.items()}
    return [{token: weight * idf[token] for token, weight in row.items()} for row in rows]


def score(measure, left, right):
    if not left or not right:
        return 0
    if measure == "weighted-jaccard":
        smaller = math.fsum(min(weight, right.get(token, 0)) for token, weight in left.items())
        return smaller / (math.fsum(left.values()) + math.fsum(right.values()) - smaller)
    if measure == "cosine":
        dot = math.fsum(weight * right.get(token, 0) for token, weight in left.items())
        return dot / math.hypot(*left.values()) / math.hypot(*right.values())
    return SET_SCORES[measure](len(left.keys() & right.keys()), len(left), len(right))


def all_scores(measure, left, right=None, weights="raw"):
    """The score of every pair that a join considers, by (left number, right number)."""
    rows = as_dicts([*left, *(right or [])])
    if weights != "raw":
        rows = tfidf(rows) if weights == "tfidf" else [dict.fromkeys(row, 1.0) for row in rows]
    if right is not None:
        pairs, offset = itertools.product(range(len(left)), range(len(right))), len(left)
    else:
        pairs, offset = (
            (itertools.permutations if measure == "containment" else itertools.combinations)(
                range(len(rows)), 2
            ),
            0,
        )
    return {(a, b): score(measure, rows[a], rows[b + offset]) for a, b in pairs}


def check_pairs(found, scores, threshold, complete=True):
    """`found`, as (left, right, score) rows, keeps the promise against `all_scores`."""
    threshold = Fraction(threshold)
    reported = {(left, right): value for left, right, value in found}
    assert len(reported) == len(found), "a pair was reported twice"
    for pair, value in reported.items():
        if isinstance(scores[pair], Fraction):
            assert scores[pair] >= threshold
            assert value == float(scores[pair])
        else:
            assert scores[pair] >= threshold - Fraction(1, 10**6)
            assert abs(value - scores[pair]) <= 1e-6
        assert float(threshold) <= value <= 1
    if complete:
        assert [pair for pair, value in scores.items() if value >= threshold and pair not in reported] == []


def random_rows(seed, records, vocabulary=60, longest=25, weighted=False, signed=False):
    """Skewed records, many of them empty, copies or edited copies of earlier ones."""
    rng = np.random.default_rng(seed)

    def fresh(count):
        tokens = (vocabulary * rng.random(count) ** 2).astype(int).tolist()
        weights = (
            rng.integers(1, 6, count) * rng.choice([1, 1, -1 if signed else 1], count)
            if weighted
            else np.ones(count)
        )
        return dict(zip(tokens, weights.astype(float).tolist(), strict=True))

    rows = []
    for _ in range(records):
        if rows and rng.random() < 0.5:
            kept = rng.choice([0.6, 0.9, 1])
            row = {
                token: weight
                for token, weight in rows[rng.integers(len(rows))].items()
                if rng.random() < kept
            }
            rows.append(row | fresh(rng.integers(0, 3)))
        else:
            rows.append(fresh(rng.integers(0, longest + 1)))
    return rows


def planted_rows(pairs, common, unique):
    """Disjoint pairs (2i, 2i + 1) of consecutive integers: `common` shared tokens, and `unique` more in each."""
    width = common + 2 * unique
    return [
        range(start + shift, start + shift + common + unique)
        for start in range(0, pairs * width, width)
        for shift in (0, unique)
    ]


def tolerance(probability, trials):
    """4.5 standard errors of a share, and one more trial: a true claim fails about once in 100,000 runs."""
    return 4.5 * math.sqrt(probability * (1 - probability) / trials) + 1 / trials
