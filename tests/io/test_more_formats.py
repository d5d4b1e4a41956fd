"""Arrow IPC, Excel and chemfp's fingerprints, and what `dedup` writes of matrices."""

import datetime
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
import scipy.io

from lshjoin.io.formats import triples
from tests.reading import content
from tests.steering import steer
from tests.storing import load, save_workbook, store


@pytest.mark.parametrize("suffix", ["arrow", "arrows"])
def test_arrow_keeps_its_types_and_its_layout(cli, suffix):
    schema = pa.schema(
        {"text": pa.dictionary(pa.int8(), pa.string()), "at": pa.timestamp("s")}, {"note": "mine"}
    )
    rows = [{"text": text, "at": datetime.datetime(2020, 1, 1)} for text in "abacd"]
    cli(f"dedup {store(f'a.{suffix}', rows[:3], schema)} -t 1 -o kept.{suffix}")
    written = (pa.ipc.open_file if suffix == "arrow" else pa.ipc.open_stream)(f"kept.{suffix}").read_all()
    assert written.schema.equals(schema, check_metadata=True) and written.to_pylist() == rows[:2]
    cli(f"dedup a.{suffix} {store(f'b.{suffix}', rows[2:], schema)} -t 1 -o kept.{suffix}")
    assert [row["text"] for row in load(f"kept.{suffix}")] == list("abcd")


def test_an_arrow_stream_is_read_whole_or_refused(cli):
    data = Path(store("a.arrows", [{"text": "a"}] * 9)).read_bytes()
    for damaged, message in ((data[:-8], "lacks the mark of its end"), (data * 2, "has more after the end")):
        Path("a.arrows").write_bytes(damaged)
        assert message in cli("join a.arrows -t 1", status=1).err


SHEET = [
    ["Stock of May"],
    [],
    ["sku", "name", "since"],
    [7, "red shoe", datetime.datetime(2020, 5, 1)],
    [],
    [8.0, "Red  Shoe", None],
    ["009", "hat", True],
]


def test_a_sheet_is_read_as_its_csv_would_be(cli):
    save_workbook("a.xlsx", {"Empty": [], "Stock": SHEET, "Other": [["name"], ["a"], ["a"]]})
    finished = cli("join a.xlsx --column name --id-column sku --show since -t 1")
    assert finished.rows == [["7", "8", "1.0", "2020-05-01", ""]] and "only its sheet 'Stock'" in finished.err
    for sheet in ("other", "3"):
        finished = cli(f"join a.xlsx --sheet {sheet} -t 1")
        assert finished.rows == [["0", "1", "1.0"]] and "warning" not in finished.err
    assert cli("join a.xlsx --sheet Stock --skip-rows 3 --no-header --column 2 -t 1").rows == [
        ["0", "1", "1.0"]
    ]
    assert "its sheets are 'Empty', 'Stock', 'Other'" in cli("join a.xlsx --sheet May -t 1", status=1).err
    assert (
        "a.xlsx, row 6: the id is missing"
        in cli("join a.xlsx --column name --id-column since -t 1", status=1).err
    )


def test_dedup_keeps_the_rest_of_a_workbook(cli):
    save_workbook("a.xlsx", {"Stock": SHEET, "Notes": [[], [None, "x"]]})
    workbook = openpyxl.load_workbook("a.xlsx")
    workbook["Stock"]["A7"].font = openpyxl.styles.Font(bold=True)
    workbook["Notes"]["B2"], workbook["Notes"]["B2"].data_type = "=no formula", "s"
    workbook.save("a.xlsx")
    cli("dedup a.xlsx --column name -t 1 -o kept.xlsx")
    kept = openpyxl.load_workbook("kept.xlsx")
    assert list(kept["Stock"].values) == [(*row, *[None] * (3 - len(row))) for row in SHEET if row[:1] != [8]]
    assert kept["Stock"]["A6"].font.bold and kept["Stock"]["C4"].is_date
    assert (kept["Notes"]["B2"].value, kept["Notes"]["B2"].data_type) == ("=no formula", "s")


def test_a_formula_without_a_value_is_not_lost(cli):
    save_workbook("a.xlsx", {"Sheet": [["text", "size"], ["a", "=LEN(A2)"]]})
    assert "the formula in B2 has no stored value" in cli("dedup a.xlsx -t 1 -o kept.xlsx", status=1).err
    assert not Path("kept.xlsx").exists()


def test_excel_needs_its_extra(cli, monkeypatch):
    save_workbook("a.xlsx", {"Sheet": SHEET})
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert "lshjoin[excel]" in cli("join a.xlsx -t 1", status=1).err


