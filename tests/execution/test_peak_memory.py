"""Peak memory under a budget, as the system measures it from outside the process.

Without a budget, a join of any of these inputs takes more than the budget. Each command and each kind of record
has a turn in CI, and `make fuzz` runs every command on every kind.
"""

import itertools
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import generate
from tests.rounds import IS_LONG, IS_THOROUGH, long_only, thorough_only

BUDGET = 448
# A child inherits the peak of its parent, so a small process has to start the command.
MEASURE = (
    "import os, sys; child = os.spawnv(os.P_NOWAIT, sys.executable, [sys.executable, '-m', 'lshjoin', *sys.argv[1:]]); "
    "_, status, usage = os.wait4(child, 0); print(os.waitstatus_to_exitcode(status), usage.ru_maxrss >> 10)"
)
KINDS = {
    "sets": ("a.sets", "-t 0.9"),
    "weights": ("a.svm", "-t 0.95 --weights tfidf"),
    "text": ("a.jsonl", "-t 0.9 --tokens words:3 --id-column id"),
    "vectors": ("a.npy", "-t 0.99"),
    "bits": ("a.parquet", "--packed-bits --column bits -m hamming --radius 2"),
    "strings": ("a.txt", "-m levenshtein -t 0.95"),
    "fields": ("a.csv", "--field name,measure=osa --field words,weights=tfidf -t 0.98"),
}
COMMANDS = {
    "join": ["join {file} {options} --sort -o pairs.parquet"],
    "tested": ["join {file} {options} --method lsh --test sprt -o pairs.parquet"],
    "top-k": ["join few-{file} --right {file} {options} --top-k 2 -o pairs.parquet"],
    "dedup": ["dedup {file} {options} -o kept --clusters clusters.parquet"],
    "index": [
        "index {file} {options} -o a.index",
        "index few-{file} --add -o a.index",
        "query a.index few-{file}",
    ],
    "stages": [
        "sketch {file} {options} -o sketch.parquet",
        "candidates sketch.parquet -o candidates.parquet",
        "prune candidates.parquet --sketch sketch.parquet -o survivors.parquet",
        "join {file} --pairs survivors.parquet -o pairs.parquet",
    ],
}
REFUSED = {
    ("strings", "tested"),
    ("strings", "stages"),
    ("fields", "tested"),
    ("fields", "stages"),
    ("fields", "index"),
    ("weights", "index"),  # It has a test of its own.
}
QUICK = [("sets", "index"), ("weights", "join"), ("text", "dedup"), ("vectors", "top-k"), ("bits", "stages")]
THOROUGH = [("strings", "dedup"), ("fields", "join")]
# These shares of the inputs take most of the room that the budget leaves for records.
FITTING = {
    "sets": 0.3,
    "weights": 0.48,
    "text": 0.48,
    "vectors": 0.45,
    "bits": 0.45,
    "strings": 0.34,
    "fields": 0.47,
}


def measure(line):
    """The exit status, the peak in MiB and the messages of a command line."""
    finished = subprocess.run(
        [sys.executable, "-c", MEASURE, *line.split()], capture_output=True, text=True, check=True
    )
    return *map(int, finished.stdout.splitlines()[-1].split()), finished.stderr


def random_text(rng, size):
    letters = rng.integers(ord("a"), ord("z") + 1, size, np.uint8)
    letters[rng.random(size) < 0.2] = ord(" ")
    return letters.tobytes().decode()


