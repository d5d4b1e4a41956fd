"""Parquet and Arrow inputs that hold more than their columns show, or whose files differ from each other."""

import json
from pathlib import Path

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

import lshjoin
from tests.io.test_round_trip_columnar import read_arrow, save_to_disk, write_arrow
from tests.quick_tasks import frozen_heap  # noqa: F401

ways = pytest.mark.parametrize("way", ["", "--work-dir work"])
suffixes = pytest.mark.parametrize("suffix", ["parquet", "feather"])
TEXTS = ["a b", "A b", "c"]


def save(path, index=None, texts=TEXTS, **columns):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    frame = pd.DataFrame({"text": texts, **columns}, index=index)
    (frame.to_parquet if path.endswith("parquet") else frame.to_feather)(path)


def load(path):
    return (pd.read_parquet if path.endswith("parquet") else pd.read_feather)(path)


def warnings_of(finished):
    return [line for line in finished.err.splitlines() if line.startswith("warning")]


@ways
@suffixes
def test_options_find_a_range_index(cli, suffix, way):
    save(f"d/a.{suffix}", pd.RangeIndex(101, 104, name="id"))
    save(f"d/b.{suffix}", pd.RangeIndex(20, 0, -10, name="id"), ["d", "c"])
    assert cli(f"join d -t 1 --id-column ID {way}").rows == [["101", "102", "1.0"], ["103", "10", "1.0"]]
    shown = cli(f"join d -t 1 --show id {way and way + '2'}").rows
    assert [row[3:] for row in shown] == [["101", "102"], ["103", "10"]]


@suffixes
def test_a_range_index_can_be_the_content_but_is_not_guessed_to_be(cli, suffix):
    frame = pd.DataFrame({"hash": [12, 3, 13]}, index=pd.RangeIndex(10, 40, 10, name="id"))
    (frame.to_parquet if suffix == "parquet" else frame.to_feather)(f"a.{suffix}")
    assert cli(f"join a.{suffix} -m hamming --radius 1").rows == [["0", "2", "1.0"]]
    assert len(cli(f"join a.{suffix} -m osa --radius 1 --column id").rows) == 3


@pytest.mark.parametrize("suffix", ["feather"])
def test_a_file_of_pairs_may_have_a_side_as_its_index(cli, suffix):
    save("a.parquet", texts=["a b", "a c", "a b", "a c"])
    pairs = pd.DataFrame({"right": [2, 3], "similarity": 1.0}, index=pd.RangeIndex(2, name="left"))
    (pairs.to_parquet if suffix == "parquet" else pairs.to_feather)(f"pairs.{suffix}")
    found = cli(f"join a.parquet --pairs pairs.{suffix} -t 0.1").rows
    assert sorted(found) == [["0", "2", "1.0"], ["1", "3", "1.0"]]


def test_an_arrow_table_has_the_range_index_of_its_frame():
    table = pa.Table.from_pandas(pd.DataFrame({"text": TEXTS}, index=pd.RangeIndex(101, 104, name="id")))
    assert lshjoin.join(table, 1, id_column="id")["right"].to_pylist() == [102]


def test_a_range_of_the_wrong_length_gives_no_ids(cli):
    save("a.parquet", pd.RangeIndex(101, 105, name="id"), ["x", *TEXTS])
    pq.write_table(pq.read_table("a.parquet")[1:], "cut.parquet")
    assert "no columns named 'id'" in cli("join cut.parquet -t 1 --id-column id", status=1).err
    # Here the kept rows happen to be as many as the range that the first file has left over.
    save("b.parquet", texts=["d", "e"])
    cli("dedup cut.parquet b.parquet -t 1 -o kept.parquet")
    assert load("kept.parquet").index.tolist() == [0, 1, 2, 3]


