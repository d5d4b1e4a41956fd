import csv
import json
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import generate
from tests.naive import all_scores, check_pairs


def write(name, text):
    Path(name).write_text(text)


def test_the_sample_against_brute_force_with_summary_and_report(cli, samples):
    finished = cli("join sample.sets -t 0.8 --sort --report report.json")
    rows = [(int(left), int(right), float(score)) for left, right, score in finished.rows]
    check_pairs(
        rows,
        all_scores("jaccard", [line.split() for line in Path("sample.sets").read_text().splitlines()]),
        "0.8",
    )
    assert rows == sorted(rows)
    assert (
        "read 1,000 records" in finished.err
        and "no pair is missed" in finished.err
        and f"wrote {len(rows)} pairs" in finished.err
    )
    report = json.loads(Path("report.json").read_text())
    assert (report["records"], report["pairs"], report["measure"], report["threshold"]) == (
        1000,
        len(rows),
        "jaccard",
        0.8,
    )
    assert (
        report["guaranteed_recall"] == 1
        and report["candidates"] >= report["verified"] > 0
        and report["peak_memory_bytes"] > 0
    )
    assert report["seconds"].keys() >= {"read", "prepare", "plan", "join", "write", "total"}
    assert cli("join sample.sets -t 0.8 -q").err == ""


@pytest.mark.parametrize(
    "options",
    [
        "--exact",
        "--method lsh",
        "--method cpsjoin",
        "-m cosine --method lsh",
        "-m cosine --exact",
        "--top-k 2",
    ],
)
def test_threads_change_no_byte(cli, options):
    generate.write_parts(generate.zipf_parts(generate.Shape(6000, 20, planted=0.3)), Path("a.sets"))
    one = cli(f"join a.sets -t 0.6 {options} --threads 1").out
    assert one.count("\n") > 1000
    assert cli(f"join a.sets -t 0.6 {options} --threads 5").out == one


def test_the_seed_changes_what_is_missed(cli, samples):
    runs = [cli(f"join sample.sets -t 0.5 --bands 2 --rows 6 --seed {seed}") for seed in (1, 1, 2)]
    assert runs[0].out == runs[1].out != runs[2].out
    assert "these bands find only 3%" in runs[0].err


def test_repeats_empty_records_and_copies(cli):
    write("a.sets", "\na a a b\n\na b\n\n")
    finished = cli("join a.sets -t 1")
    assert finished.rows == [["1", "3", "1.0"]] and "3 empty" in finished.err
    write("a.sets", "x y\n" * 50)
    assert len({tuple(row) for row in cli("join a.sets -t 0.5").rows}) == 1225


@pytest.mark.parametrize("text", ["", "a\n", "a\nb\n"])
@pytest.mark.parametrize(
    "options",
    ["", "--method lsh", "--method cpsjoin", "-m cosine", "--top-k 1", "--right empty.sets", "--test bayes"],
)
def test_no_pairs_is_a_success(cli, text, options):
    write("a.sets", text)
    write("empty.sets", "")
    cli(f"join a.sets -t 0.5 {options} -o out.parquet")
    assert (
        pq.read_table("out.parquet")
        == pa.schema({"left": pa.int64(), "right": pa.int64(), "similarity": pa.float64()}).empty_table()
    )


def test_two_sides_and_several_files(cli):
    write("a.csv", "id,text\nx,a b\n")
    write("b.csv", "ID;Text\ny;a b c\n")
    write("c.jsonl", '{"id": "x", "text": "a b p q"}\n')
    finished = cli("join a.csv b.csv --right c.jsonl --id-column id --show text -t 0.4 --sort")
    assert finished.out.splitlines() == [
        "left\tright\tsimilarity\tleft_text\tright_text",
        "x\tx\t0.5\ta b\ta b p q",
        "y\tx\t0.4\ta b c\ta b p q",
    ]
    assert cli("join a.csv b.csv --right c.jsonl -t 0.4 --sort").rows == [
        ["0", "0", "0.5"],
        ["1", "0", "0.4"],
    ]


def test_block_by(cli):
    write("a.csv", "year,text\n1,a b\n2,a b\n1,a b\n,a b\n")
    assert cli("join a.csv --block-by year -t 0.5").rows == [["0", "2", "1.0"]]