def write_records(kind, path, share, first_id=0):
    rng = np.random.default_rng(first_id)
    if kind in ("sets", "weights"):
        shape = generate.Shape(
            int(share * (380_000 if kind == "sets" else 150_000)), 50, vocabulary=10**7, skew=0.5
        )
        generate.write_parts(generate.zipf_parts(shape), path)
    elif kind == "text":
        rows = (
            {"id": first_id + number, "text": random_text(rng, 2000)} for number in range(int(share * 24_000))
        )
        path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    elif kind == "strings":
        text = random_text(rng, int(share * 1_000_000) * 40)
        path.write_text("".join(f"{text[at : at + 40]}\n" for at in range(0, len(text), 40)))
    elif kind == "fields":
        # Few long records fill the memory as well as many short ones, and have fewer pairs.
        text = random_text(rng, int(share * 95_000) * 600)
        lines = (f"{text[at : at + 15]},{text[at + 15 : at + 600]}\n" for at in range(0, len(text), 600))
        path.write_text("name,words\n" + "".join(lines))
    elif kind == "vectors":
        np.save(path, rng.standard_normal((int(share * 200_000), 384), np.float32))
    else:
        count = int(share * 650_000)
        bits = pa.Array.from_buffers(pa.binary(256), count, [None, pa.py_buffer(rng.bytes(256 * count))])
        pq.write_table(pa.table({"bits": bits}), path)


@pytest.mark.parametrize(
    ("kind", "command"),
    [
        pytest.param(*case, marks=() if case in QUICK else thorough_only if case in THOROUGH else long_only)
        for case in itertools.product(KINDS, COMMANDS)
        if case not in REFUSED
    ],
)
def test_a_command_keeps_to_the_budget(cli, kind, command):
    name, options = KINDS[kind]
    # Dense rows are slow to go through, and fewer are still divided into tasks.
    write_records(kind, Path(name), 0.65 if kind in ("vectors", "bits") and not IS_LONG else 1)
    write_records(kind, Path(f"few-{name}"), 0.002, first_id=10**6)
    for line in COMMANDS[command]:
        status, peak, messages = measure(f"{line.format(file=name, options=options)} --memory {BUDGET}M")
        assert status == 0, messages
        assert peak <= BUDGET, line


def run_within_budget(line):
    """Run a command line, check that it keeps to the budget, and return its report."""
    status, peak, messages = measure(f"{line} --memory {BUDGET}M --report report.json")
    assert status == 0 and peak <= BUDGET, (peak, messages)
    return json.loads(Path("report.json").read_text())


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=() if kind == "fields" else thorough_only) for kind in KINDS]
)
def test_records_that_fit_are_searched_in_memory(cli, kind):
    name, options = KINDS[kind]
    write_records(kind, Path(name), FITTING[kind])
    assert run_within_budget(f"join {name} {options} -o pairs.parquet")["route"] == "memory"


@thorough_only
def test_dedup_writes_the_kept_rows_of_records_that_filled_the_budget(cli):
    values = np.random.default_rng(0).standard_normal(90_000 * 384, np.float32)
    pq.write_table(pa.table({"vector": pa.FixedSizeListArray.from_arrays(values, 384)}), "a.parquet")
    assert run_within_budget("dedup a.parquet -t 0.99 -o kept.parquet")["route"] == "memory"


@thorough_only
def test_many_best_partners_are_held_in_memory(cli):
    np.save("a.npy", np.random.default_rng(0).standard_normal((100_000, 2), np.float32))
    report = run_within_budget("join a.npy -m euclidean --top-k 100 -o pairs.parquet")
    assert (report["route"], report["pairs"]) == ("memory", 10_000_000)


@thorough_only
def test_dedup_holds_no_more_pairs_than_fit(cli):
    lines = (f"a{number // 46} b{number // 46} c{number // 46} d{number}\n" for number in range(460_000))
    Path("a.sets").write_text("".join(lines))
    assert run_within_budget("dedup a.sets -t 0.6 --exact -o kept.sets")["route"] == "memory"
    assert len(Path("kept.sets").read_text().splitlines()) == 10_000


@pytest.mark.parametrize("name", ["a.txt", pytest.param("a.jsonl", marks=thorough_only)])
def test_one_huge_text_is_streamed(cli, name):
    texts = [random_text(np.random.default_rng(0), 400_000) * 95, "a b c d e f", "a b c d e f"]
    lines = texts if name == "a.txt" else (json.dumps({"text": text}) for text in texts)
    Path(name).write_text("".join(f"{line}\n" for line in lines))
    report = run_within_budget(f"join {name} --tokens words:5 -t 0.8 -o pairs.parquet")
    assert (report["route"], report["pairs"]) == ("streamed", 1)


