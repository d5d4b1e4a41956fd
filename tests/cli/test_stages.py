import json
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.naive import planted_rows, tolerance

GOLDEN = Path(__file__).parents[1] / "golden"
PAIRS = 5000


def header_of(name):
    return json.loads(pq.read_schema(name).metadata[b"lshjoin"])


@pytest.fixture
def chain(cli, samples):
    cli("sketch sample.sets -o sketch.parquet")
    cli("candidates sketch.parquet -t 0.6 -o candidates.parquet")
    cli("prune candidates.parquet --sketch sketch.parquet -o survivors.parquet")


@pytest.mark.parametrize("method", ["lsh", "cpsjoin", "allpairs"])
@pytest.mark.parametrize(
    ("source", "options"),
    [
        ("sample.sets", ""),
        ("sample.svm", "--weights tfidf"),
        ("sample.svm", "-m weighted-jaccard"),
        ("sample.jsonl", "--id-column id --tokens words:2 --block-by shelf"),
        ("sample.jsonl --right sample.jsonl", "--id-column id"),
    ],
)
def test_the_chain_gives_the_pairs_of_a_join(cli, samples, source, options, method):
    if (method, options) == ("cpsjoin", "--weights tfidf"):
        assert (
            "cannot serve cosine"
            in cli(f"candidates {source} {options} -t 0.6 --method cpsjoin", status=2).err
        )
        return
    cli(f"sketch {source} {options} -o sketch.parquet")
    start = f"{source} {options}" if method == "allpairs" else "sketch.parquet"
    cli(f"candidates {start} -t 0.6 --method {method} --recall 0.99999 -o candidates.parquet")
    candidates = pq.read_table("candidates.parquet")
    assert candidates.column_names == ["left", "right"] and len(
        candidates.group_by(["left", "right"]).aggregate([])
    ) == len(candidates)
    cli("prune candidates.parquet --sketch sketch.parquet --alpha 0.00001 -o survivors.parquet")
    expected = cli(f"join {source} {options} -t 0.6 --exact --sort").out
    assert expected.count("\n") > 20
    assert cli(f"join {source} --pairs survivors.parquet --sort").out == expected


def test_sketches_of_two_files_work_together(cli, samples):
    lines = Path("sample.sets").read_text().splitlines(keepends=True)
    for name, part in (("a", lines[:400]), ("b", lines[400:])):
        Path(f"{name}.sets").write_text("".join(part))
        cli(f"sketch {name}.sets -o {name}.parquet")
    cli("candidates a.parquet --right b.parquet -t 0.6 --recall 0.99999 -o candidates.parquet")
    cli("prune candidates.parquet --sketch a.parquet --right b.parquet --alpha 0.00001 -o survivors.parquet")
    assert (
        cli("join a.sets --right b.sets --pairs survivors.parquet --sort").out
        == cli("join a.sets --right b.sets -t 0.6 --sort").out
    )


@pytest.mark.parametrize(
    ("candidates", "test"),
    [
        ("--bands 6 --rows 3", "none"),
        ("--bands 6 --rows 3 --hashing pooled", "none"),
        *(("--method allpairs", test) for test in ("calibrated", "bayes", "sprt", "ci", "hybrid")),
    ],
)
def test_planted_pairs_survive_as_often_as_the_header_says(cli, candidates, test):
    Path("a.sets").write_text("".join(" ".join(map(str, row)) + "\n" for row in planted_rows(PAIRS, 6, 3)))
    cli("sketch a.sets -o sketch.parquet --hashes 256")
    cli(f"candidates a.sets -t 0.5 {candidates} -o candidates.parquet")
    cli(
        f"prune candidates.parquet --sketch sketch.parquet --test {test} --alpha 0.03 -o "
        "survivors.parquet --report report.json"
    )
    guaranteed = header_of("survivors.parquet")["guaranteed_recall"]
    assert abs(len(cli("join a.sets --pairs survivors.parquet").rows) / PAIRS - guaranteed) < tolerance(
        guaranteed, PAIRS
    )
    assert (json.loads(Path("report.json").read_text())["hashes_per_pair"] >= 32) == (test != "none")