@suffixes
@pytest.mark.parametrize(
    ("first", "second", "labels"),
    [
        (range(3), range(2), None),
        (range(3), range(3, 5), None),
        (range(7, 10), range(2), [7, 9, 0]),
        (range(3), pd.Index([40, 7]), [0, 2, 40]),
    ],
)
def test_a_range_without_a_name_is_stored_unless_it_just_counts_rows(cli, suffix, first, second, labels):
    save(f"a.{suffix}", first)
    save(f"b.{suffix}", second, ["d", "c"])
    assert not warnings_of(cli(f"dedup a.{suffix} b.{suffix} -t 1 -o kept.{suffix}"))
    assert load(f"kept.{suffix}").index.tolist() == (labels or [0, 1, 2])
    table = pq.read_table("kept.parquet") if suffix == "parquet" else read_arrow("kept.feather")
    assert table.num_columns == (2 if labels else 1)


def test_the_files_of_a_folder_keep_the_same_columns(cli):
    save("d/a.parquet", range(3))
    save("d/b.parquet", range(3, 5), ["d", "c"])
    assert "name the index to keep it" in cli("dedup d -t 1 -o out/").err
    assert pl.read_parquet("out/*.parquet").to_dict(as_series=False) == {"text": ["a b", "c", "d"]}


def test_a_range_index_may_be_a_column_in_other_files_and_share_a_name(cli):
    save("d/k=1/a.parquet", pd.RangeIndex(1, 4, name="id"))
    save("d/k=2/b.parquet", pd.Index([70, 9], dtype="int32", name="id"), ["d", "c"])
    cli("dedup d -t 1 -o kept.parquet")
    assert load("kept.parquet")["k"].to_dict() == {1: 1, 3: 1, 70: 2}
    save("twice.parquet", pd.RangeIndex(5, 8, name="id"), id=[5, 6, 7])
    cli("dedup twice.parquet -t 1 -o kept.parquet")
    pd.testing.assert_frame_equal(load("kept.parquet"), load("twice.parquet").iloc[[0, 2]])


def test_pandas_reads_columns_whose_types_were_widened(cli):
    save("a.parquet", n=pd.array([1, 2, None], "Int8"), kind=pd.Categorical(["x"] * 3))
    many = pd.Categorical(["7"], list(map(str, range(200))))
    save("b.parquet", texts=["d"], n=pd.array([1000], "Int64"), kind=many)
    cli("dedup a.parquet b.parquet -t 1 -o kept.parquet")
    kept = load("kept.parquet")
    assert (kept["n"].tolist(), kept["kind"].tolist()) == ([1, pd.NA, 1000], ["x", "x", "7"])
    assert kept["kind"].dtype == "category"


def test_metadata_on_which_files_differ_is_named(cli):
    for name, metadata in {"a": {"license": "CC0"}, "b": {"license": "MIT", "author": "Bo"}}.items():
        field = pa.field("text", pa.string(), metadata={"unit": "words", "origin": name})
        pq.write_table(pa.table([[name]], pa.schema([field], metadata)), f"{name}.parquet")
    of_column, of_file = warnings_of(cli("dedup a.parquet b.parquet -t 1 -o kept.parquet"))
    assert "'origin' of the column 'text'" in of_column and "metadata 'license'," in of_file
    schema = pq.read_schema("kept.parquet")
    assert schema.metadata == {b"license": b"CC0", b"author": b"Bo"}
    assert schema.field("text").metadata == {b"unit": b"words"}


def test_the_box_of_one_geoparquet_file_does_not_stand_for_all(cli):
    for name, shape in {"a": "POINT (1 2)", "b": "LINESTRING (8 8, 9 9)"}.items():
        duckdb.sql(f"COPY (SELECT '{name}' AS text, '{shape}'::GEOMETRY AS place) TO '{name}.parquet'")
    assert not warnings_of(cli("dedup a.parquet b.parquet -t 1 -o kept.parquet"))
    geo = json.loads(pq.read_metadata("kept.parquet").metadata[b"geo"])
    assert geo["columns"]["place"] == {"encoding": "WKB", "geometry_types": []}