@thorough_only
def test_huge_texts_that_must_be_compared_are_refused_with_a_budget_that_does(cli):
    text = random_text(np.random.default_rng(0), 13_000_000)
    Path("a.txt").write_text(f"{text}\n{text} more\n")
    line = "join a.txt --tokens words:5 -t 0.8 -o pairs.tsv"
    status, peak, messages = measure(f"{line} --memory {BUDGET}M")
    assert status == 1 and peak <= BUDGET and "a.txt, line 2: this record is too large" in messages
    enough = int(re.search(r"--memory (\d+)M", messages)[1])
    status, peak, _ = measure(f"{line} --memory {enough}M")
    assert (
        status == 0 and peak <= enough < 2 * BUDGET and len(Path("pairs.tsv").read_text().splitlines()) == 2
    )


@long_only
def test_a_first_run_compiles_within_the_budget(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("LSHJOIN_CACHE_DIR", str(tmp_path / "kernels"))
    name, options = KINDS["fields"]
    write_records("fields", Path(name), FITTING["fields"])
    assert run_within_budget(f"join {name} {options} -o pairs.parquet")["route"] == "memory"


@pytest.mark.parametrize(
    "kind", ["sets", pytest.param("fields", marks=thorough_only), pytest.param("strings", marks=long_only)]
)
def test_the_measurement_can_show_a_peak_over_the_budget(cli, kind):
    name, options = KINDS[kind]
    write_records(kind, Path(name), 1)
    status, peak, messages = measure(f"join {name} {options} -o pairs.parquet")
    assert status == 0 and peak > BUDGET, messages


@pytest.mark.parametrize("command", ["join", "dedup", "index"] if IS_LONG else ["join"])
def test_huge_records_are_refused_with_a_budget_that_does(cli, command):
    rng = np.random.default_rng(0)
    Path("a.txt").write_text("".join(random_text(rng, size * 10**6) + "\n" for size in (4, 4, 9, 9)))
    line = f"{command} a.txt --tokens chars:5 -t 0.8 -o out.{'tsv' if command == 'join' else 'txt'}"
    status, peak, messages = measure(f"{line} --memory {BUDGET}M")
    assert status == 1 and peak <= BUDGET and "a.txt, line 1: this record is too large" in messages
    enough = int(re.search(r"--memory (\d+)M", messages)[1])
    status, peak, _ = measure(f"{line} --memory {enough}M")
    assert status == 0 and peak <= enough


def test_an_index_refuses_too_many_tokens_for_tfidf_with_a_budget_that_does(cli):
    write_records("weights", Path("a.svm"), 1 if IS_LONG else 0.5)
    line = "index a.svm -t 0.95 --weights tfidf -o a.index"
    status, peak, messages = measure(f"{line} --memory {BUDGET}M")
    assert status == 1 and peak <= BUDGET
    enough = int(re.search(r"takes at least (\d+)M", messages)[1])
    status, peak, messages = measure(f"{line} --memory {enough}M")
    assert status == 0 and peak <= enough, messages
    write_records("weights", Path("few-a.svm"), 0.002, first_id=10**6)
    for later in COMMANDS["index"][1:] if IS_THOROUGH else ():
        status, peak, messages = measure(f"{later.format(file='a.svm')} --memory {enough}M")
        assert status == 0 and peak <= enough, messages


@thorough_only
@pytest.mark.parametrize("budget", [pytest.param(BUDGET, marks=long_only), 1024])
def test_a_few_very_long_vectors(cli, budget):
    np.save("a.npy", np.random.default_rng(0).standard_normal((500, 76_800), np.float32))
    status, peak, messages = measure(f"join a.npy -t 0.8 --exact --memory {budget}M")
    assert status == 0 and peak <= budget, messages