@pytest.mark.parametrize("test", ["hybrid", "bayes"])
def test_estimates_come_from_fresh_hashes_and_lie_within_delta(cli, test):
    Path("a.sets").write_text("".join(" ".join(map(str, row)) + "\n" for row in planted_rows(PAIRS, 6, 3)))
    cli("sketch a.sets -o sketch.parquet")
    # The survivors are then those that were lucky.
    cli("candidates sketch.parquet -t 0.6 -o candidates.parquet")
    prune = f"prune candidates.parquet --sketch sketch.parquet --test {test} --estimate -o survivors.parquet"
    assert "sketch with --hashes" in cli(f"{prune} --delta 0.02", status=1).err
    cli(f"{prune} --delta 0.08 --gamma 0.05")
    errors = pq.read_table("survivors.parquet")["estimate"].to_numpy() - 0.5
    assert (np.abs(errors) <= 0.08).mean() > 0.95 - tolerance(0.05, len(errors))
    assert abs(errors.mean()) < 4.5 * errors.std() / np.sqrt(len(errors))
    assert "allows estimates within 0.07" in cli(prune).err


def test_a_short_sketch_says_what_it_would_take(cli, samples):
    cli("sketch sample.sets --hashes 64 -o sketch.parquet")
    assert (
        "sketch with --hashes 320"
        in cli("candidates sketch.parquet -t 0.8 --bands 20 --rows 13", status=1).err
    )
    assert (
        "sketch with --hashes 128" in cli("candidates sketch.parquet -t 0.8 --method cpsjoin", status=1).err
    )
    hashes = cli("candidates sketch.parquet -t 0.03", status=1).err.split()[-1]
    cli(f"sketch sample.sets --hashes {hashes} -o sketch.parquet")
    cli("candidates sketch.parquet -t 0.03 -o candidates.parquet")


def test_files_and_options_that_do_not_fit_are_refused(cli, chain):
    for options, difference in (
        ("sample.sets --seed 1", "seed"),
        ("sample.sets -m cosine", "measure"),
        ("sample.svm -m jaccard", "other input"),
    ):
        cli(f"sketch {options} -o other.parquet")
        assert difference in cli("prune candidates.parquet --sketch other.parquet", status=1).err
    assert "other input" in cli("join sample.svm --pairs survivors.parquet", status=1).err
    assert (
        "--threshold 0.7 contradicts survivors.parquet, which was made with 0.6"
        in cli("join sample.sets --pairs survivors.parquet -t 0.7", status=2).err
    )
    assert "--seed 3 contradicts" in cli("candidates sketch.parquet -t 0.6 --seed 3", status=2).err
    assert "is not a sketch" in cli("prune candidates.parquet --sketch survivors.parquet", status=1).err
    assert "holds no records" in cli("join sketch.parquet -t 0.5", status=1).err


@pytest.mark.parametrize("name", ["sketch.parquet", "candidates.parquet"])
@pytest.mark.parametrize("damage", ["truncated", "rewritten", "newer"])
def test_a_damaged_or_newer_file_is_refused_by_name(cli, chain, name, damage):
    table = pq.read_table(name)
    metadata = pq.read_metadata(name).metadata
    if damage == "truncated":
        Path(name).write_bytes(Path(name).read_bytes()[:-100])
    elif damage == "rewritten":
        pq.write_table(table.take(np.arange(len(table))[::-1]).replace_schema_metadata(metadata), name)
    else:
        pq.write_table(
            table.replace_schema_metadata({"lshjoin": json.dumps(header_of(name) | {"version": 3})}), name
        )
    message = {
        "truncated": "not a whole, sound Parquet",
        "rewritten": "has been altered",
        "newer": "is a .* version 3, from a newer",
    }[damage]
    assert (
        f"{name}: {message.split('.*')[0]}"
        in cli("prune candidates.parquet --sketch sketch.parquet -o out.parquet", status=1).err
    )
    assert not Path("out.parquet").exists()


@pytest.mark.parametrize(
    "text",
    ["a,b\n1,0\n0,1\n2,2\n0,2\n", "1 0\n0 2\n", "right\tleft\tscore\n0\t1\t0,3\n", '{"x": 0, "y": 1}\n'],
)
def test_another_tools_pairs_are_verified_once_each(cli, text):
    Path("a.sets").write_text("a b\na b c\nz\n")
    Path("pairs.txt").write_text(text)
    finished = cli("join a.sets -t 0.5 --pairs pairs.txt")
    assert finished.rows == [["0", "1", str(2 / 3)]] and "no recall is guaranteed" in finished.err


