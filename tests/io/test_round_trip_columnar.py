"""What `dedup` writes as Parquet, Arrow, npy or npz equals the kept rows of its input, with types and metadata."""

import datetime
import decimal
import json
import uuid
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import polars.testing
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse

import lshjoin
from tests.quick_tasks import frozen_heap  # noqa: F401

# The second file repeats a record of the first, and each repeats one of its own.
TEXTS = {
    "a": ["red shoe", "Red shoe", "blue hat", "tan bag"],
    "b": ["old map", "blue hat", "Old map", "new pen"],
}
KEPT = {"a": [0, 2, 3], "b": [0, 3]}
FIRST_ID = {"a": 101, "b": 105}
NOON = datetime.datetime(2024, 1, 31, 12, 0, 0, 1)


def ids(part):
    return range(FIRST_ID[part], FIRST_ID[part] + 4)


def read_arrow(path):
    is_file = Path(path).read_bytes().startswith(b"ARROW1")
    return (pa.ipc.open_file if is_file else pa.ipc.open_stream)(path).read_all()


def write_arrow(table, path, **options):
    with (pa.ipc.new_stream if path.endswith("s") else pa.ipc.new_file)(
        path, table.schema, **options
    ) as writer:
        writer.write_table(table, max_chunksize=3)


class Pandas:
    def write(self, part, path):
        frame = pd.DataFrame(
            {
                "text": TEXTS[part],
                "size": pd.Categorical(["S", "L", None, "S"], ["S", "M", "L"], ordered=True),
                "count": pd.array([1, None, 2**60 + 1, None], "Int64"),
                "seen": pd.date_range(NOON, periods=4, tz="Europe/Oslo"),
                "took": pd.to_timedelta([1, 2, 3, None], unit="s"),
                "month": pd.period_range("2024-01", periods=4, freq="M"),
            },
            index=pd.RangeIndex(ids(part), name="id"),
        )
        frame.attrs = {"source": "shop"}
        if path.endswith("parquet"):
            frame.to_parquet(path, row_group_size=3)
        else:
            frame.to_feather(path, chunksize=3)

    def check(self, path, inputs):
        read = pd.read_parquet if path.endswith("parquet") else pd.read_feather
        expected = pd.concat([read(source).iloc[rows] for source, rows in inputs])
        pd.testing.assert_frame_equal(read(path), expected)
        assert read(path).attrs == expected.attrs


class Polars:
    def write(self, part, path):
        frame = pl.DataFrame(
            {
                "id": pl.Series(ids(part), dtype=pl.UInt32),
                "text": TEXTS[part],
                "shop": pl.Series([part, "x", None, part * 20], dtype=pl.Categorical),
                "size": pl.Series(["S", "L", None, "S"], dtype=pl.Enum(["S", "M", "L"])),
                "tags": pl.Series([[part], [], None, ["x", "y"]], dtype=pl.List(pl.Categorical)),
                "point": pl.Series([[1, 2]] * 4, dtype=pl.Array(pl.Float32, 2)),
                "at": [NOON.time()] * 4,
                "inner": [{"name": part, "bytes": b"\xff"}] * 4,
            }
        )
        if path.endswith("parquet"):
            frame.write_parquet(path, metadata={"license": "CC0"})
        else:
            (frame.write_ipc_stream if path.endswith("s") else frame.write_ipc)(path)

    def check(self, path, inputs):
        readers = {".parquet": pl.read_parquet, ".arrow": pl.read_ipc, ".arrows": pl.read_ipc_stream}
        read = readers[Path(path).suffix]
        pl.testing.assert_frame_equal(read(path), pl.concat([read(source)[rows] for source, rows in inputs]))
        if path.endswith("parquet"):
            assert pl.read_parquet_metadata(path)["license"] == "CC0"


class DuckDB:
    def write(self, part, path):
        rows = ", ".join(f"({number}, '{text}')" for number, text in zip(ids(part), TEXTS[part], strict=True))
        duckdb.sql(f"""
            COPY (
                SELECT id, text, '{uuid.UUID(int=7)}'::UUID AS key, to_json([id]) AS doc, TIME '01:02:03' AS "at",
                    (id / 4)::DECIMAL(9, 2) AS "price (USD)", MAP {{text: [id]}} AS tags, id::UTINYINT AS small,
                    {{'day': DATE '2024-01-31', 'at': TIMESTAMP_NS '2024-01-31 01:02:03.000000004'}} AS inner,
                    'POINT (1 2)'::GEOMETRY AS place
                FROM (VALUES {rows}) AS t(id, text)
            ) TO '{path}' (KV_METADATA {{license: 'CC0'}})
        """)

    def check(self, path, inputs):
        def as_text(source):
            return duckdb.sql(f"SELECT COLUMNS(*)::VARCHAR FROM '{source}'").fetchall()

        assert as_text(path) == [as_text(source)[row] for source, rows in inputs for row in rows]
        describe = "DESCRIBE FROM '{}'"
        assert (
            duckdb.sql(describe.format(path)).fetchall()
            == duckdb.sql(describe.format(inputs[0][0])).fetchall()
        )
        assert pq.read_metadata(inputs[0][0]).metadata.items() <= pq.read_metadata(path).metadata.items()


