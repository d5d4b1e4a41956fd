"""What `dedup` writes in the formats of text, and in workbooks, is the kept rows of its input and nothing else.

The output is compared with a file that the input's own writer has made of the kept rows. Both are read by lshjoin
and by another library.
"""

import csv
import datetime
import gzip
import json
from pathlib import Path

import duckdb
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.io
import scipy.sparse

from tests.reading import content
from tests.rounds import IS_THOROUGH

TEXTS = [
    'café, "noir"',
    "two\nlines",
    'CAFÉ, "noir"',
    "tab\there",
    "TWO\nlines",
    "=1+1 你好",
    "Tab\there",
    "last",
]
KEPT = [0, 1, 3, 5, 7]
HALF = 4  # Where there are several files, the second starts here. It has copies of the first one's records.
TABLE = pa.table(
    {
        "id": [f"00{number}" for number in range(8)],
        "text": TEXTS,
        "count": [2**53 - number for number in range(8)],
        "share": [0.1 + 0.2, None, 1e-300, 1.5, 2.0, None, 0.5, -1e22],
        "day": [datetime.date(1999 + number, 12, 31) for number in range(8)],
        "moment": [datetime.datetime(2024, 1, 31, number, 5, 6, 789000) for number in range(8)],
        "flag": [True, False] * 4,
    }
)
MATRIX = np.array(
    [[0.1, 0, 2, 0, 0], [0, 3, 0, 0, 0], [0, 0, 0, 1e-9, 0], [1, 1, 0, 0, 0], [0, 0, 0, 0, -7]]
)[[0, 1, 0, 2, 1, 3, 2, 4]]
WAYS = ["several files", "one file", "folder", "work directory", "folder from a work directory"]


def by_duckdb(options):
    def write(path, rows):
        with duckdb.connect(config={"autoinstall_known_extensions": False}) as database:
            database.register("rows", TABLE.take(rows))
            database.execute(f"COPY rows TO '{path}' ({options})")

    return write


def by_pandas(method, **options):
    return lambda path, rows: getattr(TABLE.take(rows).to_pandas(), method)(path, index=False, **options)


def by_polars(method, **options):
    return lambda path, rows: getattr(pl.from_arrow(TABLE.take(rows)), method)(path, **options)


def by_csv_module(path, rows):
    with path.open("w", newline="", encoding="utf-16") as file:
        writer = csv.DictWriter(file, TABLE.column_names, dialect="excel-tab", quoting=csv.QUOTE_ALL)
        writer.writeheader()
        writer.writerows(TABLE.take(rows).to_pylist())


def by_json_module(path, rows):
    objects = [row | {"more": {"big": 2**70, "list": [1.0, None]}} for row in TABLE.take(rows).to_pylist()]
    path.write_text(json.dumps(objects, indent=2, default=str))


def by_openpyxl(path, rows):
    workbook = openpyxl.Workbook()
    workbook.properties.title, sheet = "Stock", workbook.active
    sheet.append(TABLE.column_names)
    for row in TABLE.take(rows).to_pylist():
        sheet.append(list(row.values()))
        sheet.cell(sheet.max_row, 2).data_type = "s"  # One of the texts looks like a formula.
        sheet.cell(sheet.max_row, 4).number_format = "0.0%"
    workbook.create_sheet("Notes").append(["checked", datetime.time(9, 30), datetime.timedelta(hours=30)])
    workbook.save(path)


def as_lines(line_of, header=""):
    """A writer of a format that has a line for each row of `MATRIX`, given its number and its entries."""

    def write(path, rows):
        entries = [[(int(at), float(MATRIX[row, at])) for at in MATRIX[row].nonzero()[0]] for row in rows]
        start = header.format(rows=len(rows), count=sum(map(len, entries)))
        path.write_text(start + "".join(map(line_of, rows, entries)))

    return write


def by_scipy(path, rows):
    scipy.io.mmwrite(path, scipy.sparse.coo_array(MATRIX[rows]))


def as_docword(path, rows):
    entries = [f"{row + 1} {column + 1} 2\n" for row, column in zip(*MATRIX[rows].nonzero(), strict=True)]
    path.write_text(f"{len(rows)}\n5\n{len(entries)}\n" + "".join(entries))


def with_duckdb(path):
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as database:
        table = database.sql(f"FROM '{path}'")
        return table.columns, list(map(str, table.types)), table.fetchall()


def with_pandas(function, **options):
    def load(path):
        frame = function(path, **options)
        return frame.dtypes.to_dict(), repr(frame.to_dict("list"))

    return load


def with_polars(function, **options):
    def load(path):
        frame = function(path, **options)
        return frame.schema, frame.rows()

    return load


def with_openpyxl(path):
    workbook = openpyxl.load_workbook(path, data_only=True)
    return workbook.properties.title, {
        sheet.title: [
            [(cell.value, cell.data_type, cell.number_format, cell.font.b) for cell in row]
            for row in sheet.rows
        ]
        for sheet in workbook
    }


def with_scipy(path):
    return scipy.io.mminfo(path), scipy.io.mmread(path).toarray().tolist()


