"""`--guarantee average`: the share of the true pairs that is found reaches the recall, with 99% confidence."""

import json
import math
from pathlib import Path

import numpy as np
import pytest

import lshjoin
from lshjoin.engine.certify import _Audit
from lshjoin.options.choices import DOUBT
from tests.naive import tolerance
from tests.rounds import ROUNDS
from tests.vectors import as_rows, clustered

RUNS = max(ROUNDS // 50, 10)
RECALL = 0.9


def allowed_failures(runs):
    """The least number of failures that a chance of `DOUBT` exceeds less than once in 100,000 times."""
    chances = np.cumsum(
        [
            math.comb(runs, count) * DOUBT**count * (1 - DOUBT) ** (runs - count)
            for count in range(60)
            if count <= runs
        ]
    )
    return int(np.searchsorted(chances, 1 - 1e-5))


@pytest.mark.parametrize("together", [1, 10])
def test_the_bet_accepts_too_little_effort_once_in_a_hundred_times(together):
    """Efforts are uniform, so one under 0.95 misses over 5%. A record's ten pairs may all need the same."""
    rng, records, trials = np.random.default_rng(together), 400, 3000
    owners, ones, chosen = np.repeat(np.arange(records), 10), np.ones(10 * records), []
    for _ in range(trials):
        audit = _Audit(
            owners, np.repeat(rng.random(10 * records // together), together), ones, ones[:records]
        )
        chosen.append(audit.least_effort(lambda missed: missed / 10, 0.05))
    assert np.mean(np.array(chosen) < 0.95) <= DOUBT + tolerance(DOUBT, trials)
    assert np.median(chosen) < 0.99


def shapeless():
    """Rows without clusters, so that many neighbours lie in other cells."""
    return np.random.default_rng(0).normal(size=(3000, 6))


def with_outlying_clusters():
    """A sixth of the rows are in far clusters of a dozen, which k-means splits or overlooks."""
    rng = np.random.default_rng(1)
    far = np.repeat(rng.normal(0, 30, (40, 6)), 12, axis=0) + rng.normal(0, 12, (480, 6))
    return np.concatenate((clustered(2, 2520, 6, spread=0.05, dtype=np.float64), far))


def with_one_crowd():
    """A twentieth of the rows have most of the pairs."""
    rows = shapeless()
    rows[::20] = rows[::20] * 0.2 + 0.7
    return rows


def with_copies():
    """Few distinct rows stand for most of the records."""
    rows = shapeless()
    return np.concatenate((rows, np.repeat(rows[:300], 5, axis=0)))


def keys(table):
    return table["left"].to_numpy().astype(np.int64) << 32 | table["right"].to_numpy()


@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize("goal", [{"top_k": 5}, {"radius": 1.8}], ids=["top-k", "radius"])
@pytest.mark.parametrize("make", [shapeless, with_outlying_clusters, with_one_crowd, with_copies])
def test_the_certified_share_is_found(make, goal, sides):
    rows = make()
    left, right = (rows, None) if sides == 1 else (rows[::2], rows[1::2])
    options = {"right": right, "measure": "euclidean", "threads": 1, **goal}
    true, recalls = np.sort(keys(lshjoin.join(left, exact=True, **options))), []
    for seed in range(RUNS):
        found = np.sort(keys(lshjoin.join(left, method="cells", recall=RECALL, seed=seed, **options)))
        is_true = true.take(np.searchsorted(true, found), mode="clip") == found
        assert np.diff(found).all() and ("top_k" in goal or is_true.all())
        recalls.append(is_true.sum() / len(true))
    assert (np.array(recalls) < RECALL).sum() <= allowed_failures(RUNS)
    # Two sides may have too few pairs for a sample to certify, and then all are found.
    assert min(recalls) < 1 or (sides == 2 and "radius" in goal)


def test_dedup_leaves_no_more_than_the_missed_pairs(cli):
    np.save("a.npy", rows := shapeless())
    cli(
        f"dedup a.npy -m euclidean --radius 1.8 --method cells --recall {RECALL} -o kept.npy --report report.json"
    )
    report, kept = json.loads(Path("report.json").read_text()), np.load("kept.npy")
    assert (report["method"], report["certified_recall"], report["guaranteed_recall"]) == (
        "cells",
        RECALL,
        None,
    )
    within = {"measure": "euclidean", "radius": 1.8, "exact": True}
    assert len(lshjoin.join(kept, **within)) <= (1 - RECALL) * len(lshjoin.join(rows, **within))
    assert len(set(lshjoin.join(rows, right=kept, **within)["left"].to_pylist())) == len(rows)


def test_the_rows_are_the_same_on_any_threads_and_in_tasks(cli):
    np.save("a.npy", shapeless())
    for goal in ("--top-k 5", "--radius 1.8"):
        line = f"join a.npy -m euclidean {goal} --method cells --recall {RECALL} --sort"
        one = cli(f"{line} --threads 1")
        assert "average recall of at least 90%, with 99% confidence" in one.err
        assert one.out == cli(f"{line} --threads 3").out == cli(f"{line} --work-dir work{goal[-1]}").out


def test_a_method_for_each_pair_keeps_the_average_by_a_stricter_recall(cli):
    np.save("a.npy", rows := clustered(0, 300, 16))
    found = cli("join a.npy -t 0.9 --method lsh --guarantee average --recall 0.9 --report report.json").rows
    report = json.loads(Path("report.json").read_text())
    assert report["guaranteed_recall"] is None and 0.9 <= report["certified_recall"] < 1
    assert len(found) >= 0.99 * len(as_rows(lshjoin.join(rows, 0.9, exact=True)))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("join a.npy -t 0.9 --method cells --guarantee pair", "leave out --guarantee pair"),
        ("join a.npy -t 0.9 --method cells --test bayes", "leave out --test"),
        ("join a.npy -m manhattan --radius 1 --method cells", "cannot serve manhattan"),
        ("join sample.svm -t 0.9 --method cells", "cannot serve sparse records"),
        ("join sample.svm --top-k 1 --method cells", "cannot serve sparse records"),
        ("candidates a.npy -t 0.9 --method cells -o c.parquet", "use `lshjoin join`"),
    ],
)
def test_refusals(cli, samples, line, message):
    np.save("a.npy", clustered(0, 30, 16))
    assert message in cli(line, 2).err


def test_past_the_budget_cells_are_refused_and_the_average_is_kept_without_them(cli, cramped):
    np.save("a.npy", clustered(0, 6000, 64))
    assert "needs all records in memory" in cli("join a.npy -t 0.99 --method cells --work-dir one", 2).err
    found = cli("join a.npy -t 0.99 --guarantee average --work-dir two").rows
    assert len(found) >= 0.99 * len(cli("join a.npy -t 0.99 --exact").rows) > 1000


def test_later_stages_know_what_was_certified(cli):
    np.save("a.npy", np.random.default_rng(0).normal(size=(50, 4)).astype(np.float32))
    cli("join a.npy -t 0.9 --method cells -o pairs.parquet")
    assert "no pair is missed" in cli("join a.npy --pairs pairs.parquet").err
    assert "100% on average" in cli("evaluate pairs.parquet --input a.npy").out.replace(".00", "")
