"""Rows as CSV, TSV or JSON Lines, rendered a column at a time by Arrow."""

import functools
import json
from collections.abc import Callable, Iterable, Iterator
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lshjoin.data.spelling import as_text
from lshjoin.runtime.context import Context
from lshjoin.runtime.messages import printable

_ROWS_PER_TASK = 1 << 16
_TEXT = pa.large_string()
_FORMULA = r"^[\s]*[=+\-@]|^[\t\r]"
_NUMBER = r"^[+\-]?(\d+\.?\d*|\.\d+)([eE][+\-]?\d+)?$"
_ESCAPED = r'[\x00-\x1f"\\]'  # A JSON string must escape these.
_CONTROL = r"[\x00-\x1f\x7f-\x9f]"


def write_text(
    batches: Iterable[pa.RecordBatch], schema: pa.Schema, name: str, file: BinaryIO, context: Context
) -> int:
    """Write the rows in the format `name`, and return their number."""
    render = _json_lines if name == "jsonl" else functools.partial(_delimited_lines, name, file.isatty())
    if name != "jsonl":
        file.write(render(pa.record_batch([[column] for column in schema.names], schema.names))[0])
    rows = formulas = 0

    def slices() -> Iterator[pa.RecordBatch]:
        nonlocal rows
        for batch in batches:
            rows += batch.num_rows
            for start in range(0, batch.num_rows, _ROWS_PER_TASK):
                yield batch.slice(start, _ROWS_PER_TASK)

    for text, escaped in context.map(render, slices()):
        file.write(text)
        formulas += escaped
    if formulas:
        context.warn(
            f"{formulas:,} cells that a spreadsheet would run as formulas begin with an added '; "
            "write .tsv, .jsonl or .parquet to keep them as they are"
        )
    return rows


def unguarded(cells: pa.Array) -> pa.Array:
    """The cells without the `'` that a CSV output puts before a formula. A column with none is returned itself."""
    if cells.type not in (pa.string(), _TEXT) or not (marked := pc.starts_with(cells, "'")).true_count:
        return cells
    rest = pc.utf8_slice_codeunits(cells, 1)
    guarded = pc.and_(marked, _are_formulas(rest))
    return pc.if_else(guarded, rest, cells) if guarded.true_count else cells


def _are_formulas(cells: pa.Array) -> pa.Array:
    return pc.and_not(pc.match_substring_regex(cells, _FORMULA), pc.match_substring_regex(cells, _NUMBER))


def _delimited_lines(name: str, is_terminal: bool, batch: pa.RecordBatch) -> tuple[pa.Buffer, int]:
    """The batch's lines as "csv" or "tsv", and the number of formulas that were escaped, which only CSV does."""
    separator = "," if name == "csv" else "\t"
    parts, escaped = [], 0
    for column in batch.columns:
        cells = _as_text(column)
        if not _is_number(column.type):
            if name == "csv":
                risky = _are_formulas(cells)
                cells, escaped = pc.if_else(risky, _join("'", cells), cells), escaped + risky.true_count
            if is_terminal:
                cells = _in_python(cells, _CONTROL, printable)
            quoted = _join('"', pc.replace_substring(cells, '"', '""'), '"')
            cells = pc.if_else(pc.match_substring_regex(cells, f'[{separator}"\r\n]'), quoted, cells)
        parts += [cells.fill_null(""), separator]
    return joined_bytes(*parts[:-1], "\n"), escaped


def _json_lines(batch: pa.RecordBatch) -> tuple[pa.Buffer, int]:
    """The batch's lines, and 0 for the number of formulas, which JSON has no need to escape."""
    parts: list[pa.Array | str] = []
    for name, column in zip(batch.schema.names, batch.columns, strict=True):
        cells, kind = _as_text(column), column.type
        if pa.types.is_floating(kind):
            cells = pc.if_else(pc.is_finite(column), cells, None)
        elif not (_is_number(kind) or pa.types.is_boolean(kind) or pa.types.is_nested(kind)):
            escaped = _in_python(cells, _ESCAPED, lambda text: json.dumps(text, ensure_ascii=False)[1:-1])
            cells = _join('"', escaped, '"')
        key = json.dumps(name, ensure_ascii=False)
        parts += [f"{', ' if parts else '{'}{key}: ", cells.fill_null("null")]
    return joined_bytes(*parts, "}\n"), 0


def _is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def _as_text(column: pa.Array) -> pa.Array:
    cells = as_text(column)
    if pa.types.is_floating(column.type):  # Write 1.0 and not 1, so that readers infer one type.
        whole = pc.ascii_is_decimal(cells)
        return pc.if_else(whole, _join(cells, ".0"), cells) if whole.true_count else cells
    return cells


def _in_python(cells: pa.Array, pattern: str, rewrite: Callable[[str], str]) -> pa.Array:
    """`rewrite` the cells that match `pattern`, which are few as a rule."""
    matching = pc.match_substring_regex(cells, pattern).fill_null(False)
    rewritten = pa.array([rewrite(text) for text in cells.filter(matching).to_pylist()], _TEXT)
    return pc.replace_with_mask(cells, matching, rewritten) if len(rewritten) else cells


def _join(*parts: pa.Array | str) -> pa.Array:
    arguments = [pa.scalar(part, _TEXT) if isinstance(part, str) else part for part in parts]
    return pc.binary_join_element_wise(*arguments, pa.scalar("", _TEXT))


def joined_bytes(*parts: pa.Array | str) -> pa.Buffer:
    """Concatenate `parts` in each row, and return all rows as one buffer. A part is a column or a constant."""
    lines = _join(*parts)
    _, offsets, data = lines.buffers()
    return data[: np.frombuffer(offsets, np.int64)[len(lines)]]
