"""Folders of Parquet files are read whole, and `dedup` copies their columns unchanged."""

import datetime
import json
from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.quick_tasks import frozen_heap  # noqa: F401

ways = pytest.mark.parametrize("way", ["", "--work-dir work"])
FAR, NEAR = datetime.datetime(9999, 12, 31, 23, 59, 59, 999999), datetime.datetime(2020, 1, 2, 3, 4, 5, 6)


def write(name, columns, **options):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), name, **options)


def kept(cli, line, **options):
    cli(f"dedup {line} -t 0.9 -o kept.parquet")
    return pq.ParquetFile("kept.parquet", **options).read()


@ways
def test_folder_names_are_columns(cli, way):
    write("d/lang=__HIVE_DEFAULT_PARTITION__/n=-1/p.parquet", {"body": ["a b"]})
    write("d/lang=en%2FGB/n=7/p.parquet", {"body": ["a b", "b a"]})
    write("d/lang=fr/n=8/p.parquet", {"body": ["a b"]})
    assert kept(cli, f"d --block-by lang {way}").to_pydict() == {
        "body": ["a b"] * 3,
        "lang": [None, "en/GB", "fr"],
        "n": [-1, 7, 8],
    }


@ways
def test_a_folder_column_has_one_type(cli, way):
    for code in ("007", "7"):
        write(f"d/_code={code}/p.parquet", {"text": ["a b"]})
    cli(f"join d -t 0.9 --id-column _code --show _code -o p.jsonl {way}")
    row = json.loads(Path("p.jsonl").read_text())
    assert (row["left"], row["right"], row["right__code"]) == ("007", "7", "7")


def test_a_folder_column_can_be_compared_sketched_and_indexed(cli):
    write("d/name=red%20shoe/p.parquet", {"n": [1]})
    write("d/name=shoe%20red/p.parquet", {"n": [2]})
    assert cli("join d -t 0.9 --column name").rows == [["0", "1", "1.0"]]
    cli("sketch d --column name --id-column name -o s.parquet")
    assert cli("candidates s.parquet -t 0.9").rows == [["red shoe", "shoe red"]]
    cli("index d --column name --block-by name -t 0.9 -o i.index")
    assert sorted(row[:2] for row in cli("query i.index d").rows) == [["0", "0"], ["1", "1"]]


def test_a_column_in_the_file_wins_over_the_path(cli):
    write("d/lang=en/p.parquet", {"text": ["a"], "lang": ["English"]})
    write("d/lang=fr/p.parquet", {"text": ["b"]})
    assert kept(cli, "d").to_pydict() == {"text": ["a", "b"], "lang": ["English", "fr"]}


@ways
def test_every_part_is_read_once_in_order_of_name(cli, way):
    for name in ("d/000000_0", "d/b.parq", "elsewhere/p.parquet", "d/z/p.parquet", "d/_temporary/p.parquet"):
        write(name, {"text": [name]})
    Path("d/_SUCCESS").touch()
    for link, target in {"d/c": "../elsewhere", "d/a": "z", "d/z/loop": "..", "d/up": ".."}.items():
        Path(link).symlink_to(target)
    assert "left out _temporary and 1 more" in cli(f"dedup d -t 1 -o kept.parquet {way}").err
    names = pq.read_table("kept.parquet")["text"].to_pylist()
    assert names == ["d/000000_0", "d/b.parq", "elsewhere/p.parquet", "d/z/p.parquet"]


def test_a_damaged_or_missing_part_is_refused(cli):
    write("d/a.parquet", {"text": ["a"]})
    Path("d/b.parq").write_text("not Parquet")
    assert "b.parq: not a whole" in cli("info d", status=1).err
    Path("d/b.parq").unlink()
    Path("d/gone").symlink_to("nowhere")
    assert "gone: is a link to nothing" in cli("info d", status=1).err


@pytest.mark.parametrize(
    ("marker", "kind"),
    [("_delta_log/0.json", "Delta"), ("metadata/v1.metadata.json", "Iceberg"), (".hoodie/x", "Hudi")],
)
def test_a_table_with_a_log_is_refused(cli, marker, kind):
    write("lake/t/data/p.parquet", {"text": ["a"]})
    Path("lake/t", marker).parent.mkdir()
    Path("lake/t", marker).touch()
    for folder in ("lake", "lake/t", "lake/t/data"):
        assert f"{kind} table" in cli(f"join {folder} -t 0.9", status=1).err


