"""Sparse matrices as text: Matrix Market, UCI docword and CLUTO. Each is read, and written, whole."""

from collections.abc import Iterator
from typing import IO

import numpy as np

from lshjoin.errors import InputError
from lshjoin.io.formats.fields import NOT_WHOLE, split_fields
from lshjoin.io.formats.triples import Triples, check_shape
from lshjoin.io.lines import Text
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array

_BYTES_PER_FIELD = 64  # at the peak
_SYMMETRIES = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


class _Numbers:
    """All fields of a file. Every fault stops the run, since an entry is not a record that could be skipped."""

    def __init__(self, text: Text, kind: str, context: Context) -> None:
        self.name, self._kind, self._first_line = text.name, kind, text.first.first_line
        parts, fields = [], 0
        for part in context.map(split_fields, text.chunks()):
            parts.append((np.diff(part.offsets), part.wholes.copy(), part.values.copy()))
            fields += len(part.wholes)
            context.check_memory(_BYTES_PER_FIELD * fields, f"all of {text.name}")
        nothing = np.empty(0, np.int64), np.empty(0, np.uint64), np.empty(0)
        self.sizes, self.wholes, self.values = map(np.concatenate, zip(nothing, *parts, strict=True))
        self.ends = np.cumsum(self.sizes)

    def refuse(self, field: int, cause: str) -> InputError:
        line = self._first_line + min(
            int(np.searchsorted(self.ends, field, "right")), max(len(self.ends) - 1, 0)
        )
        return InputError(
            f"{self.name}, line {line}: {cause}; mend it, or check that the file is {self._kind}"
        )

    def header(self, count: int) -> list[int]:
        if len(self.wholes) < count or (self.wholes[:count] == NOT_WHOLE).any() or count not in self.ends:
            raise self.refuse(0, f"expected a header of {count} whole numbers")
        return list(self.wholes[:count].tolist())

    def entries(self, first: int, width: int, count: int) -> Array:
        """The first field of each of `count` lines of `width` fields."""
        wrong = np.flatnonzero((self.sizes != width) & (self.sizes > 0) & (self.ends > first))
        if len(wrong):
            raise self.refuse(self.ends[wrong[0]] - 1, f"has {self.sizes[wrong[0]]} fields, not {width}")
        self.check_count((len(self.wholes) - first) // width, count, "entries")
        return np.arange(first, len(self.wholes), width)

    def check_count(self, found: int, claimed: int, what: str) -> None:
        if found != claimed:
            raise InputError(
                f"{self.name}: has {found:,} {what}, but its header says {claimed:,}; it may be truncated"
            )

    def indices(self, fields: Array, limit: int) -> Array:
        """The 1-based numbers in `fields`, from 0."""
        indices = self.wholes[fields] - np.uint64(1)
        if len(wrong := np.flatnonzero(indices >= limit)):
            raise self.refuse(fields[wrong[0]], f"expected an index from 1 to {limit:,}")
        return np.asarray(indices)

    def weights(self, fields: Array) -> Array:
        if len(wrong := np.flatnonzero(~np.isfinite(self.values[fields]))):
            raise self.refuse(fields[wrong[0]], "expected a finite number, with a decimal point")
        return np.asarray(self.values[fields])

    def coordinates(self, has_values: bool) -> Triples:
        """After a header of rows, columns and entries, the lines `row column [value]`."""
        rows, columns, count = self.header(3)
        check_shape(self.name, rows, len(self.wholes))
        fields = self.entries(3, 2 + has_values, count)
        values = self.weights(fields + 2) if has_values else None
        return Triples(
            (rows, columns),
            self.indices(fields, rows).astype(np.int64),
            self.indices(fields + 1, columns),
            values,
        )


def parse_docword(text: Text, context: Context) -> Triples:
    return _Numbers(text, "UCI docword", context).coordinates(has_values=True)


def parse_cluto(text: Text, context: Context) -> Triples:
    """A header, then a line for each row: `column value` pairs, or every value if the header has no count."""
    numbers = _Numbers(text, "CLUTO", context)
    head = int(np.argmax(numbers.sizes > 0)) if len(numbers.wholes) else 0
    if len(numbers.wholes) and numbers.sizes[head] == 2:
        rows, columns = numbers.header(2)
        check_shape(text.name, rows, len(numbers.wholes))
        values = numbers.weights(np.arange(2, 2 + len(numbers.entries(2, max(columns, 1), rows)) * columns))
        places = np.arange(len(values))
        return Triples(
            (rows, columns), places // max(columns, 1), (places % max(columns, 1)).astype(np.uint64), values
        )
    rows, columns, count = numbers.header(3)
    sizes = numbers.sizes[head + 1 :]
    if len(odd := np.flatnonzero(sizes % 2)):
        raise numbers.refuse(numbers.ends[head + 1 + odd[0]] - 1, "has a column without a value")
    numbers.check_count(len(sizes) if sizes[rows:].any() else min(len(sizes), rows), rows, "rows")
    numbers.check_count(int(sizes.sum()) // 2, count, "entries")
    fields = np.arange(3, len(numbers.wholes), 2)
    return Triples(
        (rows, columns),
        np.repeat(np.arange(len(sizes)), sizes // 2),
        numbers.indices(fields, columns),
        numbers.weights(fields + 1),
    )


def parse_mtx(text: Text, context: Context) -> Triples:
    banner = [*"".join(text.sample(1)).lower().split(), *[""] * 5][:5]
    storage, field, mirror = banner[2], banner[3], _SYMMETRIES.get(banner[4])
    if banner[:2] != ["%%matrixmarket", "matrix"] or storage not in ("coordinate", "array") or mirror is None:
        raise InputError(
            f"{text.name}, line 1: expected a banner such as `%%MatrixMarket matrix coordinate real "
            "general`; check --format"
        )
    if field not in ("real", "double", "integer", "unsigned-integer", "pattern"):
        raise InputError(f"{text.name}, line 1: holds {field} values; save it as real, integer or pattern")
    numbers = _Numbers(text, "Matrix Market", context)
    matrix = (
        numbers.coordinates(field != "pattern") if storage == "coordinate" else _by_columns(numbers, mirror)
    )
    if not mirror:
        return matrix
    if matrix.shape[0] != matrix.shape[1]:
        raise numbers.refuse(0, "a symmetric matrix must be square")
    shape, rows, columns, values = matrix
    off = rows != columns
    return Triples(
        shape,
        np.concatenate((rows, columns[off].astype(np.int64))),
        np.concatenate((columns, rows[off].astype(np.uint64))),
        None if values is None else np.concatenate((values, mirror * values[off])),
    )


def _by_columns(numbers: _Numbers, mirror: int) -> Triples:
    """Matrix Market's array layout; of a symmetric matrix, it holds only the lower triangle."""
    rows, columns = numbers.header(2)
    check_shape(numbers.name, rows, len(numbers.wholes))
    values = numbers.weights(numbers.entries(2, 1, rows * (rows + mirror) // 2 if mirror else rows * columns))
    across, down = (
        np.triu_indices(rows, mirror < 0) if mirror else np.divmod(np.arange(len(values)), max(rows, 1))
    )
    return Triples((rows, columns), down, across.astype(np.uint64), values)


def write_matrix(matrix: Triples, kind: str, file: IO[bytes]) -> None:
    """Write in the format `kind`. Matrix Market comes out as general coordinates."""
    sizes = (*matrix.shape, len(matrix.rows))
    if kind == "mtx":
        file.write(
            b"%%%%MatrixMarket matrix coordinate %s general\n"
            % (b"pattern" if matrix.values is None else b"real")
        )
    file.write((b"%d\n%d\n%d\n" if kind == "docword" else b"%d %d %d\n") % sizes)
    order = np.argsort(matrix.rows, kind="stable")
    bounds = np.searchsorted(matrix.rows[order], np.arange(matrix.shape[0] + 1)).tolist()
    for row in range(matrix.shape[0]):
        entries = _entries(matrix, order[bounds[row] : bounds[row + 1]])
        lines = (
            " ".join(entries) + "\n"
            if kind == "cluto"
            else "".join(f"{row + 1} {entry}\n" for entry in entries)
        )
        file.write(lines.encode())


def _entries(matrix: Triples, which: Array) -> Iterator[str]:
    columns = (matrix.columns[which] + np.uint64(1)).tolist()
    if matrix.values is None:
        return map(str, columns)
    return (
        f"{column} {repr(value).removesuffix('.0')}"
        for column, value in zip(columns, matrix.values[which].tolist(), strict=True)
    )