def test_text_outputs_keep_values_and_csv_escapes_formulas(cli):
    ids = ["=1+1", 'a,"b"\t\n\x1b\\', "-5"]
    write("a.jsonl", "".join(json.dumps({"id": name, "text": "a", "tags": [1]}) + "\n" for name in ids))
    expected = [[ids[a], ids[b]] for a, b in ((0, 1), (0, 2), (1, 2))]
    errors = {
        suffix: cli(f"join a.jsonl --id-column id --show tags -t 1 -o out.{suffix}").err
        for suffix in ("parquet", "jsonl", "tsv", "csv")
    }
    rows = [json.loads(line) for line in Path("out.jsonl").read_text().splitlines()]
    assert (
        rows == pq.read_table("out.parquet").to_pylist()
        and [[row["left"], row["right"]] for row in rows] == expected
    )
    with Path("out.tsv").open(newline="") as tsv, Path("out.csv").open(newline="") as commas:
        assert [row[:2] for row in csv.reader(tsv, delimiter="\t")][1:] == expected
        assert [row[:2] for row in csv.reader(commas)][1:] == [
            [f"'{left}" if left[0] == "=" else left, right] for left, right in expected
        ]
    assert [suffix for suffix, err in errors.items() if "2 cells that a spreadsheet would run" in err] == [
        "csv"
    ]


def test_explain_counts_copies_without_listing_them(cli):
    write("a.sets", "a b c\n" * 70_000)
    assert "2,449,965,000  <- this one" in cli("join a.sets -t 0.8 --explain -o out.parquet").out
    assert not Path("out.parquet").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "give the least similarity with -t"),
        ("-t 0", "above 0"),
        ("-t nan", "above 0"),
        ("-t 1e-999999999", "above 0"),
        ("-t 80", "write 0.8"),
        ("-t 0.8 --recall 99", "write 0.99"),
        ("-t 0.8 --recall nan", "--recall must be"),
        ("-t 0.8 --exact --method lsh", "lsh may miss pairs"),
        ("-t 0.8 --exact --recall 0.9", "--exact means"),
        ("-t 0.8 --bands 5", "go together"),
        ("-t 0.8 -m cosine --method cpsjoin", "cannot serve cosine; use allpairs or lsh"),
        ("-t 0.8 -m containment --method lsh", "cannot serve containment; use allpairs"),
        ("-t 0.8 --top-k 0", "--top-k must be"),
        ("-t 0.8 -o out.xlsx", "unknown output format"),
        ("-t 0.8 --report a.sets", "is also an input"),
        ("-t 0.8 --colour", "No such option"),
    ],
)
def test_a_wrong_command_line(cli, options, message):
    write("a.sets", "a\n")
    assert message in cli(f"join a.sets {options}", status=2).err


def test_bad_input_leaves_the_previous_output(cli):
    write("a.svm", "0 1:1\n0 1:-2\n")
    write("out.tsv", "before")
    assert (
        "a.svm, line 2: has the weight -2"
        in cli("join a.svm -m weighted-jaccard -t 0.5 -o out.tsv", status=1).err
    )
    assert "missing.sets: cannot be read" in cli("join missing.sets -t 0.5 -o out.tsv", status=1).err
    assert "nowhere/out.tsv: cannot write" in cli("join missing.sets -t 0.5 -o nowhere/out.tsv", status=1).err
    assert {path.name: path.read_text() for path in Path().iterdir() if path.name != "a.svm"} == {
        "out.tsv": "before"
    }


def test_config(cli):
    write("a.sets", "1 2 3 4\n1 2 3 4 5\n")
    write(
        "a.toml",
        'threshold = 0.80000000000000000001\nalpha = 0.1\n[join]\nmethod = "lsh"\nrecall = 0.999999\nskip_rows = 0\n',
    )
    assert cli("join a.sets --config a.toml").rows == []
    assert "by lsh" in (finished := cli("join a.sets --config a.toml -t 0.8")).err and len(finished.rows) == 1
    assert "by allpairs" in cli("join a.sets --config a.toml --exact").err
    write("a.toml", "treshold = 0.8\n")
    assert "did you mean 'threshold'?" in cli("join a.sets --config a.toml", status=2).err
