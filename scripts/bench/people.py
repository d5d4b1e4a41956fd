"""Matching two tables of generated people, beside Splink. Both are timed as whole processes.

`python -m bench.people LEFT RIGHT OUTPUT THREADS` is Splink's process.
"""

import importlib
import os
import string
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bench.harness import Bench, megabytes, print_head, print_row, run_process

# Each way of asking has a threshold and fields. Unrelated names get a Jaro-Winkler score near 0.5, so that the second
# must search far more pairs.
_JOBS = {
    "six fields by edits": (
        "0.65",
        [f"{name},measure=levenshtein" for name in ("given", "surname", "street", "city", "born")]
        + ["zip,measure=equal"],
    ),
    "seven fields, names by Jaro-Winkler": (
        "0.7",
        [
            "given,measure=jaro-winkler", "surname,measure=jaro-winkler", "street,measure=indel",
            "city,measure=indel,weight=0.5", "zip,measure=equal", "born,measure=levenshtein,weight=1.5",
            "country,measure=equal,weight=0.25",
        ],
    ),
}  # fmt: skip
# The first is a share of the records, and the others are shares of their values.
_MATCHED, _MISSPELLED, _MISSING = 0.5, 0.15, 0.03


def _words(rng: np.random.Generator, distinct: int, count: int, skew: float) -> list[str]:
    """So many draws, by Zipf's law, from `distinct` words that can be pronounced."""
    syllables = [
        one + two + end for one in "bcdfghjklmnprstvwz" for two in "aeiou" for end in ("", "", *"nrls")
    ]
    words = np.array(["".join(rng.choice(syllables, size)) for size in rng.integers(2, 4, distinct)])
    chances = 1 / np.arange(10, distinct + 10) ** skew
    return list(rng.choice(words, count, p=chances / chances.sum()).tolist())


def _spoiled(rng: np.random.Generator, value: str) -> str | None:
    if (luck := rng.random()) > _MISSPELLED + _MISSING:
        return value
    at, letters = rng.integers(len(value)), string.digits if value[0].isdigit() else string.ascii_lowercase
    head, tail, new = value[:at], value[at:], letters[rng.integers(len(letters))]
    edits = new + tail, tail[1:], new + tail[1:], tail[1:2] + tail[0] + tail[2:]
    return None if luck < _MISSING else head + edits[rng.integers(len(edits))]


def write_people(left: Path, right: Path, count: int) -> int:
    """Two tables of so many people. Those with the same `id` are one, and the number of those is returned."""
    rng, matches = np.random.default_rng(0), int(_MATCHED * count)
    total = 2 * count - matches
    days = np.datetime64("1930-01-01") + rng.integers(0, 80 * 365, total)
    columns = {
        "given": _words(rng, 3000, total, 1),
        "surname": _words(rng, 20_000, total, 0.8),
        "street": [f"{rng.integers(1, 200)} {word} street" for word in _words(rng, 10_000, total, 0.7)],
        "city": _words(rng, 2000, total, 1),
        "zip": list(map(str, rng.integers(10_000, 15_000, total))),
        "born": [str(day).replace("-", "") for day in days],
        "country": rng.choice(["nz", "au"], total, p=[0.97, 0.03]).tolist(),
    }
    pq.write_table(pa.table({"id": np.arange(total), **columns})[:count], left)
    spoiled = {name: [_spoiled(rng, value) for value in values[-count:]] for name, values in columns.items()}
    pq.write_table(
        pa.table({"id": np.arange(total - count, total), **spoiled}).take(rng.permutation(count)), right
    )
    return matches


def _f1(path: Path, matches: int) -> float:
    left, right = (column.to_numpy() for column in pq.read_table(path).columns[:2])
    return float(2 * np.count_nonzero(left == right) / (len(left) + matches))


def _arguments(left: Path, right: Path, threshold: str, fields: list[str]) -> list[str]:
    options = ["--id-column=id", f"--threshold={threshold}", "--one-to-one"]
    return [str(left), "--right", str(right), *options, *(f"--field={field}" for field in fields)]


def first_job(bench: Bench, count: int) -> list[str]:
    """Write two tables of so many people, and return the arguments with which `join` matches them by edits."""
    write_people(left := bench.scratch / "left.parquet", right := bench.scratch / "right.parquet", count)
    return _arguments(left, right, *next(iter(_JOBS.values())))


def compare(bench: Bench, count: int) -> None:
    """The time and the F1 of each, with every record in at most one pair."""
    left, right, output = (
        bench.scratch.resolve() / f"{name}.parquet" for name in ("left", "right", "splink")
    )
    matches, threads = write_people(left, right, count), str(bench.threads)
    print_head("Tool", "Process s", "Peak MB", "F1")
    for name, job in _JOBS.items():
        ours = bench.ours(_arguments(left, right, *job))
        f1 = _f1(bench.scratch / "pairs.parquet", matches)
        print_row([f"lshjoin, {name}", ours.process_seconds, megabytes(ours), f"{f1:.4f}"])
    command = [sys.executable, "-m", "bench.people", str(left), str(right), str(output), threads]
    theirs = run_process(
        command, cwd=Path(__file__).parents[1], env=os.environ | {"OMP_NUM_THREADS": threads}
    )
    print_row(["Splink", theirs.process_seconds, megabytes(theirs), f"{_f1(output, matches):.4f}"])


def _splink(left: str, right: str, output: str, threads: str) -> None:
    """Train a model as Splink's tutorial does, and predict within blocks of two fields."""
    splink, library = (importlib.import_module(name) for name in ("splink", "splink.comparison_library"))
    connection, block_on = (
        importlib.import_module("duckdb").connect(config={"threads": int(threads)}),
        splink.block_on,
    )
    comparisons = [
        *(library.JaroWinklerAtThresholds(name, [0.92, 0.8]) for name in ("given", "surname")),
        *(library.LevenshteinAtThresholds(name, [2]) for name in ("street", "city", "born")),
        *(library.ExactMatch(name) for name in ("zip", "country")),
    ]
    keys = (
        ("given", "surname"),
        ("born", "zip"),
        ("surname", "zip"),
        ("given", "born"),
        ("street", "city"),
        ("zip", "city"),
    )
    settings = splink.SettingsCreator(
        link_type="link_only",
        unique_id_column_name="id",
        comparisons=comparisons,
        blocking_rules_to_generate_predictions=[block_on(*key) for key in keys],
    )
    api = splink.DuckDBAPI(connection)
    tables = [
        api.register(pq.read_table(path), dataset_display_name=name)
        for name, path in (("a", left), ("b", right))
    ]
    linker = splink.Linker(tables, settings)
    linker.training.estimate_probability_two_random_records_match(
        [block_on("given", "surname", "born")], recall=0.55
    )
    linker.training.estimate_u_using_random_sampling(max_pairs=1e6, seed=0)
    for key in keys[:2]:
        linker.training.estimate_parameters_using_expectation_maximisation(block_on(*key))
    found = linker.inference.predict(threshold_match_probability=0.5).physical_name
    best = "row_number() over (partition by id_{} order by match_weight desc) = 1"
    query = f"select id_l, id_r from {found} qualify {best.format('l')} and {best.format('r')}"
    connection.sql(query).write_parquet(output)


if __name__ == "__main__":
    _splink(*sys.argv[1:])
