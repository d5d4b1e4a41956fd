"""Checking results with SciPy and NumPy alone."""

import functools
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import scipy.sparse

from bench.harness import Job
from lshjoin.data.batch import NumberedTokens
from lshjoin.data.collect import collect
from lshjoin.io.read import stream_batches
from lshjoin.io.schema import InputSchema
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context

_RESCORED = 2000


class Data(NamedTuple):
    matrix: Any  # a row for each record: ones, or tf-idf weights of length 1
    ids: Any


@functools.lru_cache(maxsize=1)
def load_data(path: Path, measure: str, reading: tuple[tuple[str, Any], ...]) -> Data:
    records = collect([stream_batches([path], InputSchema(ReadOptions(**dict(reading))), Context())])
    sets = cast(NumberedTokens, records.content)
    weights = np.ones(sets.entries) if sets.weights is None or measure != "cosine" else sets.weights
    matrix = scipy.sparse.csr_matrix((weights, sets.tokens, sets.offsets), (len(sets), len(sets.keys)))
    matrix.sort_indices()
    if measure == "cosine":
        matrix.data *= (np.log((1 + len(records)) / (1 + np.bincount(matrix.indices))) + 1)[matrix.indices]
        matrix.data /= np.repeat(np.sqrt(matrix.multiply(matrix).sum(axis=1).A1), np.diff(matrix.indptr))
    return Data(matrix, records.labels[0].ids)


def data_of(job: Job) -> Data:
    return load_data(job.path, job.measure, tuple(job.reading.items()))


def keys_of(table: pa.Table, ids: Any = None) -> np.ndarray:
    """A result's pairs as `left << 32 | right`."""
    left, right = (
        (table[side] if ids is None else pc.index_in(table[side], ids)).to_numpy().astype(np.int64)
        for side in ("left", "right")
    )
    return np.asarray(left << 32 | right)


def read_keys(path: Path) -> np.ndarray:
    return keys_of(pq.read_table(path))


def faults_of(keys: np.ndarray, scores: np.ndarray, job: Job, data: Data) -> list[str]:
    """What is wrong with a result in itself. A sample of its pairs is scored again."""
    sample = np.random.default_rng(0).integers(0, max(len(keys), 1), min(_RESCORED, len(keys)))
    left, right = data.matrix[keys[sample] >> 32], data.matrix[keys[sample] & 0xFFFFFFFF]
    exact = left.multiply(right).sum(axis=1).A1
    if job.measure == "jaccard":
        exact /= left.getnnz(axis=1) + right.getnnz(axis=1) - exact
    checks = {
        "a pair is repeated": (np.diff(np.sort(keys)) == 0).any(),
        "a pair is out of order": (keys >> 32 >= keys & 0xFFFFFFFF).any(),
        "a score is under the threshold": (scores < float(job.threshold)).any(),
        "a score is wrong": (np.abs(exact - scores[sample]) > 1e-6).any(),
    }
    return [fault for fault, found in checks.items() if found]


def least_recall(true_pairs: int) -> float:
    """The default recall, less three standard deviations."""
    return float(0.99 - 3 * (0.01 / max(true_pairs, 1)) ** 0.5)


def recall_and_precision(keys: np.ndarray, true_keys: np.ndarray) -> tuple[float, float]:
    both = np.sort(np.concatenate((keys, true_keys)))
    hits = int((both[1:] == both[:-1]).sum())
    return hits / len(true_keys) if len(true_keys) else 1.0, hits / len(keys) if len(keys) else 1.0
