"""`dedup` writes the kept records as the input has them."""

import gzip
import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse

from tests.reading import RECORDS, SAMPLES, content
from tests.steering import steer


@pytest.mark.parametrize("name", SAMPLES)
def test_every_text_format_is_written_back(cli, name):
    Path(name).write_text(SAMPLES[name])
    Path("kept").mkdir()
    cli(f"dedup {name} -m jaccard -t 0.6 -o kept/{name}")
    assert content(Path("kept", name)) == content(RECORDS[:2])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_lines_are_kept_byte_for_byte(cli, encoding, ending):
    steer(chunk_bytes=3)
    lines = [
        "Title\n",
        "id;text;x\n",
        '1;"café\nau lait";007\n',
        "\n",
        '2;"Café  au\n\nlait!";\n',
        "3;thé;  1,50",
    ]
    Path("a.csv").write_bytes("".join(lines).replace("\n", ending).encode(encoding))
    cli("dedup a.csv -t 0.9 -o kept.csv")
    assert Path("kept.csv").read_bytes() == "".join(lines[:4] + lines[5:]).replace("\n", ending).encode(
        encoding
    )


def test_several_files_become_one_with_one_header(cli):
    Path("a.csv").write_text("id,text\n1,a b\n2,c")
    Path("b.csv.gz").write_bytes(gzip.compress(b"id,text\n3,a b\n4,d\n"))
    finished = cli("dedup a.csv b.csv.gz --id-column id -t 0.9 -o kept.csv.gz --clusters clusters.tsv")
    assert gzip.decompress(Path("kept.csv.gz").read_bytes()) == b"id,text\n1,a b\n2,c\n4,d\n"
    assert Path("clusters.tsv").read_text() == "id\tcluster\n1\t1\n2\t2\n3\t1\n4\t4\n"
    assert "kept 3, dropped 1 from 1 group; the largest: 2 records (id 1)" in finished.err
    assert cli("dedup a.csv a.csv -t 0.9").out == "id,text\n1,a b\n2,c"
    assert "name it so" in cli("dedup a.csv -t 0.9 -o kept.jsonl", status=2).err


@pytest.mark.parametrize("suffix", ["bz2", "xz", "zst"])
def test_compressed_output(cli, suffix):
    Path("a.sets").write_text("a\n\na\n\nb\n")
    cli(f"dedup a.sets -t 1 -o kept.sets.{suffix}")
    assert content(Path(f"kept.sets.{suffix}")) == content(["a", "", "", "b"])


def test_damage_in_a_part_of_parquet_that_only_the_copy_reads(cli):
    pq.write_table(pa.table({"text": ["a", "a"]}), "a.parquet", store_schema=False)
    before, _, after = Path("a.parquet").read_bytes().rpartition(b"text")  # the column chunk's own path
    Path("a.parquet").write_bytes(before + b"te\xf8t" + after)
    assert (
        "not a whole, sound Parquet file"
        in cli("dedup a.parquet --as text -t 1 -o kept.parquet", status=1).err
    )
    assert not Path("kept.parquet").exists()


def test_parquet_and_npz(cli):
    table = pa.table({"text": ["a b", None, "b a"], "when": pa.array([1, 2, 3], pa.timestamp("ms", "UTC"))})
    pq.write_table(table, "a.parquet", row_group_size=2)
    cli("dedup a.parquet -t 1 -o kept.parquet")
    assert pq.read_table("kept.parquet") == table[:2]
    scipy.sparse.save_npz("a.npz", scipy.sparse.csr_matrix(np.array([[1, 2], [2, 4], [0, 1]], np.int8)))
    cli("dedup a.npz -t 1 -o kept.npz")
    assert scipy.sparse.load_npz("kept.npz").toarray().tolist() == [[1, 2], [0, 1]]


def test_pairs_of_an_earlier_join_and_a_reference_set(cli, samples):
    options = "sample.jsonl --tokens words:3 --id-column id -t 0.7"
    cli(f"join {options} -o pairs.parquet")
    kept = cli(f"dedup {options}").out
    assert 100 < kept.count("\n") < 200
    assert cli("dedup sample.jsonl --pairs pairs.parquet").out == kept
    Path("test.jsonl").write_text(json.dumps(json.loads(kept.splitlines()[0]) | {"id": "t"}))
    cli(f"dedup {options} --right test.jsonl --clusters clusters.parquet")
    assert pq.read_table("clusters.parquet").to_pylist()[0] == {"id": "doc-0", "cluster": None, "right": "t"}