class Arrow:
    def write(self, part, path):
        table = pa.table(
            {
                "id": ids(part),
                "text": pa.array(TEXTS[part], pa.string_view()),
                "shop": pa.array([part, "x", None, "x"]).dictionary_encode(),
                "key": pa.array([uuid.UUID(int=number).bytes for number in ids(part)], pa.uuid()),
                "price": pa.array([decimal.Decimal("1.50")] * 4, pa.decimal256(40, 2)),
                "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(np.arange(16.0).reshape(4, 2, 2)),
                "nothing": pa.nulls(4),
            },
            metadata={"note": "in the schema"},
        )
        described = (
            table.schema.field("id")
            .with_nullable(False)
            .with_metadata({"PARQUET:field_id": "7", "unit": "n"})
        )
        table = table.set_column(0, described, table["id"])
        if path.endswith("parquet"):
            with pq.ParquetWriter(path, table.schema) as writer:
                writer.write_table(table)
                writer.add_key_value_metadata({"license": "CC0"})
            return
        runs = pc.run_end_encode(pa.array([part, part, part, None]))
        table = table.append_column("runs", runs).append_column(
            "inner", pa.StructArray.from_arrays([runs], ["runs"])
        )
        write_arrow(table, path, **({} if path.endswith("s") else {"metadata": {"license": "CC0"}}))

    def check(self, path, inputs):
        read = pq.read_table if path.endswith("parquet") else read_arrow
        kept, original = read(path), read(inputs[0][0])
        assert kept.to_pylist() == [read(source).to_pylist()[row] for source, rows in inputs for row in rows]
        assert kept.schema.remove_metadata().equals(original.schema.remove_metadata(), check_metadata=True)
        assert kept.schema.metadata[b"note"] == b"in the schema"
        if not path.endswith("s"):
            footer = pq.read_metadata(path) if path.endswith("parquet") else pa.ipc.open_file(path)
            assert footer.metadata[b"license"] == b"CC0"


TABLES = [
    *((writer, "parquet") for writer in (Pandas, Polars, DuckDB, Arrow)),
    *((writer, "arrow") for writer in (Pandas, Polars, Arrow)),
    *((writer, "arrows") for writer in (Polars, Arrow)),
]
ways = pytest.mark.parametrize("way", ["", "--work-dir work"])


def dedup_quietly(cli, line):
    assert "warning" not in cli(f"dedup {line}").err


def records_of(path):
    """The id and the text of each record, as lshjoin reads them."""
    pairs = lshjoin.join(path, 1, right=path, id_column="id", show="text").to_pylist()
    return sorted((pair["left"], pair["left_text"]) for pair in pairs)


def kept_records(*parts):
    return [(ids(part)[row], TEXTS[part][row]) for part in parts for row in KEPT[part]]


@pytest.mark.parametrize(("writer", "suffix"), TABLES)
def test_one_table(cli, writer, suffix):
    writer().write("a", f"a.{suffix}")
    dedup_quietly(cli, f"a.{suffix} -t 1 -o kept.{suffix}")
    writer().check(f"kept.{suffix}", [(f"a.{suffix}", KEPT["a"])])
    assert records_of(f"kept.{suffix}") == kept_records("a")


@ways
@pytest.mark.parametrize(("writer", "suffix"), TABLES)
def test_several_tables_to_one_file_and_to_a_folder(cli, writer, suffix, way):
    inputs = {part: (f"{part}.{suffix}", KEPT[part]) for part in "ab"}
    for part, (path, _) in inputs.items():
        writer().write(part, path)
    dedup_quietly(cli, f"a.{suffix} b.{suffix} -t 1 -o kept.{suffix} {way}")
    writer().check(f"kept.{suffix}", list(inputs.values()))
    dedup_quietly(cli, f"a.{suffix} b.{suffix} -t 1 -o out/ {way and way + '2'}")
    for part in inputs:
        writer().check(f"out/{part}.{suffix}", [inputs[part]])
    assert records_of(f"kept.{suffix}") == records_of("out") == kept_records("a", "b")


FEATURES = {"info": {"features": {"label": {"names": ["bad", "good"], "_type": "ClassLabel"}}}}


def save_to_disk(folder):
    """A data set as Hugging Face saves it, after one call of `map` has left a cache that repeats its records."""
    Path(folder).mkdir(parents=True)
    for name, part in {"data-0": "a", "data-1": "b", "cache-f00d": "a"}.items():
        columns = {"id": ids(part), "text": TEXTS[part], "label": [0, 1, 1, 0]}
        write_arrow(
            pa.table(columns, metadata={"huggingface": json.dumps(FEATURES)}), f"{folder}/{name}.arrows"
        )
        Path(f"{folder}/{name}.arrows").rename(f"{folder}/{name}.arrow")
    shards = [{"filename": f"data-{number}.arrow"} for number in (0, 1)]
    Path(folder, "state.json").write_text(json.dumps({"_data_files": shards, "_fingerprint": "f00d"}))
    Path(folder, "dataset_info.json").write_text(json.dumps(FEATURES["info"]))


