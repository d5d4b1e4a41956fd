"""The scans in small integers give what float64 gives, on inputs that are large or odd enough for all their paths."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
import scipy.sparse

import lshjoin
from lshjoin.methods.vectors.quantised_scan import QuantisedScan
from tests.joining import read_join
from tests.vectors import bound_for, check_table, clustered, score_matrix


@pytest.fixture(autouse=True)
def _small_parts(monkeypatch):
    monkeypatch.setattr("lshjoin.methods.tokens.accumulator_scan._MIN_BLOCK", 256)
    monkeypatch.setattr("lshjoin.methods.tokens.accumulator_scan._MAX_BLOCK", 256)
    monkeypatch.setattr("lshjoin.methods.vectors.cell_scan._MAX_CELL", 64)
    monkeypatch.setattr("lshjoin.methods.vectors.quantised_scan._MIN_PROBES_TO_CLUSTER", 100)


def check_best(job, measure, left, right=None, allowed=True):
    """The rows have the true scores of their pairs, and those are the best there are. Returns the strategy."""
    ones, others, values = (column.to_numpy() for column in job.table().columns[:3])
    scores, sign = (
        score_matrix(measure, left, left if right is None else right),
        1 - 2 * (measure == "euclidean"),
    )
    close = {"rtol": 1e-9, "atol": 0} if sign < 0 else {"rtol": 0, "atol": 1e-6}
    np.testing.assert_allclose(values, scores[ones, others], **close)
    allowed = (
        allowed
        & (scores > (1e-6 if sign > 0 else -1))
        & (right is not None or ~np.eye(len(left), dtype=bool))
    )
    best = np.sort(np.where(allowed, -sign * scores, np.inf))[:, : job.spec.top_k]
    assert ones.tolist() == np.nonzero(np.isfinite(best))[0].tolist() and allowed[ones, others].all()
    np.testing.assert_allclose(values, -sign * best[np.isfinite(best)], **close)
    assert len(np.unique(ones * len(scores.T) + others)) == len(ones)
    return job.report()["strategy"]


def skewed(seed, records, vocabulary, length, signed):
    """Rows whose first columns are frequent, with a few dominant weights."""
    rng, rows = np.random.default_rng(seed), np.zeros((records, vocabulary))
    for row in rows:
        columns = (vocabulary * rng.random(rng.integers(1, length)) ** 3).astype(int)
        row[columns] = np.exp(rng.normal(0, rng.choice([0.1, 2]), len(columns))).round(3) + 0.001
    return rows * rng.choice([1, 1, -1 if signed else 1], rows.shape)


@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize(("vocabulary", "length"), [(60, 6), (3000, 5), (2500, 200)])
@pytest.mark.parametrize("measure", ["cosine", "signed cosine", "jaccard"])
def test_sparse_records(measure, vocabulary, length, sides):
    rows, measure = skewed(length, 700, vocabulary, length, "signed" in measure), measure.split()[-1]
    parts = np.split(rows if measure == "cosine" else np.sign(rows), sides)
    job = read_join(*map(scipy.sparse.csr_array, parts), measure=measure, top_k=4)
    assert check_best(job, measure, *parts) == "scan of accumulators"


@pytest.mark.parametrize("length", [15_000, 60_000])
def test_records_so_long_that_rounding_could_overflow_a_sum(length):
    rng = np.random.default_rng(0)
    rows = np.repeat(rng.random((3, 80_000)) < length / 80_000, 3, axis=0) * rng.uniform(0.9, 1, (9, 80_000))
    job = read_join(scipy.sparse.csr_array(rows), measure="cosine", top_k=3)
    assert check_best(job, "cosine", rows) == "scan of accumulators"


def near_copies(width):
    rows = clustered(3, 500, width, spread=0.5)
    rows[::2] = rows[1] + 1e-4 * np.random.default_rng(0).normal(size=(250, width))
    return rows


DENSE = {
    "narrow": lambda: clustered(0, 500, 25, spread=1),
    "wide": lambda: clustered(1, 400, 301, spread=1),
    "near-copies": lambda: near_copies(64),
    "far from the origin": lambda: clustered(2, 400, 40, dtype=np.float64) + 1e9,
    "tiny": lambda: clustered(2, 400, 40) * np.float32(1e-30),
    "huge": lambda: clustered(2, 400, 40) * np.float32(1e30),
    "all scales": lambda: clustered(4, 400, 40, dtype=np.float64) * np.logspace(-20, 20, 400)[:, None],
    "one long column": lambda: clustered(5, 400, 48) * np.float32([1e4, *[1] * 47]),
    "ties": lambda: np.random.default_rng(6).integers(1, 3, (400, 24)).astype(np.float32),
}


@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize("name", DENSE)
@pytest.mark.parametrize("measure", ["cosine", "euclidean"])
def test_dense_rows(monkeypatch, measure, name, sides):
    monkeypatch.setattr("lshjoin.planning.planner.methods_for", lambda *problem: [QuantisedScan])
    parts = np.split(DENSE[name](), sides)
    assert check_best(read_join(*parts, measure=measure, top_k=5), measure, *parts) == "8-bit scan"


@pytest.mark.parametrize(("measure", "bound"), [("cosine", 0.5), ("euclidean", 9)])
@pytest.mark.parametrize("sides", [1, 2])
def test_dense_rows_in_blocks(monkeypatch, measure, bound, sides):
    monkeypatch.setattr("lshjoin.planning.planner.methods_for", lambda *problem: [QuantisedScan])
    rows, blocks = (
        clustered(7, 600, 48, spread=1),
        (np.random.default_rng(0).random(600) ** 3 * 12).astype(int),
    )
    table = pa.table({"row": list(rows), "block": blocks})
    tables, parts = (
        [table.slice(start, 600 // sides) for start in range(0, 600, 600 // sides)],
        np.split(rows, sides),
    )
    same, options = (
        blocks[: 600 // sides, None] == blocks[-600 // sides :],
        {"columns": ("row",), "block_by": ("block",)},
    )
    assert check_best(read_join(*tables, measure=measure, top_k=3, **options), measure, *parts, allowed=same)
    found = read_join(*tables, **bound_for(measure, bound), **options).table(QuantisedScan())
    check_table(found, measure, bound, *parts, allowed=same)


def test_near_copies_are_told_apart_without_verifying_them_all():
    rows = np.random.default_rng(0).normal(size=(4000, 64)).astype(np.float32)
    rows[1000:] = rows[0] + 1e-3 * rows[1000:]
    job = read_join(rows, top_k=5)
    assert len(job.table()) == 5 * len(rows)
    assert job.report()["verified"] < 100 * len(rows)


@pytest.mark.parametrize(
    "data", [scipy.sparse.csr_array(np.sign(skewed(0, 3000, 40, 6, False))), DENSE["ties"]()]
)
def test_the_rows_do_not_depend_on_the_threads(data):
    one, *others = (lshjoin.join(data, top_k=3, threads=threads) for threads in (1, 2, 5))
    assert len(one) > 1000 and all(one.equals(other) for other in others)


def test_top_k_is_explained_without_a_threshold(cli):
    np.save("a.npy", clustered(0, 600, 64))
    chosen = [line for line in cli("join a.npy --top-k 3 --explain").out.splitlines() if "<- chosen" in line]
    cli("join a.npy --top-k 3 --report report.json")
    assert [json.loads(Path("report.json").read_text())["strategy"] in line for line in chosen] == [True]


@pytest.mark.parametrize("rows", [np.ones((2, 3)), np.eye(2) * 1e-170, np.ones((2, 3), int)])
@pytest.mark.parametrize("options", [{}, {"radius": 1e99}, {"method": "cells"}])
def test_rows_that_hardly_differ_are_each_others_best(rows, options):
    found = lshjoin.join(rows, measure="euclidean", top_k=1, **options)
    assert found["right"].to_pylist() == [1, 0] and max(found["distance"].to_pylist()) < 1e-100