NO_FORMULAS = {"options": {"strings_to_formulas": False}}
# Each name comes with a function that writes some rows to it, and one that reads the file.
FILES = {
    "pandas.csv": (by_pandas("to_csv"), with_pandas(pd.read_csv)),
    "excel.csv": (
        by_pandas("to_csv", sep=";", decimal=",", encoding="utf-8-sig", lineterminator="\r\n"),
        Path.read_bytes,
    ),
    "pandas.tsv.gz": (by_pandas("to_csv", sep="\t"), lambda path: gzip.decompress(path.read_bytes())),
    "polars.csv": (by_polars("write_csv"), with_polars(pl.read_csv, try_parse_dates=True)),
    "polars.tsv": (by_polars("write_csv", separator="\t"), with_polars(pl.read_csv, separator="\t")),
    "duckdb.csv": (by_duckdb("FORMAT csv"), with_duckdb),
    "duckdb.csv.zst": (by_duckdb("FORMAT csv, COMPRESSION zstd"), with_duckdb),
    "standard.tsv": (by_csv_module, Path.read_bytes),
    "pandas.jsonl": (
        by_pandas("to_json", orient="records", lines=True, date_format="iso"),
        with_pandas(pd.read_json, lines=True),
    ),
    "polars.jsonl": (by_polars("write_ndjson"), with_polars(pl.read_ndjson)),
    "duckdb.jsonl": (by_duckdb("FORMAT json"), with_duckdb),
    "pandas.json": (by_pandas("to_json", orient="records", date_format="iso"), with_pandas(pd.read_json)),
    "polars.json": (by_polars("write_json"), with_polars(pl.read_json)),
    "duckdb.json": (by_duckdb("FORMAT json, ARRAY true"), with_duckdb),
    "standard.json": (by_json_module, lambda path: path.read_bytes().rstrip()),
    "openpyxl.xlsx": (by_openpyxl, with_openpyxl),
    "pandas.xlsx": (by_pandas("to_excel", engine="xlsxwriter", engine_kwargs=NO_FORMULAS), with_openpyxl),
    "polars.xlsx": (by_polars("write_excel"), with_openpyxl),
    "a.sets": (
        as_lines(lambda row, entries: "  ".join(f"é{at}" for at, _ in entries) + "\r\n"),
        Path.read_bytes,
    ),
    "a.svm": (
        as_lines(
            lambda row, entries: f"+1 qid:{row} {' '.join(f'{at}:{x!r}' for at, x in entries)} # {row}\n"
        ),
        Path.read_bytes,
    ),
    "a.edges": (
        as_lines(lambda row, entries: "".join(f"n{row}\t{at} {abs(x)!r}\n" for at, x in entries)),
        Path.read_bytes,
    ),
    "a.fps": (
        as_lines(
            lambda row, entries: f"{sum(1 << at for at, _ in entries):02x}\tm {row}\tmore\n",
            "#FPS1\n#num_bits=5\n#type=Made-up/1\n#software=none\n",
        ),
        Path.read_bytes,
    ),
    "a.mtx": (by_scipy, with_scipy),
    "a.clu": (
        as_lines(
            lambda row, entries: " ".join(f"{at + 1} {x!r}" for at, x in entries) + "\n", "{rows} 5 {count}\n"
        ),
        Path.read_bytes,
    ),
    "docword.a.txt": (as_docword, Path.read_bytes),
}


def saved(folder, name, rows):
    Path(folder).mkdir(parents=True)
    FILES[name][0](Path(folder, name), list(rows))
    return Path(folder, name)


def assert_holds(path, name, rows):
    expected = saved(Path("expected", path.parent), name, rows)
    assert FILES[name][1](path) == FILES[name][1](expected)
    assert content(path) == content(expected)


# A short run writes each file in two of the ways.
CASES = [
    (name, way)
    for place, name in enumerate(FILES)
    for way in (WAYS if IS_THOROUGH else ["several files", WAYS[1 + place % (len(WAYS) - 1)]])
]


@pytest.mark.filterwarnings("ignore:.*only its sheet")
@pytest.mark.parametrize(("name", "way"), CASES)
def test_the_output_is_the_kept_rows(cli, name, way):
    is_split, is_folder = way in ("several files", "folder", WAYS[-1]), way.startswith("folder")
    parts = {"x": range(HALF), "y": range(HALF, len(TEXTS))} if is_split else {"x": range(len(TEXTS))}
    inputs = " ".join(str(saved(folder, name, rows)) for folder, rows in parts.items())
    Path("out").mkdir()
    command = f"dedup {inputs} -m jaccard -t 0.9 -o out/{'' if is_folder else name}"
    command += " --work-dir work" * ("work" in way)
    if is_folder and name == "a.edges":
        assert "written as one list" in cli(command, status=2).err
    elif way == "several files" and name in ("a.mtx", "a.clu", "docword.a.txt"):
        assert "cannot be written to one file" in cli(command, status=2).err
    elif is_folder:
        cli(command)
        for folder, rows in parts.items():
            assert_holds(Path("out", folder, name), name, [row for row in rows if row in KEPT])
    else:
        cli(command)
        assert_holds(Path("out", name), name, KEPT)


@pytest.mark.parametrize("route", ["", "--work-dir work"])
def test_the_kept_documents_are_listed_and_none_is_touched(cli, route):
    Path("d").mkdir()
    paths = [Path("d", f"{number} é.txt") for number in range(len(TEXTS))]
    for path, text in zip(paths, TEXTS, strict=True):
        path.write_text(text)
    cli(f"dedup d --format files -t 0.9 -o kept.txt {route}")
    assert Path("kept.txt").read_text().splitlines() == [str(paths[row]) for row in KEPT]
    assert [path.read_text() for path in paths] == TEXTS