@ways
@pytest.mark.parametrize("source", ["sets/shop", "sets", "sets --format arrow"])
def test_a_hugging_face_folder(cli, source, way):
    save_to_disk("sets/shop")
    dedup_quietly(cli, f"{source} -t 1 --id-column id -o kept.arrow {way}")
    dedup_quietly(cli, f"{source} -t 1 --id-column id -o out/ {way and way + '2'}")
    folder = Path("out" if source == "sets/shop" else "out/shop")
    names = ["data-0.arrow", "data-1.arrow", "dataset_info.json", "state.json"]
    assert sorted(path.name for path in folder.iterdir()) == names
    shards = [
        read_arrow(f"sets/shop/data-{number}.arrow").take(KEPT[part]) for number, part in enumerate("ab")
    ]
    assert read_arrow("kept.arrow").equals(pa.concat_tables(shards), check_metadata=True)
    for name, shard in zip(names, shards, strict=False):
        assert pa.ipc.open_stream(folder / name).read_all().equals(shard, check_metadata=True)
    assert records_of("kept.arrow") == records_of("out") == kept_records("a", "b")


VECTORS = {
    "a": np.array([[1, 0, 2], [1, 0, 2], [0, 3, 0], [5, 0, 0]]),
    "b": np.array([[0, 0, 7], [0, 3, 0], [0, 0, 7], [1, 9, 1]]),
}


def matches_of(path, part):
    """The rows of `VECTORS[part]` that lshjoin finds to be equal to each record of a file."""
    pairs = lshjoin.join(path, right=VECTORS[part][KEPT[part]].astype(float), measure="euclidean", radius=0)
    return sorted((pair["left"], pair["right"]) for pair in pairs.to_pylist())


@ways
@pytest.mark.parametrize(("dtype", "order"), [("<f2", "C"), (">f8", "F"), ("u1", "C")])
def test_arrays(cli, dtype, order, way):
    for part, vectors in VECTORS.items():
        np.save(f"{part}.npy", vectors.astype(dtype, order))
    dedup_quietly(cli, f"a.npy b.npy -t 0.999 -o kept.npy {way}")
    dedup_quietly(cli, f"a.npy b.npy -t 0.999 -o out/ {way and way + '2'}")
    expected = {f"out/{part}.npy": vectors[KEPT[part]] for part, vectors in VECTORS.items()}
    for path, rows in (expected | {"kept.npy": np.concatenate(list(expected.values()))}).items():
        np.testing.assert_array_equal(np.load(path), rows.astype(dtype), strict=True)
    assert matches_of("kept.npy", "b") == [(3, 0), (4, 1)]


@pytest.mark.parametrize(
    ("layout", "dtype", "way"),
    [
        (scipy.sparse.csr_matrix, "f4", ""),
        (scipy.sparse.csc_array, "i2", "--work-dir work"),
        (scipy.sparse.coo_array, "u8", ""),
        (scipy.sparse.bsr_matrix, "f8", ""),
        (scipy.sparse.dia_array, "f8", ""),
    ],
)
def test_sparse_matrices(cli, layout, dtype, way):
    for part, vectors in VECTORS.items():
        scipy.sparse.save_npz(f"{part}.npz", layout(vectors.astype(dtype)), compressed=part == "a")
    dedup_quietly(cli, f"a.npz -t 0.999 -o kept.npz {way}")
    dedup_quietly(cli, f"a.npz b.npz -t 0.999 -o out/ {way and way + '2'}")
    for path, part in {"kept.npz": "a", "out/a.npz": "a", "out/b.npz": "b"}.items():
        kept = scipy.sparse.load_npz(path)
        assert type(kept) is layout
        np.testing.assert_array_equal(kept.toarray(), VECTORS[part][KEPT[part]].astype(dtype), strict=True)
        with np.load(path) as archive:
            assert {bool(member.compress_type) for member in archive.zip.infolist()} == {part == "a"}
    assert matches_of("kept.npz", "a") == [(0, 0), (1, 1), (2, 2)]


def test_arrays_beside_a_sparse_matrix_are_named_in_a_warning(cli):
    scipy.sparse.save_npz("a.npz", scipy.sparse.csr_array(VECTORS["a"]))
    with np.load("a.npz") as arrays:
        np.savez("labelled.npz", labels=np.arange(4), **arrays)
    assert (
        "only its matrix is written, and not 'labels'" in cli("dedup labelled.npz -t 0.999 -o kept.npz").err
    )


def test_matrix_market_keeps_its_comments(cli):
    scipy.io.mmwrite("a.mtx", scipy.sparse.coo_array(VECTORS["a"]), comment="license: {CC0}\nsource: shop")
    dedup_quietly(cli, "a.mtx -t 0.999 -o kept.mtx")
    assert Path("kept.mtx").read_text().splitlines()[1:3] == ["%license: {CC0}", "%source: shop"]
    np.testing.assert_array_equal(scipy.io.mmread("kept.mtx").toarray(), VECTORS["a"][KEPT["a"]])
