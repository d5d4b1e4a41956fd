"""Running a case through the command line, and checking its rows against brute force."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

from tests.differential import brute_force
from tests.differential.cases import WEIGHTED_MEASURES

SURE_HASHING = "--method lsh --recall 0.9999999"


def check(case, cli, running, method, additions=0):
    print(case)
    check_tables(case, run_case(case, cli, running, method, additions))


def write_inputs(case):
    """Write both sides, and return the words that name them on a command line."""
    rights = case.write("right").split() if case.right else []
    return " --right ".join([case.write("left"), *rights])


def run_case(case, cli, running, method, additions=0):
    """The tables that the case's job writes, by their names."""
    top_k = f"--top-k {case.top_k}" if case.top_k else "--one-to-one" * case.one_to_one
    inputs = write_inputs(case)
    if case.job == "dedup":
        tables = ["clusters", *["dropped"] * case.lists_dropped]
        outputs = " ".join(f"--{name} {name}.jsonl" for name in tables)
        cli(
            f"dedup {inputs} {case.options} --linkage {case.linkage} --keep {case.keep} {outputs} {method} {running}"
        )
        return {
            name: list(map(json.loads, Path(f"{name}.jsonl").read_text().splitlines())) for name in tables
        }
    if case.job == "query":
        build_index(case, cli, method, additions)
        queries = inputs.partition(" --right ")[0]
        return {
            "pairs": cli(f"query a.index {queries} {top_k} {running if '--memory' in running else ''}").rows
        }
    if case.job == "stages":
        return {"pairs": run_stages(case, cli, inputs, running, method)}
    return {"pairs": cli(f"join {inputs} {case.options} {top_k} {method} {running}").rows}


def check_tables(case, tables):
    if case.job == "dedup":
        check_clusters(case, tables["clusters"])
        if case.lists_dropped:
            check_dropped(case, tables["dropped"])
        return
    rows = tables["pairs"]
    (check_best if case.top_k else check_pairs)(case, [row[:3] for row in rows])
    if case.kind == "fields":
        scores = {named(case, *pair): case.all_scores(*pair) for pair in brute_force.true_pairs(case)}
        assert all(
            list(map(float, values)) == pytest.approx(scores[a, b], abs=1e-6) for a, b, *values in rows
        )


def build_index(case, cli, method, additions):
    """An index of the right side: made at once, or added to. The first records settle any tf-idf and default measure.

    With additions, the queries are added too, and are then removed.
    """
    first, *later = case.right_in_parts(
        1 if case.weights == "tfidf" or not case.names_measure else 1 + additions
    )
    is_stored = method == SURE_HASHING or "filters" in method
    cli(f"index {first} {case.options} {method if is_stored else '--exact'} -o a.index")
    for part in later:
        cli(f"index {part} --add -o a.index")
    if additions:
        cli(f"index {case.write('left')} --add -o a.index")
        has_names = case.name("left", 0) != "0"
        ids = (
            case.name("left", record) if has_names else len(case.right) + record
            for record in range(len(case.left))
        )
        Path("ids.txt").write_text("".join(f"{name}\n" for name in ids))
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
        listed, expected = found[case.name("left", a)], {named(case, a, b)[1]: value for b, value in partners}
        best = list(expected)[: case.top_k]
        assert [value for _, value in listed] == pytest.approx([expected[b] for b in best], abs=1e-6)
        assert dict(listed) == pytest.approx({b: expected[b] for b, _ in listed}, abs=1e-6) and len(
            dict(listed)
        ) == len(listed)
        # Equal weighted scores may come out one apart in the last digit, which then decides their order.
        if case.measure not in (*WEIGHTED_MEASURES, "fields") or all(
            value == round(value, 3) for value in expected.values()
        ):
            assert [b for b, _ in listed] == best


def check_clusters(case, rows):
    found = [{column: None if value is None else str(value) for column, value in row.items()} for row in rows]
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
        (record, owner)
        for record, owner in enumerate(owners)
        if owner is not None and (case.right or owner != record)
    ]
    assert [(str(row["id"]), str(row["kept"])) for row in rows] == [named(case, *link) for link in links]
    column = "distance" if case.is_distance else "similarity"
    assert [row[column] for row in rows] == pytest.approx([scores.get(link, 0) for link in links], abs=2e-6)