@pytest.mark.parametrize(
    ("value", "lost"),
    [
        ("42::VARIANT", "Variant"),
        ("'POINT (1 2)'::GEOMETRY", "Geometry"),
        ("INTERVAL 3 DAY", "Interval"),
        ("{'zoned': TIMETZ '01:02:03+00', 'local': TIME '01:02:03'}", "Time(isAdjustedToUTC=true"),
        ("TIMETZ '01:02:03+00'", None),
    ],
)
def test_a_parquet_type_is_kept_or_named(cli, value, lost):
    duckdb.sql(
        f"COPY (SELECT 'a' AS text, {value} AS odd, 1 AS n) TO 'a.parquet' (GEOPARQUET_VERSION 'NONE')"
    )
    warnings = warnings_of(cli("dedup a.parquet -t 1 -o kept.parquet"))
    if lost:
        assert [f"type {lost}" in line and "column 'odd'" in line for line in warnings] == [True]
    else:
        assert (
            not warnings and duckdb.sql("FROM 'kept.parquet'").types == duckdb.sql("FROM 'a.parquet'").types
        )


def test_a_parquet_enum_is_named(cli):
    pq.write_table(pa.table({"kind": ["x"], "text": ["a"]}), "a.parquet", store_schema=False)
    # Only Java's writers make this type, so the footer's two marks of a string are changed to those of an ENUM.
    content = Path("a.parquet").read_bytes().replace(b"kind\x25\x00\x4c\x1c", b"kind\x25\x08\x4c\x4c")
    Path("a.parquet").write_bytes(content)
    assert "type Enum of the column 'kind'" in cli("dedup a.parquet -t 1 -o kept.parquet").err


@pytest.mark.parametrize("suffix", ["parquet", "arrow"])
def test_a_type_that_arrow_lacks_is_not_called_damage(cli, suffix):
    frame = pl.DataFrame({"text": TEXTS, "wide": pl.Series([1, 2, 3], dtype=pl.Int128)})
    (frame.write_parquet if suffix == "parquet" else frame.write_ipc)(f"a.{suffix}")
    message = cli(f"join a.{suffix} -t 1", status=1).err
    assert "a type or an encoding that pyarrow cannot read" in message and "more than 64 bits" in message
    assert len(lshjoin.join(frame, 1)) == 1
    with pytest.raises(lshjoin.InputError, match=r"'wide' .* its type Int128"):
        lshjoin.join(frame, 1, id_column="wide")


@ways
def test_run_end_encoded_columns_are_read(cli, way):
    views = pa.RunEndEncodedArray.from_arrays([2, 4], pa.array(["a b", "c"], pa.string_view()))
    shops = pa.RunEndEncodedArray.from_arrays([3, 4], [{"name": "x"}, {"name": "y"}])
    write_arrow(pa.table({"body": views, "shop": shops, "id": pc.run_end_encode([5, 6, 7, 8])}), "a.arrow")
    finished = cli(f"join a.arrow -t 1 --id-column id --block-by shop.name --show body {way}")
    assert finished.rows == [["5", "6", "1.0", "a b", "a b"]]
    assert lshjoin.join(views[1:], 1).select(["left", "right"]).to_pylist() == [{"left": 1, "right": 2}]


def test_runs_inside_other_columns_are_read_and_shown():
    runs, offsets = pc.run_end_encode(pa.array(["x", "a", "a", "b"])), [0, 1, 2, 3, 4]
    columns = {
        "tags": pa.ListArray.from_arrays(offsets, runs),
        "inner": pa.StructArray.from_arrays([runs], ["name"], mask=pa.array([False, False, True, False])),
        "entries": pa.MapArray.from_arrays(offsets, ["k"] * 4, runs),
    }
    table = pa.table(columns)[1:]
    (pair,) = lshjoin.join(table, 1, column="tags", show=["inner", "entries"]).to_pylist()
    assert (pair["left_inner"], pair["right_inner"], pair["left_entries"]) == (
        {"name": "a"},
        None,
        [("k", "a")],
    )


