"""Writing one table in every format that has columns, and reading it back."""

import csv
import json
from pathlib import Path

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq

TYPED_TABLES = ["jsonl", "json", "parquet", "arrow", "arrows"]
TABLES = [*TYPED_TABLES, "csv", "xlsx"]


def store(name, rows, schema=None):
    """Write a list of dicts to the file `name`, in the format of its suffix. Returns the name."""
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".jsonl":
        path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    elif path.suffix == ".json":
        path.write_text(json.dumps(rows, indent=1))
    elif path.suffix in (".csv", ".xlsx"):
        cells = [
            list(rows[0]),
            *([str(value) if isinstance(value, list) else value for value in row.values()] for row in rows),
        ]
        if path.suffix == ".csv":
            with path.open("w", newline="") as file:
                csv.writer(file).writerows(cells)
        else:
            save_workbook(path, {"Sheet": cells})
    elif path.suffix == ".parquet":
        pq.write_table(pa.Table.from_pylist(rows, schema), path, row_group_size=7)
    else:
        table = pa.Table.from_pylist(rows, schema)
        with (pa.ipc.new_file if path.suffix == ".arrow" else pa.ipc.new_stream)(
            path, table.schema
        ) as writer:
            writer.write_table(table, max_chunksize=7)
    return str(name)


def save_workbook(path, sheets):
    workbook = openpyxl.Workbook()
    workbook.remove(workbook.active)
    for title, rows in sheets.items():
        sheet = workbook.create_sheet(title)
        for row in rows:
            sheet.append(row)
    workbook.save(path)


def load(name):
    """The rows of a file, as another library reads them."""
    path = Path(name)
    if path.suffix == ".jsonl":
        return list(map(json.loads, path.read_text().splitlines()))
    if path.suffix == ".json":
        return json.loads(path.read_text())
    if path.suffix == ".csv":
        with path.open(newline="") as file:
            return list(csv.DictReader(file))
    if path.suffix == ".xlsx":
        names, *rows = openpyxl.load_workbook(path).active.values
        return [dict(zip(names, row, strict=True)) for row in rows]
    if path.suffix == ".parquet":
        return pq.read_table(path).to_pylist()
    return (pa.ipc.open_file if path.suffix == ".arrow" else pa.ipc.open_stream)(path).read_all().to_pylist()
