"""Every job gives the rows of brute force, however it is run. `make fuzz` runs many more cases, in more ways."""

import functools
import itertools
import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.conftest import Finished
from tests.differential import brute_force
from tests.differential.cases import JOBS, KINDS, UNHASHED, draw_case
from tests.differential.checks import SURE_HASHING, check
from tests.differential.string_cases import draw_string_case
from tests.rounds import IS_LONG, IS_THOROUGH, ROUNDS, long_only, thorough_only
from tests.steering import cramp, stream

SEEDS = range(ROUNDS // 5 if IS_LONG else 130 if IS_THOROUGH else 65)


@pytest.mark.parametrize("way", ["in memory", "with a work dir", "in blocks", "by bands"])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_drawn_case(cli, seed, way):
    case = draw_case(seed)
    hashes = case.measure not in UNHASHED and (way == "by bands" or (way != "in blocks" and seed % 4 == 0))
    if way in ("in blocks", "by bands"):
        cramp(room=40_000, piece_bytes=600)
    running = "" if way == "in memory" else "--work-dir work"
    check(case, cli, running, SURE_HASHING if hashes else "--exact", additions=2 * (way != "in memory"))


@pytest.mark.parametrize("way", ["in memory", "with a work dir", "in blocks"])
@pytest.mark.parametrize("seed", SEEDS if IS_THOROUGH else [*range(20), 35, 36, 37, 38])
def test_a_drawn_case_of_strings_or_fields(cli, monkeypatch, seed, way):
    if seed % 2:  # The planner then chooses an index, as it would for many records.
        monkeypatch.setattr("lshjoin.methods.fields.field_index._SMALL_JOB", -1)
        monkeypatch.setattr("lshjoin.methods.strings.count_scan._SMALL_JOB", -1)
    if way == "in blocks":
        cramp(room=40_000, piece_bytes=600)
    running = "" if way == "in memory" else "--work-dir work"
    check(draw_string_case(seed), cli, running, "--exact", additions=2 * (way != "in memory"))


cached_case = functools.cache(draw_case)


def first_cases(count, kinds, measures, jobs):
    """So many of the drawn cases that have one of these kinds, measures and jobs."""
    cases = map(cached_case, itertools.count())
    wanted = (
        case
        for case in cases
        if (case.kind, case.weights) in kinds and case.measure in measures and case.job in jobs
    )
    return list(itertools.islice(wanted, count))


TO_STREAM = first_cases(
    len(SEEDS) // 6, [("text", "raw")], ["jaccard", "dice", "braun-blanquet"], ["join", "dedup"]
)
FOR_CELLS = first_cases(
    len(SEEDS) // 8, [("vectors", "raw")], ["cosine", "euclidean"], ["join", "top-k", "dedup"]
)


FOR_OTHER_METHODS = [
    (method, case)
    for method, measures in (
        ("filters", ["cosine"]),
        ("filters", ["euclidean", "minkowski", "gaussian", "laplacian"]),
        ("folding", ["jaccard", "dice", "braun-blanquet"]),
    )
    for case in first_cases(len(SEEDS) // 20, [(kind, "raw") for kind in KINDS], measures, JOBS)
]


@pytest.mark.parametrize("way", ["in memory", "in blocks"])
@pytest.mark.parametrize(("method", "case"), FOR_OTHER_METHODS, ids=str)
def test_a_drawn_case_by_a_method_that_must_be_named(cli, method, case, way):
    if way == "in blocks":
        cramp(room=40_000, piece_bytes=600)
    running = "" if way == "in memory" else "--work-dir work"
    check(case, cli, running, f"--method {method} --recall 0.9999999", additions=2 * (way != "in memory"))


@pytest.mark.parametrize("way", ["in groups", "in crowds", "in crowds, with a work dir"])
@pytest.mark.parametrize("case", TO_STREAM, ids=str)
def test_a_drawn_case_streamed(cli, case, way):
    stream(group_tokens=300 if way == "in groups" else 30)
    if "work dir" in way:
        cramp(room=9000, piece_bytes=600)
    check(
        case,
        cli,
        "--work-dir work --report report.json" if "work dir" in way else "--report report.json",
        "--recall 0.9999999",
    )
    assert json.loads(Path("report.json").read_text())["method"] == "lsh"


@pytest.mark.parametrize("way", ["in memory", "with a work dir", "in blocks"])
@pytest.mark.parametrize("case", FOR_CELLS, ids=str)
def test_a_drawn_case_on_average(cli, monkeypatch, case, way):
    """No sample can certify so few records, so no pair may be missed."""
    monkeypatch.setattr("lshjoin.stores.prepared._MIN_DENSITY", 1e-9)
    if way == "in blocks":
        cramp(room=40_000, piece_bytes=600)
    method = "--guarantee average" if way == "in blocks" else "--method cells"
    check(case, cli, "" if way == "in memory" else "--work-dir work", method)


@thorough_only
@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 10])
@pytest.mark.parametrize("draw", [draw_case, draw_string_case])
def test_a_drawn_case_on_dask(cli, dask, seed, draw):
    case = draw(seed)
    if seed % 2:
        cramp(room=40_000, piece_bytes=600)
    method = (
        SURE_HASHING if seed % 4 == 1 and draw is draw_case and case.measure not in UNHASHED else "--exact"
    )
    check(case, cli, f"--scheduler {dask.scheduler.address} --work-dir work", method)


@long_only
@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 40])
def test_a_drawn_case_past_a_real_budget(cli, seed):
    """So many records that are in no pair come with the case's own that it does not fit in the least budget."""
    case = draw_case(seed).among_missing_records(1_800_000)

    def process(line):
        finished = subprocess.run(
            [sys.executable, "-m", "lshjoin", *line.split()], capture_output=True, text=True, check=False
        )
        assert finished.returncode == 0, finished.stderr
        said.append(finished.stderr)
        return Finished(0, finished.stdout, finished.stderr)

    said = []
    check(case, process, "--memory 448M", "--exact")
    assert case.job == "query" or "divided into tasks" in "".join(said)


def test_the_cases_are_varied_and_have_pairs():
    cases = [draw_case(seed) for seed in SEEDS]
    assert len({(case.job, case.measure) for case in cases}) == 5 * 13 - 2
    assert len({(case.job, case.kind) for case in cases}) >= 22
    assert sum(len(brute_force.true_pairs(case)) > 5 for case in cases) > 0.6 * len(cases)