def test_runs_and_plain_values_share_a_column(cli):
    write_arrow(pa.table({"text": pc.run_end_encode(pa.array(["a", "a", "b"]))}), "a.arrow")
    write_arrow(pa.table({"text": ["b", "c"]}), "b.arrow")
    cli("dedup a.arrow b.arrow -t 1 -o kept.arrow")
    assert read_arrow("kept.arrow") == pa.table({"text": ["a", "b", "c"]})


@pytest.mark.parametrize("is_ordered", [True, False])
def test_categories_that_cannot_be_merged_are_written_as_values(cli, is_ordered):
    for name in "ab":  # Indices of eight bits hold either file's categories, but not those of both.
        categories = [f"{name}{number}" for number in range(2 if is_ordered else 100)]
        save(f"{name}.feather", texts=[name], kind=pd.Categorical(categories[1:2], categories, is_ordered))
    assert "'kind' differ between the inputs" in cli("dedup a.feather b.feather -t 1 -o kept.feather").err
    assert load("kept.feather")["kind"].tolist() == ["a1", "b1"]


def test_polars_enums_that_differ_keep_their_values(cli):
    for name in "ab":
        pl.DataFrame({"text": [name], "kind": pl.Series([name], dtype=pl.Enum([name, "z"]))}).write_ipc(
            f"{name}.arrow"
        )
    assert "of the column 'kind'" in cli("dedup a.arrow b.arrow -t 1 -o kept.arrow").err
    assert pl.read_ipc("kept.arrow")["kind"].to_list() == ["a", "b"]


def test_hugging_face_features_lose_their_fingerprint_or_are_named(cli):
    entry = {"info": {"features": {}}, "fingerprint": "f00d"}
    for name, kind in {"a": pa.int8(), "b": pa.int16(), "c": pa.uint8()}.items():
        columns = {"text": [name], "n": pa.array([1], kind)}
        write_arrow(pa.table(columns, metadata={"huggingface": json.dumps(entry)}), f"{name}.arrows")
    cli("dedup a.arrows -t 1 -o kept.arrows")
    assert json.loads(read_arrow("kept.arrows").schema.metadata[b"huggingface"]) == {"info": {"features": {}}}
    assert (
        "features, such as class names, are not kept"
        in cli("dedup a.arrows c.arrows -t 1 -o kept.arrows").err
    )


def count_records(cli, source):
    finished = cli(f"join {source} -t 1 --report report.json")
    return json.loads(Path("report.json").read_text())["records"], warnings_of(finished)


def test_hugging_face_caches_are_not_read_with_their_data_set(cli):
    save_to_disk("sets/shop/train")
    assert count_records(cli, "sets") == count_records(cli, "sets --format arrow") == (8, [])
    records, (warning,) = count_records(cli, "'sets/**/*.arrow'")
    assert records == 8 and "left out shop/train/cache-f00d.arrow" in warning
    assert count_records(cli, "'sets/**/cache-*.arrow'") == (4, [])
    records, (warning,) = count_records(cli, " ".join(map(str, Path("sets").rglob("*.arrow"))))
    assert records == 12 and "cache-f00d.arrow: is no shard" in warning
    # `load_dataset` leaves no list of the shards.
    Path("sets/shop/train/state.json").unlink()
    assert count_records(cli, "sets/shop/train") == (8, [])


def test_only_the_splits_and_shards_that_a_data_set_lists_are_read(cli):
    for split in ("train", "old"):
        save_to_disk(f"sets/shop/{split}")
    Path("sets/shop/dataset_dict.json").write_text('{"splits": ["train"]}')
    records, (warning,) = count_records(cli, "sets")
    assert records == 8 and "left out shop/old" in warning
    Path("sets/shop/train/data-1.arrow").unlink()
    assert "data-1.arrow" in cli("join sets -t 1", status=1).err
