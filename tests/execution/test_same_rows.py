"""Tasks give the rows of a run in memory."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lshjoin.engine import band_tasks
from lshjoin.execution import array_files
from lshjoin.runtime.memory import TooLargeError
from lshjoin.storage.location import locate
from lshjoin.stores.shards.partitions import CellPartition
from lshjoin.stores.shards.shard import Shard
from tests.naive import planted_rows, tolerance
from tests.steering import steer

JOINS = [
    "a.sets -t 0.6",
    "a.sets --right b.sets -t 0.5 -m dice",
    "a.sets b.sets -t 0.8 -m containment",
    "a.svm -t 0.7 --weights tfidf",
    "a.svm -t 0.6 -m weighted-jaccard",
    "a.jsonl -t 0.6 --id-column id --show shelf --block-by shelf",
    "a.sets --top-k 2 -t 0.3",
    "b.sets --right a.sets --top-k 3",
]


def rounded(finished):
    """tf-idf that was applied earlier may move a score's last digit."""
    return [[*row[:2], pytest.approx(float(row[2]), abs=1e-6), *row[3:]] for row in finished.rows]


def scored(finished):
    return [[*row[:2], float(row[2]), *row[3:]] for row in finished.rows]


@pytest.mark.parametrize(
    "options",
    [*JOINS, "a.sets -t 0.5 --method lsh --recall 0.7", "a.sets -t 0.5 --method cpsjoin --test sprt"],
)
def test_an_input_that_fits(cli, data, options):
    assert cli(f"join {options} --work-dir work").out == cli(f"join {options}").out
    assert list(Path("work").iterdir()) == []


@pytest.mark.parametrize("options", JOINS)
def test_blocks(cli, data, cramped, options):
    if "--top-k" in options:  # Its right side then has several groups, whose partners must be merged.
        steer(task_bytes=700_000)
    expected = cli(f"join {options} --exact --sort")
    assert len(expected.rows) > 100
    assert scored(cli(f"join {options} --exact --sort --work-dir work --report report.json")) == rounded(
        expected
    )
    assert json.loads(Path("report.json").read_text())["tasks"] > 20


@pytest.mark.parametrize("options", [JOINS[0], JOINS[1], JOINS[2], JOINS[6]])
def test_a_partition_whose_search_does_not_fit_is_divided(cli, data, monkeypatch, options):
    expected = cli(f"join {options} --exact --sort")
    loaded, load = [], CellPartition.load

    def load_few(partition, context):
        if len(partition.sides[0]) > 2:
            loaded.append(False)
            raise TooLargeError("no room")
        return load(partition, context)

    monkeypatch.setattr(CellPartition, "load", load_few)
    steer(["partitions"], task_bytes=2_500_000)
    assert scored(cli(f"join {options} --exact --sort --work-dir work")) == rounded(expected) and loaded


@pytest.mark.parametrize("hot", [False, True])
@pytest.mark.parametrize("options", [options for options in JOINS[:6] if "containment" not in options])
def test_bands(cli, data, cramped, monkeypatch, options, hot):
    if hot:  # every part is too large, as if for a hot bucket
        monkeypatch.setattr(band_tasks, "_BYTES_PER_ENTRY", 2000)
        monkeypatch.setattr(band_tasks.array_files, "count_parts", lambda *arguments: 1)
    found = cli(f"join {options} --method lsh --recall 0.999999 --sort --work-dir work")
    assert "by lsh" in found.err
    assert scored(found) == rounded(cli(f"join {options} --exact --sort"))


def test_the_earlier_record_is_on_the_left_where_there_are_no_copies(cli):
    Path("a.sets").write_text("a b c d e\na b c d\n")
    assert cli("join a.sets -t 0.5 --work-dir work").rows == [["0", "1", "0.8"]]


def test_blocks_hold_where_tokens_become_dense_rows(cli):
    rng = np.random.default_rng(0)
    texts = (" ".join(f"w{word}" for word in rng.choice(400, 200, replace=False)) for _ in range(8000))
    lines = [
        "id,shop,text",
        "A,north,apple",
        "B,south,pear",
        *(f"{n},east,{text}" for n, text in enumerate(texts)),
    ]
    Path("a.csv").write_text("\n".join(lines))
    steer(["partitions"], task_bytes=192 << 20)
    line = "join a.csv --id-column id --block-by shop -m euclidean --radius 2 --exact"
    finished = cli(f"{line} --work-dir work --report report.json")
    assert finished.rows == [] and json.loads(Path("report.json").read_text())["route"] == "partitions"


