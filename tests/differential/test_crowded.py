"""The searches that only large crowds and long strings get give the rows of brute force on small cases too."""

import random
from dataclasses import replace

import pytest

from lshjoin.clustering import in_runs
from lshjoin.engine import near_copies
from lshjoin.methods import registry
from tests.differential.cases import JOBS, WEIGHTED_MEASURES, draw_case
from tests.differential.checks import check
from tests.differential.string_cases import draw_string_case
from tests.differential.twists import with_a_crowd
from tests.naive_strings import EDIT_MEASURES
from tests.rounds import IS_LONG, IS_THOROUGH, ROUNDS
from tests.steering import cramp

SEEDS = range(ROUNDS // 20 if IS_LONG else 40 if IS_THOROUGH else 8)


def crowded_case(seed, job, is_wanted=lambda case: True):
    """A drawn case of this job, with a crowd and with copies of some of its records."""
    rng = random.Random(seed)
    while True:
        draw = rng.choice([draw_case, draw_case, draw_string_case])
        case = draw(rng.randrange(10**6) * len(JOBS) + JOBS.index(job))
        if case.job == job and is_wanted(case):
            case = with_a_crowd(case, rng, 25)
            left, right = (side and side + rng.choices(side, k=8) for side in (case.left, case.right))
            return replace(case, left=left, right=right)


@pytest.mark.parametrize("seed", SEEDS)
def test_dedup_in_runs(cli, monkeypatch, seed):
    monkeypatch.setattr(in_runs, "has_crowds", lambda store, seed: True)
    cramp(room=40_000, piece_bytes=600)
    check(crowded_case(seed, "dedup"), cli, "--work-dir work", "--exact")


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("job", ["top-k", "query"])
def test_the_best_partners_in_a_crowd(cli, monkeypatch, job, seed):
    monkeypatch.setattr(near_copies, "_MIN_PAIRS", 20)
    monkeypatch.setattr(near_copies, "_LOWEST_TIER", 4)
    case = crowded_case(seed, job, lambda case: case.top_k and case.kind not in ("vectors", "bits"))
    check(case, cli, "", "--exact")


@pytest.mark.parametrize("seed", SEEDS)
def test_a_matching_of_copies(cli, seed):
    # Weighted scores that are equal may differ in their last digit, which would decide a matching.
    case = crowded_case(seed, "join", lambda case: case.measure not in (*WEIGHTED_MEASURES, "fields"))
    if seed % 2:
        cramp(room=40_000, piece_bytes=600)
    check(replace(case, one_to_one=True), cli, "--work-dir work" * (seed % 2), "--exact")


@pytest.mark.parametrize("seed", SEEDS)
def test_strings_by_their_grams(cli, monkeypatch, seed):
    others = ("strings.segments:SegmentIndex", "strings.count_scan:CountScan")
    monkeypatch.setattr(registry, "METHODS", [each for each in registry.METHODS if each.path not in others])
    job = ["join", "dedup"][seed % 2]
    check(crowded_case(seed, job, lambda case: case.measure in EDIT_MEASURES), cli, "", "--exact")