FPS = "#FPS1\n#num_bits=12\n#type=x\n0f01\taspirin\n0F00\tmol 2\tmore\n\nf008\tm3\n"


def test_fingerprints(cli):
    Path("a.fps").write_text(FPS)
    finished = cli("join a.fps -t 0.5")
    assert finished.rows == [["aspirin", "mol 2", "0.8"]] and "fingerprints as 12 bits" in finished.err
    assert content(Path("a.fps")) == content([[0, 1, 2, 3, 8], [0, 1, 2, 3], [4, 5, 6, 7, 11]])
    Path("b.fps").write_text("#FPS1\n#num_bits=12\nf008\tm4\n0100\tm5\n")
    assert cli("dedup a.fps b.fps -t 0.5").out == FPS.replace("0F00\tmol 2\tmore\n", "") + "0100\tm5\n"
    Path("bare").write_text("#FPS1\nff\nfe\n")
    assert cli("join bare -m hamming --radius 1").rows == [["0", "1", "1.0"]]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("0f\tx", "has 2 digits, but others have 4"),
        ("0g00\tx", "'0g00' is not hex"),
        ("0010\tx", "has a bit set past the 12"),
        ("0f00", "the id is missing"),
        ("#num_bits=16", "num_bits must be one positive number"),
    ],
)
def test_bad_fingerprints(cli, line, message):
    Path("a.fps").write_text(FPS + line)
    assert f"a.fps, line 8: {message}" in cli("join a.fps -t 0.5", status=1).err


@pytest.mark.parametrize("order", ["rows", "columns", "any"])
def test_entries_in_any_order_and_in_many_parts(tmp_path, monkeypatch, order):
    steer(chunk_bytes=300)
    monkeypatch.setattr(triples, "_ENTRIES_PER_RANGE", 64)
    monkeypatch.setattr(triples, "_SAMPLE_STEP", 4)
    rng, matrix = np.random.default_rng(0), np.zeros((90, 300))
    entries = [(rng.integers(5, 80), rng.integers(300), rng.choice([0.5, 3, 2**30 + 1])) for _ in range(900)]
    for row, column, value in entries:
        matrix[row, column] += value
    entries.sort(
        key={"rows": lambda entry: entry[0], "columns": lambda entry: entry[1], "any": lambda entry: 0}[order]
    )
    text = "".join(f"{row + 1} {column + 1} {value}\n" for row, column, value in entries)
    assert content(tmp_path / "docword.a", f"90\n300\n900\n{text}") == content(matrix)


@pytest.mark.parametrize(
    ("banner", "body", "kept"),
    [
        (
            "coordinate integer general",
            f"3 2 3\n3 2 {2**60 + 1} \n2 1 2\n1 1 4\n",
            f"2 2 2\n2 2 {2**60 + 1}\n1 1 4\n",
        ),
        (
            "coordinate real skew-symmetric",
            "3 3 2\n2 1 -0.1e1\n3 1 -2\n",
            "2 3 3\n2 1 -0.1e1\n1 2 0.1e1\n1 3 2\n",
        ),
        ("coordinate pattern symmetric", "3 3 2\n2 1\n3 1\n", "2 3 3\n2 1\n1 2\n1 3\n"),
    ],
)
def test_dedup_copies_the_values_of_a_matrix_as_written(cli, banner, body, kept):
    Path("a.mtx").write_text(f"%%MatrixMarket matrix {banner}\n{body}")
    cli("dedup a.mtx -t 0.99 -o kept.mtx")
    assert (
        Path("kept.mtx").read_text()
        == f"%%MatrixMarket matrix coordinate {banner.split()[1]} general\n{kept}"
    )
    assert scipy.io.mmread("kept.mtx").shape[0] == 2


@pytest.mark.parametrize("chunk_bytes", [1 << 20, 60])
def test_a_quoted_tsv_field_whose_lines_look_like_rows(cli, chunk_bytes):
    steer(chunk_bytes=chunk_bytes)
    plain = "".join(f"p{number}\tw{number}\n" for number in range(20))
    text = f'id\ttext\n{plain}1\t"def f():\n\treturn 1"\n2\t"def g():\n\treturn 1"\n'
    Path("a.tsv").write_text(text)
    finished = cli("dedup a.tsv -t 1")
    assert finished.out == text and "read 22 records" in finished.err and "--no-quotes" in finished.err
    assert "read 24 records" in cli("dedup a.tsv -t 1 --no-quotes").err