@pytest.mark.parametrize(("unknown", "options"), [(3, ""), (-1, ""), (2**40, ""), ("w", "--id-column id")])
def test_an_unknown_id_is_named(cli, unknown, options):
    Path("a.csv").write_text("id,text\nx,a\ny,a\nz,b\n")
    pq.write_table(pa.table({"left": ["x" if options else 0], "right": [unknown]}), "pairs.parquet")
    assert (
        f"the id {unknown!r} is not in the input"
        in cli(f"join a.csv -t 0.5 --pairs pairs.parquet {options}", status=1).err
    )


@pytest.mark.parametrize("measure", ["jaccard", "cosine", "weighted-jaccard"])
def test_stored_files_still_open_and_hashes_never_change(cli, measure):
    shutil.copytree(GOLDEN, ".", dirs_exist_ok=True)
    cli(f"sketch records.csv --id-column id -m {measure} --hashes 128 --seed 5 -o sketch.parquet")
    assert pq.read_table("sketch.parquet") == pq.read_table(f"{measure}-sketch-2.parquet")
    for name in (f"{measure}-sketch.parquet", f"{measure}-sketch-2.parquet"):
        assert header_of("sketch.parquet")["fingerprint"] == header_of(name)["fingerprint"]
        assert ["a", "b"] in cli(f"candidates {name} -t 0.6").rows


@pytest.mark.parametrize(
    ("name", "job"),
    [
        ("euclidean", "vectors.jsonl -m euclidean --radius 0.5"),
        ("manhattan", "vectors.jsonl -m manhattan --radius 0.5"),
        ("hamming", "records.csv -m hamming --radius 2"),
        ("bits", "vectors.jsonl --column bits --packed-bits -m hamming --radius 2"),
    ],
)
def test_sketches_for_distances_still_open_and_never_change(cli, name, job):
    shutil.copytree(GOLDEN, ".", dirs_exist_ok=True)
    cli(f"sketch {job} --id-column id --hashes 128 --seed 5 -o sketch.parquet")
    assert pq.read_table("sketch.parquet") == pq.read_table(f"{name}-sketch.parquet")
    assert ["a", "b"] in cli(f"candidates {name}-sketch.parquet").rows


def test_the_other_golden_files_open(cli):
    shutil.copytree(GOLDEN, ".", dirs_exist_ok=True)
    expected = cli("join records.csv --id-column id -t 0.6 --sort").rows
    assert sorted(row[:2] for row in expected) == sorted(
        cli("prune jaccard-candidates.parquet --sketch jaccard-sketch.parquet").rows
    )
    for kind in ("candidates", "survivors", "pairs"):
        assert cli(f"join records.csv --pairs jaccard-{kind}.parquet --sort").rows == expected
    facts = json.loads(cli("info jaccard-clusters.parquet --json").out)
    assert (facts["kind"], facts["version"], facts["rows"], facts["columns"]) == (
        "clusters",
        1,
        5,
        ["id", "cluster"],
    )


def test_the_golden_files_of_a_streamed_join_and_of_dropped_records_open(cli):
    shutil.copytree(GOLDEN, ".", dirs_exist_ok=True)
    expected = cli("join records.csv --id-column id -t 0.6 --sort").rows
    assert header_of("streamed-pairs.parquet")["fingerprint"][0].startswith("rolling:")
    assert cli("join records.csv --pairs streamed-pairs.parquet --sort").rows == expected
    facts = json.loads(cli("info jaccard-dropped.parquet --json").out)
    assert (facts["kind"], facts["version"], facts["columns"]) == ("dropped", 1, ["id", "kept", "similarity"])


def test_info(cli, chain):
    facts = json.loads(cli("info sample.sets --json").out)
    assert (facts["format"], facts["records"], facts["tokens"]) == (
        "sets",
        1000,
        len(Path("sample.sets").read_text().split()),
    )
    assert facts["fingerprint"] == header_of("survivors.parquet")["fingerprint"]
    assert "threshold 0.6" in cli("info survivors.parquet").out


@pytest.mark.parametrize("options", ["--column name -m levenshtein", "--field name --field town"])
def test_candidates_by_hashing_are_refused_for_a_measure_without_hashes(cli, options):
    Path("a.csv").write_text("name,town\nBo Ek,Lund\nBo Eck,Lund\n")
    refused = cli(f"candidates a.csv {options} -t 0.8 --method lsh -o candidates.parquet", status=2)
    assert "`candidates --method allpairs`" in refused.err
