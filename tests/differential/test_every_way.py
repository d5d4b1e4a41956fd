"""Every job gives the rows of brute force, however it is run. `make fuzz` runs many more cases, in more ways."""

import functools
import itertools
import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from tests.conftest import Finished
from tests.cramping import cramp, stream
from tests.differential import brute_force
from tests.differential.cases import JOBS, KINDS, UNHASHED, WEIGHTED_MEASURES, draw_case
from tests.differential.string_cases import draw_string_case
from tests.rounds import IS_LONG, ROUNDS, long_only

SEEDS = range(ROUNDS // 5 if IS_LONG else 65)
SURE_HASHING = "--method lsh --recall 0.9999999"


@pytest.mark.parametrize("way", ["in memory", "with a work dir", "in blocks", "by bands"])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_drawn_case(cli, monkeypatch, seed, way):
    case = draw_case(seed)
    hashes = case.measure not in UNHASHED and (way == "by bands" or (way != "in blocks" and seed % 4 == 0))
    if way in ("in blocks", "by bands"):
        cramp(monkeypatch, room=40_000, piece_bytes=600)
    running = "" if way == "in memory" else "--work-dir work"
    check(case, cli, running, SURE_HASHING if hashes else "--exact", additions=2 * (way != "in memory"))


@pytest.mark.parametrize("way", ["in memory", "with a work dir", "in blocks"])
@pytest.mark.parametrize("seed", SEEDS if IS_LONG else range(20))
def test_a_drawn_case_of_strings_or_fields(cli, monkeypatch, seed, way):
    if seed % 2:  # The planner then chooses an index, as it would for many records.
        monkeypatch.setattr("lshjoin.methods.fields.field_index._SMALL_JOB", -1)
        monkeypatch.setattr("lshjoin.methods.strings.count_scan._SMALL_JOB", -1)
    if way == "in blocks":
        cramp(monkeypatch, room=40_000, piece_bytes=600)
    running = "" if way == "in memory" else "--work-dir work"
    check(draw_string_case(seed), cli, running, "--exact", additions=2 * (way != "in memory"))


cached_case = functools.cache(draw_case)


def first_cases(count, kinds, measures, jobs):
    """So many of the drawn cases that have one of these kinds, measures and jobs."""
    cases = map(cached_case, itertools.count())
    wanted = (
        own
        for own in cases
        if (own.kind, own.weights) in kinds and own.measure in measures and own.job in jobs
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
def test_a_drawn_case_by_a_method_that_must_be_named(cli, monkeypatch, method, case, way):
    if way == "in blocks":
        cramp(monkeypatch, room=40_000, piece_bytes=600)
    running = "" if way == "in memory" else "--work-dir work"
    check(case, cli, running, f"--method {method} --recall 0.9999999", additions=2 * (way != "in memory"))


@pytest.mark.parametrize("way", ["in groups", "in crowds", "in crowds, with a work dir"])
@pytest.mark.parametrize("case", TO_STREAM, ids=str)
def test_a_drawn_case_streamed(cli, monkeypatch, case, way):
    stream(monkeypatch, usual_tokens=300 if way == "in groups" else 30)
    if "work dir" in way:
        cramp(monkeypatch, room=9000, piece_bytes=600)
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
        cramp(monkeypatch, room=40_000, piece_bytes=600)
    method = "--guarantee average" if way == "in blocks" else "--method cells"
    check(case, cli, "" if way == "in memory" else "--work-dir work", method)


@long_only
@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 10])
@pytest.mark.parametrize("draw", [draw_case, draw_string_case])
def test_a_drawn_case_on_dask(cli, monkeypatch, dask, seed, draw):
    case = draw(seed)
    if seed % 2:
        cramp(monkeypatch, room=40_000, piece_bytes=600)
    method = (
        SURE_HASHING if seed % 4 == 1 and draw is draw_case and case.measure not in UNHASHED else "--exact"
    )
    check(case, cli, f"--scheduler {dask.scheduler.address} --work-dir work", method)


@long_only
@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 40])
def test_a_drawn_case_past_a_real_budget(cli, seed):
    """So many records that are in no pair come with the case's own that it does not fit in the least budget."""
    case = draw_case(seed).among_missing_records(400_000)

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


def check(case, cli, running, method, additions=0):
    print(case)
    left, right = case.write("left"), case.right and case.write("right")
    inputs = f"{left} --right {right}" if right else left
    top_k = f"--top-k {case.top_k}" if case.top_k else "--one-to-one" * case.one_to_one
    if case.job == "dedup":
        outputs = "--clusters out.jsonl" + " --dropped dropped.jsonl" * case.lists_dropped
        cli(
            f"dedup {inputs} {case.options} --linkage {case.linkage} --keep {case.keep} {outputs} {method} {running}"
        )
        check_clusters(case, list(map(json.loads, Path("out.jsonl").read_text().splitlines())))
        if case.lists_dropped:
            check_dropped(case, list(map(json.loads, Path("dropped.jsonl").read_text().splitlines())))
        return
    if case.job == "query":
        build_index(case, cli, method, additions)
        rows = cli(f"query a.index {left} {top_k} {running if '--memory' in running else ''}").rows
    elif case.job == "stages":
        rows = run_stages(case, cli, inputs, running, method)
    else:
        rows = cli(f"join {inputs} {case.options} {top_k} {method} {running}").rows
    (check_best if case.top_k else check_pairs)(case, [row[:3] for row in rows])
    if case.kind == "fields":
        scores = {named(case, *pair): case.all_scores(*pair) for pair in brute_force.true_pairs(case)}
        assert all(list(map(float, own)) == pytest.approx(scores[a, b], abs=1e-6) for a, b, *own in rows)


