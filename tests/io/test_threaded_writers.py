"""Parquet and gzip are written on threads, with the same bytes at any number of them."""

import datetime
import decimal
import io
import random
import zlib

import duckdb
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lshjoin.io.output import gzip_writer, thrift
from lshjoin.io.output.parquet_writer import write_parquet
from lshjoin.runtime.context import Context

VALUES = {
    "number": [-(2**40), 0, 7, None],
    "real": [0.5, -1e300, None],
    "text": ["", "a", "é" * 200, None],
    "flag": [True, False, None],
    "list": [[], [1, None], None],
    "object": [{"x": 1, "y": ["a"]}, None],
    "time": [datetime.datetime(2020, 1, 2, 3), None],
    "price": [decimal.Decimal("1.25"), None],
    **{f"column {number}": [number] for number in range(9)},
}


def footer_of(content):
    return content[-8 - int.from_bytes(content[-8:-4], "little") : -8]


@pytest.mark.parametrize("groups", [0, 1, 2, 20])
@pytest.mark.parametrize(
    "settings", [{}, {"compression": "zstd", "use_dictionary": False, "data_page_size": 50}]
)
def test_parquet_is_the_file_that_pyarrow_writes_alone(groups, settings, tmp_path):
    rng = random.Random(groups)
    schema = pa.schema({name: pa.array(values).type for name, values in VALUES.items()}, {"early": "1"})
    batches = [
        pa.record_batch([rng.choices(values, k=rows) for values in VALUES.values()], schema)
        for rows in rng.choices([0, 1, 300], k=groups)
    ]
    with pq.ParquetWriter(alone := io.BytesIO(), schema, **settings) as writer:
        for batch in batches:
            writer.write_batch(batch)
        writer.add_key_value_metadata({"late": "2"})
    expected, rows = alone.getvalue(), sum(map(len, batches))
    assert thrift.encode(thrift.decode(footer_of(expected))) == footer_of(expected)
    for threads in (1, 3):
        file = io.BytesIO()
        assert (
            write_parquet(batches, schema, file, Context(threads), lambda: {b"late": "2"}, **settings) == rows
        )
        assert file.getvalue() == expected
    (path := tmp_path / "a.parquet").write_bytes(file.getvalue())
    assert len(polars.read_parquet(path)) == len(duckdb.read_parquet(str(path)).fetchall()) == rows


@pytest.mark.parametrize("size", [0, 1, 4096, 100_001])
def test_gzip_is_one_member_whatever_the_threads_and_the_writes(size, monkeypatch):
    monkeypatch.setattr(gzip_writer, "_BLOCK_BYTES", 4096)
    content, packed = bytes(random.Random(0).choices(b"abc \n", k=size)), set()
    for threads, step in ((1, 1000), (2, 4096), (5, 50_000)):
        with gzip_writer.gzip_writer(output := io.BytesIO(), Context(threads)) as file:
            file.writelines([b"", *(content[start : start + step] for start in range(0, size, step))])
        packed.add(output.getvalue())
    [only], member = packed, zlib.decompressobj(31)
    assert member.decompress(only) == content and member.eof and not member.unused_data
