"""Every route writes the same: the pairs, the clusters, the dropped and the kept records, and the warnings."""

import contextlib
import json
import shutil
from pathlib import Path

import pytest

from tests.differential import brute_force
from tests.differential.cases import JOBS, UNHASHED
from tests.differential.checks import SURE_HASHING, check_tables, run_case, write_inputs
from tests.differential.twists import TWISTS, draw_large_crowd, draw_twisted_case
from tests.rounds import IS_LONG, IS_THOROUGH, ROUNDS
from tests.steering import changes, cramp
from tests.storing import TABLES, load

EVERY_TWIST = len(JOBS) * len(TWISTS)
SEEDS = range(ROUNDS // 10 if IS_LONG else EVERY_TWIST * (4 if IS_THOROUGH else 1))
REPORTED = ("measure", "records", "right_records", "empty_records", "skipped_records", "pairs")


def routes_of(case):
    can_hash = case.kind not in ("strings", "fields") and case.measure not in UNHASHED
    takes_pairs = case.job in ("join", "dedup")
    return [
        "in memory",
        "with a work dir",
        "in blocks",
        *["by bands", "hashed"] * can_hash,
        *["by given pairs"] * takes_pairs,
    ]


def outputs_by(route, case, cli, room):
    """The tables that a route writes, and what else it leaves or says."""
    Path(route).mkdir()
    method = SURE_HASHING if route in ("by bands", "hashed") else "--exact"
    running = "--work-dir work" * (route in ("with a work dir", "in blocks", "by bands"))
    said = []

    def run(line):
        is_last = line.split()[0] in ("join", "dedup", "query")
        keeps = " -o kept/" * line.startswith("dedup")
        said.append(finished := cli(line + keeps + " --report report.json" * is_last))
        return finished

    with contextlib.chdir(route), changes:
        if route in ("in blocks", "by bands"):
            cramp(room=room, piece_bytes=room // 60)
        if route == "by given pairs":
            cli(f"join {write_inputs(case)} {case.options} --exact -o given.parquet")
            method = "--pairs given.parquet"
        tables = run_case(case, run, running, method, additions=2 * bool(running))
        report = json.loads(Path("report.json").read_text())
        others = {
            "report": {key: report[key] for key in REPORTED},
            "warnings": sorted(line for line in said[-1].err.splitlines() if line.startswith("warning")),
            "kept": {
                path: load(path) if path.suffix[1:] in TABLES else path.read_bytes()
                for path in Path("kept").glob("*")
            },
        }
    shutil.rmtree(route)
    return tables, others


@pytest.mark.parametrize("seed", SEEDS)
def test_a_case_with_a_twist(cli, seed):
    print(case := draw_twisted_case(seed))
    first = None
    for route in routes_of(case):
        print(route)
        tables, others = outputs_by(route, case, cli, room=40_000)
        check_tables(case, tables)
        assert others == (first := first or others)
        assert others["report"]["measure"] == case.measure and bool(others["kept"]) == (case.job == "dedup")


@pytest.mark.parametrize("seed", range(ROUNDS // 200 if IS_LONG else 6 if IS_THOROUGH else 1))
def test_a_large_crowd(cli, seed):
    print(case := draw_large_crowd(seed))
    first = None
    for route in routes_of(case):
        print(route)
        tables, others = outputs_by(route, case, cli, room=1_500_000)
        scores = [row.pop("distance" if case.is_distance else "similarity") for row in tables["dropped"]]
        first = first or (tables, others, scores)
        assert (tables, others) == first[:2] and scores == pytest.approx(first[2], abs=2e-6)
    assert len(first[2]) > 500


def test_every_job_gets_every_twist_and_most_have_pairs():
    cases = [draw_twisted_case(seed) for seed in range(EVERY_TWIST)]
    for job in JOBS:
        of_job = [case for case in cases if case.job == job]
        assert any(not case.names_measure for case in of_job) and any(case.placeholder for case in of_job)
        assert sum(bool(case.formats) for case in of_job) == 2
        assert min(len(side) for case in of_job for side in (case.left, case.right or case.left)) == 1
    assert sum(len(brute_force.true_pairs(case)) > 5 for case in cases) > 0.6 * len(cases)
