"""Files of version 1 keep their own hashes and keys, which are never mixed with today's."""

import json
import shutil
from pathlib import Path

import pytest

from tests.steering import steer

OLD_HASHES = "rests on the hashes of release 0.2.0"


@pytest.fixture(autouse=True)
def golden(cli):
    shutil.copytree(Path(__file__).parents[1] / "golden", ".", dirs_exist_ok=True)


@pytest.fixture
def probing():
    """An index answers through its bands, although a join with so few records would be quicker."""
    steer(["index probe"])


@pytest.mark.parametrize("measure", ["jaccard", "cosine", "weighted-jaccard"])
def test_every_stage_after_an_old_sketch_is_right_and_says_if_its_recall_is_in_doubt(cli, measure):
    stages = [
        cli(f"candidates {measure}-sketch.parquet -t 0.6 -o candidates.parquet"),
        cli(f"prune candidates.parquet --sketch {measure}-sketch.parquet -o survivors.parquet"),
        cli("join records.csv --pairs survivors.parquet --sort"),
    ]
    assert stages[-1].rows == cli(f"join records.csv --id-column id -m {measure} -t 0.6 --sort").rows != []
    assert [OLD_HASHES in stage.err for stage in stages] == [measure != "jaccard"] * 3
    assert OLD_HASHES not in cli(f"candidates {measure}-sketch-2.parquet -t 0.6").err


def test_sketches_of_two_versions_work_together_only_if_their_hashes_are_the_same(cli):
    mixed = cli("candidates jaccard-sketch.parquet --right jaccard-sketch-2.parquet -t 0.6")
    assert ["a", "b"] in mixed.rows and "jaccard-sketch.parquet: is from release 0.2.0" in mixed.err
    for measure in ("cosine", "weighted-jaccard"):
        refusal = cli(
            f"candidates {measure}-sketch-2.parquet --right {measure}-sketch.parquet -t 0.6", status=1
        )
        assert f"{measure}-sketch.parquet: has the hashes of release 0.2.0" in refusal.err


@pytest.mark.parametrize(
    ("name", "measure", "version"),
    [
        ("weighted-bands.index", "weighted-jaccard", 1),
        ("weighted-jaccard-bands-2.index", "weighted-jaccard", 2),
        ("cosine-bands-2.index", "cosine", 2),
    ],
)
def test_an_index_is_searched_and_added_to_with_its_own_hashes(
    cli, monkeypatch, probing, name, measure, version
):
    monkeypatch.setattr("lshjoin.stores.index.access._QUICK_ENOUGH", 0)
    monkeypatch.setattr("lshjoin.stores.index.access._BANDS_ADVANTAGE", 0)
    Path("more.csv").write_text("id,text\nz,the quick brown fox jumps over a lazy dog\n")
    for sources in ("--right records.csv", "--right records.csv --right more.csv"):
        found = cli(f"query {name} records.csv --sort")
        assert found.rows == cli(f"join records.csv {sources} --id-column id -m {measure} -t 0.6 --sort").rows
        assert "by lsh" in found.err and (OLD_HASHES in found.err) == (version == 1)
        assert json.loads(cli(f"info {name} --json").out)["version"] == version
        if "more" not in sources:
            assert (OLD_HASHES in cli(f"index more.csv --add -q -o {name}").err) == (version == 1)


def test_an_old_index_finds_empty_blocks_and_soft_hyphens_and_says_what_it_confuses(cli):
    found = cli("query shelves.index shelves.csv --sort")
    assert ["".join(row[:2]) for row in found.rows] == ["aa", "ab", "ba", "bb", "cc"]
    assert "takes an empty block value and 0 for the same block" in found.err
    Path("north.csv").write_text("id,shelf,text\nz,north,co\u00adoperate now\n")
    assert "has invisible characters" in cli("index north.csv --add -o shelves.index").err
    assert [row[1] for row in cli("query shelves.index north.csv --sort").rows] == ["c", "z"]
    Path("plain.csv").write_text("id,shelf,text\nz,north,now\n")
    assert "warning" not in cli("query shelves.index plain.csv").err


@pytest.mark.parametrize("how", ["", "--work-dir work"])
def test_old_candidates_are_known_by_their_old_fingerprint_and_scored_as_today(cli, how):
    found = cli(f"join shelves.csv --pairs shelves-candidates.parquet {how}")
    assert found.rows == [["a", "b", str(2 / 3)]] and "is from release 0.2.0" in found.err
    Path("shelves.csv").write_text(Path("shelves.csv").read_text().replace("please", "at last"))
    assert "other input" in cli(f"join shelves.csv --pairs shelves-candidates.parquet {how}", status=1).err