@ways
def test_int96_timestamps_and_codecs_are_copied(cli, way):
    options = {"use_deprecated_int96_timestamps": True, "compression": "zstd", "store_schema": False}
    fine = pa.array([1, 2], pa.timestamp("ns"))
    write(
        "d/a.parquet", {"text": ["a", "b"], "end": [NEAR, None], "fine": fine, "all": [[FAR], []]}, **options
    )
    write("d/b.parquet", {"text": ["c", "a"], "end": [FAR, FAR], "fine": fine, "all": [[FAR], []]}, **options)
    table = kept(cli, f"d {way}", coerce_int96_timestamp_unit="us")
    assert table["end"].to_pylist() == [NEAR, None, FAR]
    assert table["all"].to_pylist() == [[FAR], [], [FAR]]
    assert pq.read_table("kept.parquet")["fine"].cast(pa.int64()).to_pylist() == [1, 2, 1]
    stored = pq.read_metadata("kept.parquet").row_group(0).column(1)
    assert (stored.physical_type, stored.compression) == ("INT96", "ZSTD")
    assert cli(f"join d -t 0.9 --show end {way and way + '2'}").rows[0][3:] == [str(NEAR), str(FAR)]


def test_each_column_keeps_its_codec(cli):
    write("a.parquet", {"text": ["a"], "n": [1]}, compression={"text": "gzip", "n": "none"})
    kept(cli, "a.parquet")
    group = pq.read_metadata("kept.parquet").row_group(0)
    assert [group.column(place).compression for place in (0, 1)] == ["GZIP", "UNCOMPRESSED"]


def test_views_are_shown_and_copied(cli):
    text = pa.string_view()
    table = pa.table(
        {
            "text": pa.array([["a"], ["b"], ["a"]], pa.list_(text)),
            "id": pa.array(["x", "y", "z"], text),
            "inner": pa.array([{"b": b"\xff"}, None, {"b": b""}], pa.struct({"b": pa.binary_view()})),
        }
    )
    pq.write_table(table, "a.parquet")
    assert kept(cli, "a.parquet --id-column id") == table[:2]
    assert cli("join a.parquet -t 0.9 --show inner").rows[0][3] == '"{""b"": ""ff""}"'


def test_polars_categories_are_read_and_copied(cli):
    schema = {"text": pl.Categorical, "id": pl.Enum(["z", "y", "x"]), "tags": pl.List(pl.Categorical)}
    frame = pl.DataFrame({"text": ["a", "b", "a"], "id": ["x", "y", "z"], "tags": [["t"], [], ["t"]]}, schema)
    frame.write_parquet("a.parquet")
    assert cli("join a.parquet -t 0.9 --column tags --id-column id").rows == [["x", "z", "1.0"]]
    kept(cli, "a.parquet")
    copied = pl.read_parquet("kept.parquet", columns=["text", "id"])
    assert (copied["text"].dtype, copied["id"].dtype) == (schema["text"], schema["id"])
    assert pq.read_table("kept.parquet").to_pylist() == frame[:2].to_dicts()


@ways
def test_shards_may_differ_in_order_and_in_how_they_store_a_type(cli, way):
    write("d/a.parquet", {"id": [1], "text": ["a"], "tags": [["t"]], "note": [None]})
    tags = pa.array([["u"], []], pa.large_list(pa.large_string()))
    second = {"note": pa.array(["n", "o"]).dictionary_encode(), "tags": tags}
    second |= {"text": pa.array(["b", "a"], pa.large_string()), "id": pa.array([2**63, 3], pa.uint64())}
    write("d/b.parquet", second)
    table = kept(cli, f"d --id-column id {way}")
    assert list(table.to_pydict().items()) == [
        ("id", [1, 2**63]),
        ("text", ["a", "b"]),
        ("tags", [["t"], ["u"]]),
        ("note", [None, "n"]),
    ]


@pytest.mark.parametrize(("other", "message"), [({"n": ["1"]}, "'n' is string"), ({"m": [1]}, "'m'")])
def test_shards_with_other_columns_are_refused(cli, other, message):
    write("d/a.parquet", {"text": ["a"], "n": [1]})
    write("d/b.parquet", {"text": ["b"], **other})
    assert message in cli("dedup d -t 0.9 -o kept.parquet", status=1).err


def test_csv_columns_in_another_order_are_read_but_not_copied(cli):
    Path("a.csv").write_text("id,text\n1,a b\n")
    Path("b.csv").write_text("text,id\na b,2\n")
    assert cli("join a.csv b.csv --id-column id -t 0.9").rows == [["1", "2", "1.0"]]
    assert "header" in cli("dedup a.csv b.csv -t 0.9 -o kept.csv", status=1).err