def test_many_given_pairs_fetch_each_record_few_times(cli, cramped, monkeypatch):
    Path("a.sets").write_text(
        "".join(" ".join(map(str, range(start, start + 60))) + "\n" for start in range(900))
    )
    left, right = np.triu_indices(900, 1)
    pq.write_table(pa.table({"left": left, "right": right}), "pairs.parquet")
    fetched, fetch = [], Shard.fetch
    monkeypatch.setattr(Shard, "fetch", lambda self, rows: fetched.append(len(rows)) or fetch(self, rows))
    assert len(cli("join a.sets -t 0.95 --pairs pairs.parquet --work-dir work").rows) == 899
    assert 900 < sum(fetched) < 20 * 900  # each record is in 899 pairs


def test_bands_keep_their_guarantee(cli, cramped):
    Path("a.sets").write_text("".join(" ".join(map(str, row)) + "\n" for row in planted_rows(3000, 8, 1)))
    share = len(cli("join a.sets -t 0.8 --bands 4 --rows 6 --work-dir work --report report.json").rows) / 3000
    guaranteed = json.loads(Path("report.json").read_text())["guaranteed_recall"]
    assert 0.6 < guaranteed < 0.8 and abs(share - guaranteed) < tolerance(guaranteed, 3000)


@pytest.mark.parametrize("divided", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        "a.jsonl --id-column id",
        "a.sets --linkage components",
        "a.sets --right b.sets",
        "a.sets -m containment",
    ],
)
def test_dedup(cli, data, request, options, divided):
    expected = cli(f"dedup {options} -t 0.6 --exact -o expected --clusters expected.parquet")
    if divided:
        request.getfixturevalue("cramped")
    found = cli(f"dedup {options} -t 0.6 --exact -o found --clusters found.parquet --work-dir work")
    assert Path("found").read_bytes() == Path("expected").read_bytes()
    assert pq.read_table("found.parquet") == pq.read_table("expected.parquet")
    assert [line for line in found.err.splitlines() if "chains" in line] == [
        line for line in expected.err.splitlines() if "chains" in line
    ]


@pytest.mark.parametrize(
    ("source", "options"),
    [
        ("a.jsonl", "--id-column id"),
        ("a.svm", "--weights tfidf --hashes 1280"),
        ("a.sets --right b.sets", ""),
    ],
)
def test_stages(cli, data, cramped, source, options):
    def chain(folder, more):
        Path(folder).mkdir()
        cli(f"sketch {source} {options} -o {folder}/sketch.parquet {more}")
        cli(
            f"candidates {folder}/sketch.parquet -t 0.8 --bands 8 --rows 12 -o {folder}/candidates.parquet {more}"
        )
        cli(
            f"prune {folder}/candidates.parquet --sketch {folder}/sketch.parquet --test bayes "
            f"--estimate -o {folder}/survivors.parquet {more}"
        )
        cli(f"join {source} --pairs {folder}/survivors.parquet -o {folder}/pairs.parquet {more}")
        tables = [pq.read_table(f"{folder}/{name}.parquet") for name in ("candidates", "survivors", "pairs")]
        return pq.read_table(f"{folder}/sketch.parquet"), *(
            table.select([0, 1]).sort_by([("left", "ascending"), ("right", "ascending")]) for table in tables
        )

    assert chain("tasks", "--work-dir work") == chain("memory", "")


def test_prefix_candidates_by_blocks(cli, data, cramped):
    cli("candidates a.sets -t 0.6 --method allpairs -o candidates.parquet --work-dir work")
    assert (
        cli("join a.sets --pairs candidates.parquet --sort").out
        == cli("join a.sets -t 0.6 --exact --sort").out
    )


def test_faults_in_a_later_piece_name_their_own_lines(cli, data, cramped):
    with Path("a.svm").open("a") as vectors, Path("a.jsonl").open("a") as table:
        vectors.write("0 1:nan\n")
        table.write('{"id": "r7", "text": "x"}\n')
    assert "a.svm, line 1501: '1:nan'" in cli("join a.svm -t 0.6 --work-dir one", status=1).err
    assert (
        "line 1502: the id 'r7' repeats that of a.jsonl, line 8"
        in cli("join a.jsonl --id-column id -t 0.6 --work-dir other", status=1).err
    )


@pytest.mark.parametrize("command", ["join", "dedup", "candidates", "join --top-k 1"])
def test_an_empty_input(cli, command):
    Path("a.sets").touch()
    assert cli(f"{command} a.sets -t 0.5 --work-dir work").out == cli(f"{command} a.sets -t 0.5").out


def test_spans_match_slicing(tmp_path):
    values, rng = np.arange(10**6), np.random.default_rng(0)
    array_files.append(tmp_path / "values", values)
    starts, stops = np.sort(rng.integers(0, len(values), 1000)).reshape(-1, 2).T
    assert array_files.read_spans(locate(tmp_path / "values"), np.int64, starts, stops).tolist() == [
        value for span in zip(starts, stops, strict=True) for value in range(*span)
    ]