def build_index(case, cli, method, additions):
    """An index of the right side: made at once, or added to. tf-idf would be frozen before an addition.

    With additions, the queries are added too, and are then removed.
    """
    first, *later = case.right_in_parts(1 if case.weights == "tfidf" else 1 + additions)
    cli(f"index {first} {case.options} {method if 'filters' in method else '--exact'} -o a.index")
    for part in later:
        cli(f"index {part} --add -o a.index")
    if additions:
        cli(f"index {case.write('left')} --add -o a.index")
        has_names = case.name("left", 0) != "0"
        ids = (
            case.name("left", own) if has_names else len(case.right) + own for own in range(len(case.left))
        )
        Path("ids.txt").write_text("".join(f"{own}\n" for own in ids))
        cli("index --remove ids.txt -o a.index" + " --compact" * (len(case.left) % 2))


def run_stages(case, cli, inputs, running, method):
    if method != SURE_HASHING:
        cli(f"candidates {inputs} {case.options} {method} -o candidates.parquet {running}")
        return cli(
            f"join {inputs} --pairs candidates.parquet {running}" + " --one-to-one" * case.one_to_one
        ).rows
    cli(f"sketch {inputs} {case.options} -o sketch.parquet {running}")
    cli(f"candidates sketch.parquet {method} -o candidates.parquet {running}")
    cli(f"prune candidates.parquet --sketch sketch.parquet --alpha 1e-7 -o survivors.parquet {running}")
    return cli(f"join {inputs} --pairs survivors.parquet {running}").rows


def named(case, a, b):
    return case.name("left", a), case.name("left" if case.right is None else "right", b)


def check_pairs(case, rows):
    expected = {named(case, *pair): value for pair, value in brute_force.join_rows(case).items()}
    assert sorted((a, b) for a, b, _ in rows) == sorted(expected)
    assert {(a, b): float(value) for a, b, value in rows} == pytest.approx(expected, abs=1e-6)


def check_best(case, rows):
    found = {}
    for a, b, value in rows:
        found.setdefault(a, []).append((b, float(value)))
    ranked = brute_force.ranked_partners(case)
    assert found.keys() == {case.name("left", a) for a in ranked}
    for a, partners in ranked.items():
        own, expected = found[case.name("left", a)], {named(case, a, b)[1]: value for b, value in partners}
        best = list(expected)[: case.top_k]
        assert [value for _, value in own] == pytest.approx([expected[b] for b in best], abs=1e-6)
        assert dict(own) == pytest.approx({b: expected[b] for b, _ in own}, abs=1e-6) and len(
            dict(own)
        ) == len(own)
        # Equal weighted scores may come out one apart in the last digit, which then decides their order.
        if case.measure not in (*WEIGHTED_MEASURES, "fields") or all(
            value == round(value, 3) for value in expected.values()
        ):
            assert [b for b, _ in own] == best


def check_clusters(case, rows):
    found = [{column: None if own is None else str(own) for column, own in row.items()} for row in rows]
    expected = []
    for record, owner in enumerate(brute_force.clusters(case)):
        name = case.name("left", record)
        if case.right is None:
            expected.append({"id": name, "cluster": case.name("left", owner)})
        elif owner is None:
            expected.append({"id": name, "cluster": name, "right": None})
        else:
            expected.append({"id": name, "cluster": None, "right": case.name("right", owner)})
    assert found == expected


def check_dropped(case, rows):
    scores, owners = brute_force.true_pairs(replace(case, bound=None)), brute_force.clusters(case)
    links = [
        (own, owner) for own, owner in enumerate(owners) if owner is not None and (case.right or owner != own)
    ]
    assert [(str(row["id"]), str(row["kept"])) for row in rows] == [named(case, *link) for link in links]
    column = "distance" if case.is_distance else "similarity"
    assert [row[column] for row in rows] == pytest.approx([scores.get(link, 0) for link in links], abs=2e-6)


def test_the_cases_are_varied_and_have_pairs():
    cases = [draw_case(seed) for seed in SEEDS]
    assert len({(case.job, case.measure) for case in cases}) == 5 * 13 - 2
    assert len({(case.job, case.kind) for case in cases}) >= 22
    assert sum(len(brute_force.true_pairs(case)) > 5 for case in cases) > 0.6 * len(cases)
