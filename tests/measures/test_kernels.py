"""The kernel similarities and Minkowski's distance, at the edges of their ranges."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import lshjoin
from lshjoin.methods.vectors.vector_scan import _TINY, _subtract_and_raise
from tests.vectors import as_rows, clustered


@pytest.mark.parametrize("power", [0.01, 0.3, 0.99, 1.01, 1.9])
def test_the_scans_bound_on_a_fractional_power_is_low_but_near(power):
    rng = np.random.default_rng(0)
    probes, rows = (
        rng.uniform(-1, 1, (count, 1)) * 10.0 ** -rng.integers(0, 9, (count, 1)) for count in (64, 500)
    )
    rows[:64] = probes * (1 + 3e-8 * rng.integers(-3, 4, (64, 1)))
    _subtract_and_raise(probes.T.astype("f4"), rows.astype("f4"), power, bounds := np.empty((500, 64), "f4"))
    true = np.abs(rows - probes.T) ** power
    assert (-bounds <= true * (1 + 1e-6) + _TINY**power).all() and np.median(-bounds[64:] / true[64:]) > 0.85


@pytest.mark.parametrize("offset", [0, 1e9])
@pytest.mark.parametrize("power", [0.05, 0.5, 1, 1.5, 2])
def test_minkowski_gives_the_pairs_and_the_neighbours_of_scipy(power, offset):
    rows = clustered(1, 1200, 20, dtype="f8").round(1) + offset
    distances = cdist(rows, rows, "minkowski", p=power)
    np.fill_diagonal(distances, np.inf)
    radius = np.sort(distances, axis=None)[5000] * (1 + 1e-9)
    found = lshjoin.join(rows, measure="minkowski", power=power, radius=radius, exact=True, sort=True)
    left, right, scores = map(np.array, zip(*as_rows(found), strict=True))
    assert set(zip(*np.nonzero(np.triu(distances <= radius)), strict=True)) <= set(
        zip(left, right, strict=True)
    )
    assert scores == pytest.approx(distances[left, right], rel=1e-6) and scores.max() <= radius
    nearest = lshjoin.join(rows, measure="minkowski", power=power, top_k=1)
    assert nearest["distance"].to_numpy() == pytest.approx(distances.min(axis=1), rel=1e-9)


def test_a_pair_on_the_threshold_passes_and_only_copies_score_1():
    rows = np.array([[0, 0], [3, 4], [3, 4], [3, 4.001]])
    assert as_rows(lshjoin.join(rows, 1, measure="gaussian", bandwidth=5)) == [(1, 2, 1.0)]
    assert len(lshjoin.join(rows, math.exp(-0.5), measure="gaussian", bandwidth=5)) == 5
    assert len(lshjoin.join(rows, math.exp(-3.5), measure="laplacian", bandwidth=2)) == 5


def test_stages_and_indexes_inherit_the_parameter(cli):
    np.save("a.npy", clustered(1, 200, 5))
    expected = cli("join a.npy -m laplacian --bandwidth 2 -t 0.7 --exact --sort --report r.json").rows
    assert json.loads(Path("r.json").read_text())["bandwidth"] == 2
    cli("sketch a.npy -m laplacian --bandwidth 2 -o sketch.parquet")
    cli("candidates sketch.parquet -t 0.7 --recall 0.999999 -o candidates.parquet")
    assert cli("join a.npy --pairs candidates.parquet --sort").rows == expected != []
    assert "contradicts" in cli("join a.npy --pairs candidates.parquet --bandwidth 3", status=2).err
    cli("sketch a.npy -m laplacian --bandwidth 3 -o other.parquet")
    assert "make them alike" in cli("prune candidates.parquet --sketch other.parquet", status=1).err
    cli("index a.npy -m minkowski --power 0.5 --radius 2 -o a.index")
    assert "contradicts" in cli("query a.index a.npy --power 1", status=2).err


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ("-m minkowski --radius 1", 2, "minkowski needs a power; give --power"),
        ("-m gaussian -t 0.5", 2, "gaussian needs a bandwidth"),
        ("-m minkowski --power 3 --radius 1", 2, "from 0.001 to 2"),
        ("-m gaussian --bandwidth 0 -t 0.5", 2, "--bandwidth must be"),
        ("-m gaussian --bandwidth nan -t 0.5", 2, "--bandwidth must be"),
        ("-m gaussian --bandwidth 1 --radius 1", 2, "--radius bounds a distance"),
        ("-m euclidean --power 1 --radius 1", 2, "--power applies to -m minkowski"),
        ("-t 0.5 --bandwidth 1", 2, "applies to -m gaussian or -m laplacian"),
        ("-m minkowski --power 0.002 --top-k 1", 1, "row 0: its distances at --power 0.002 may pass"),
    ],
)
def test_refusals(cli, options, status, message):
    np.save("a.npy", clustered(1, 20, 5))
    assert message in cli(f"join a.npy {options}", status).err
