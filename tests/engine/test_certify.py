"""`--guarantee average`: the share of the true pairs that is found reaches the recall, with 99% confidence."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import lshjoin
from lshjoin.engine.audit import Audit
from lshjoin.methods.vectors.cells import Cells
from lshjoin.options.choices import DOUBT
from tests.naive import tolerance
from tests.rounds import ROUNDS, thorough_only
from tests.vectors import as_rows, clustered

RUNS = ROUNDS // 4
# So many runs catch a certificate that is wrong in one run of five, 98 times in 100.
POWERFUL_RUNS = max(ROUNDS // 16, 64)
RECALL = 0.9
ORDINARY = 3000
JOBS = {
    "join": (lshjoin.join, {"radius": 1.0}),
    "join-right": (lshjoin.join, {"radius": 1.2}),
    "top-k": (lshjoin.join, {"top_k": 3}),
    "greedy": (lshjoin.dedup, {"radius": 1.1}),
    "components": (lshjoin.dedup, {"radius": 1.0, "linkage": "components"}),
    "dedup-right": (lshjoin.dedup, {"radius": 1.3}),
}


@pytest.fixture
def large_samples(monkeypatch):
    """A sample may be as large as the data, so that a few thousand rows are certified and not searched exactly."""
    monkeypatch.setattr("lshjoin.engine.audit._MAX_SAMPLED_SHARE", 1)


def allowed_failures(runs):
    """The least number of failures that a chance of `DOUBT` exceeds less than once in 100,000 times."""
    return stats.binom.isf(1e-5, runs, DOUBT)


@pytest.mark.parametrize("together", [1, 10])
def test_the_bet_accepts_too_little_effort_once_in_a_hundred_times(together):
    """Efforts are uniform, so one under 0.95 misses over 5%. A record's ten pairs may all need the same."""
    rng, records, trials = np.random.default_rng(together), 400, 3000
    owners, ones, chosen = np.repeat(np.arange(records), 10), np.ones(10 * records), []
    for _ in range(trials):
        efforts = np.repeat(rng.random(10 * records // together), together)
        audit = Audit(np.arange(records), owners, efforts, ones)
        chosen.append(audit.least_effort(lambda missed: 0.05 - missed / 10))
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
def test_the_certified_share_is_found(make, goal, sides, large_samples):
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


@functools.cache
def beside_crowds(noise):
    """Ordinary rows, and then, far from those, as many in crowds of 75. Without `noise`, a crowd's rows are copies."""
    rng = np.random.default_rng(2)
    crowds = np.repeat(rng.normal(size=(ORDINARY // 75, 6)) + 5, 75, axis=0)
    return np.concatenate((shapeless(), crowds + noise * rng.normal(size=crowds.shape)))


def found_for_ordinary(job, noise, **how):
    """For each ordinary left record, the number of its pairs that are found, or whether it is dropped."""
    command, options = JOBS[job]
    rows = beside_crowds(noise)
    left, right = (rows[::2], rows[1::2]) if "right" in job else (rows, None)
    table = command(left, right=right, measure="euclidean", threads=1, **options, **how)
    if command is lshjoin.dedup:
        clusters = table["cluster"]
        found = (
            clusters.is_null().to_numpy() if "right" in job else clusters.to_numpy() != np.arange(len(left))
        )
    elif job == "top-k":  # A wrong partner is farther than the last true one.
        records, distances = table["left"].to_numpy(), table["distance"].to_numpy()
        found = np.bincount(records[distances <= last_distances(noise)[records]], minlength=len(left))
    else:
        ends = [table[end].to_numpy() for end in (["left"] if "right" in job else ["left", "right"])]
        found = np.bincount(np.concatenate(ends), minlength=len(left))
    return found[: len(left) // 2]


@functools.cache
def last_distances(noise):
    table = lshjoin.join(beside_crowds(noise), measure="euclidean", exact=True, **JOBS["top-k"][1])
    return table["distance"].to_numpy().reshape(2 * ORDINARY, -1)[:, -1]


def recalls_beside_crowds(job, method="cells"):
    """The recall among the ordinary records in each of many runs. Half have copies, and half have near-copies."""
    recalls = []
    for parity, noise in enumerate((0, 0.01)):
        true = found_for_ordinary(job, noise, exact=True)
        for seed in range(parity, POWERFUL_RUNS, 2):
            found = found_for_ordinary(
                job, noise, method=method, guarantee="average", recall=RECALL, seed=seed
            )
            if JOBS[job][0] is lshjoin.dedup:
                recalls.append(found.sum() / true.sum())
            else:
                is_counted = (true > 0) & (true <= 32)
                recalls.append((found[is_counted] / true[is_counted]).mean())
    return np.array(recalls)


@pytest.mark.filterwarnings("ignore:chains of similar pairs")
@pytest.mark.parametrize(
    "job", [pytest.param(job, marks=() if job in ("join", "greedy") else thorough_only) for job in JOBS]
)
def test_copies_and_crowds_buy_no_misses_elsewhere(job, large_samples):
    recalls = recalls_beside_crowds(job)
    assert (recalls < RECALL).sum() <= allowed_failures(len(recalls))
    assert recalls.min() < 1  # A search that misses nothing would show nothing of the certificate.


@thorough_only
@pytest.mark.parametrize("job", ["join", "greedy"])
def test_a_certificate_that_is_wrong_in_one_run_of_five_is_caught(job, monkeypatch, large_samples):
    assert stats.binom.sf(allowed_failures(POWERFUL_RUNS), POWERFUL_RUNS, 0.2) > 0.98
    chance, with_effort = np.random.default_rng(0), Cells.with_effort
    monkeypatch.setattr(
        Cells, "with_effort", lambda cells, effort: with_effort(cells, effort if chance.random() > 0.2 else 0)
    )
    monkeypatch.setattr(f"{__name__}.POWERFUL_RUNS", 64)
    recalls = recalls_beside_crowds(job)
    assert (recalls < RECALL).sum() > allowed_failures(len(recalls))


@thorough_only
@pytest.mark.parametrize("job", ["join", "greedy"])
def test_a_method_for_each_pair_keeps_the_average_beside_crowds(job, monkeypatch):
    monkeypatch.setattr(f"{__name__}.POWERFUL_RUNS", 8)
    assert recalls_beside_crowds(job, "lsh").min() >= RECALL


def test_dedup_leaves_no_more_than_the_missed_pairs(cli, large_samples):
    np.save("a.npy", rows := shapeless())
    cli(
        f"dedup a.npy -m euclidean --radius 1.2 --method cells --recall {RECALL} -o kept.npy --report report.json"
    )
    report, kept = json.loads(Path("report.json").read_text()), np.load("kept.npy")
    assert (report["method"], report["certified_recall"], report["guaranteed_recall"]) == (
        "cells",
        RECALL,
        None,
    )
    within = {"measure": "euclidean", "radius": 1.2, "exact": True}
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
