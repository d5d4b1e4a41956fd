"""For every measure and every kind of record that it takes: seeded records, and the score of each pair."""

import functools
import random
from typing import NamedTuple

import numpy as np
import scipy.sparse

from lshjoin.measures.registry import MEASURES
from tests.joining import read_join
from tests.naive_strings import STRING_MEASURES, misspelled, similarity

RECORDS, LEFT_RECORDS = 240, 90
PROBLEMS = [(name, kind) for name, measure in MEASURES.items() for kind in sorted(measure.kinds)]


def _common(a, b):
    return np.count_nonzero((a != 0) & (b != 0), axis=-1)


def _size(a):
    return np.count_nonzero(a, axis=-1)


# A new measure needs its formula here. A distance scores minus itself.
PARAMETERS = {"minkowski": {"power": 0.7}, "gaussian": {"bandwidth": 3}, "laplacian": {"bandwidth": 20}}
FORMULAS = {
    "jaccard": lambda a, b: _common(a, b) / (_size(a) + _size(b) - _common(a, b)),
    "dice": lambda a, b: 2 * _common(a, b) / (_size(a) + _size(b)),
    "braun-blanquet": lambda a, b: _common(a, b) / np.maximum(_size(a), _size(b)),
    "containment": lambda a, b: _common(a, b) / _size(a),
    "overlap": lambda a, b: _common(a, b) / np.minimum(_size(a), _size(b)),
    "cosine": lambda a, b: (a * b).sum(-1) / np.sqrt((a * a).sum(-1) * (b * b).sum(-1)),
    "weighted-jaccard": lambda a, b: np.minimum(a, b).sum(-1) / np.maximum(a, b).sum(-1),
    "hamming": lambda a, b: -_size((a != 0) != (b != 0)),
    "euclidean": lambda a, b: -np.sqrt(((a - b) ** 2).sum(-1)),
    "manhattan": lambda a, b: -np.abs(a - b).sum(-1),
    "minkowski": lambda a, b: -((np.abs(a - b) ** 0.7).sum(-1) ** (1 / 0.7)),
    "gaussian": lambda a, b: np.exp(-((a - b) ** 2).sum(-1) / 18),
    "laplacian": lambda a, b: np.exp(-np.abs(a - b).sum(-1) / 20),
} | {
    name: lambda a, b, name=name: [similarity(name, *sorted((a, other))) for other in b]
    for name in STRING_MEASURES
}


class Problem(NamedTuple):
    dataset: object
    measure: object
    spec: object
    scores: np.ndarray  # of the record at one position of the dataset against the one at another
    is_pair: np.ndarray  # whether a join reports those two in that order


def _matrix(kind, weighted):
    """Families of six records, each a more or less altered copy of one."""
    rng, (width, filled) = np.random.default_rng(1), (640, 30) if kind == "tokens" else (128, 60)
    rows = np.repeat(rng.random((RECORDS // 6, width)) < filled / width, 6, axis=0).astype(float)
    if weighted:
        rows *= np.repeat(rng.uniform(0.5, 2, (RECORDS // 6, width)), 6, axis=0) * rng.uniform(
            0.9, 1.1, rows.shape
        )
    for row in rows:
        changed = rng.integers(1, 7)
        row[rng.choice(np.flatnonzero(row), changed, replace=False)] = 0
        row[rng.integers(0, width, rng.integers(0, changed + 1))] = 1
    return rng.permutation(rows)


def _strings():
    """Families of six misspellings of one word. The number at the end makes each distinct."""
    rng, letters = random.Random(1), "abcdefghijklmnopqrst"
    words = ["".join(rng.choices(letters, k=rng.randint(4, 8))) for _ in range(RECORDS // 6)]
    strings = [f"{misspelled(rng, word, letters, 2)}{number}" for word in words for number in range(6)]
    return np.array(rng.sample(strings, RECORDS), object)


@functools.cache
def _scored(name, kind):
    rows = _strings() if kind == "strings" else _matrix(kind, MEASURES[name].reads_weights and kind != "bits")
    return rows, np.array([FORMULAS[name](row, rows) for row in rows], float)


@functools.cache
def problem(name, kind, two_sided):
    rows, scores = _scored(name, kind)
    # The bound lets about half of each family's pairs pass, and lies between two scores.
    ranked = np.unique(scores.round(9))
    place = np.searchsorted(ranked, np.sort(scores, axis=None)[-4 * RECORDS] - 1e-8)
    bound = abs(ranked[place - 1 : place + 1].mean())
    given = {
        "tokens": scipy.sparse.csr_array,
        "vectors": np.array,
        "strings": list,
        "bits": lambda x: np.packbits(x != 0, axis=1),
    }
    sides = np.split(rows, [LEFT_RECORDS]) if two_sided else [rows]
    options = {"radius" if MEASURES[name].is_distance else "threshold": bound} | PARAMETERS.get(name, {})
    job = read_join(*map(given[kind], sides), measure=name, packed_bits=kind == "bits", **options)
    dataset, measure = job.prepared.dataset, job.prepared.measure
    assert dataset.kind == kind
    records = job.prepared.groups.representatives[dataset.groups]
    scores = scores[np.ix_(records, records)]
    is_pair = (scores >= float(measure.threshold)) & ~np.eye(len(records), dtype=bool)
    if two_sided:
        is_pair &= np.outer(records < LEFT_RECORDS, records >= LEFT_RECORDS)
    assert is_pair.sum() > 100
    return Problem(dataset, measure, job.spec, scores, is_pair)


def unordered(pairs):
    return [tuple(sorted(pair)) for pair in zip(*(column.tolist() for column in pairs[:2]), strict=True)]
