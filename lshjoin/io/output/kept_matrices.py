"""Copying the kept rows of matrices. They get a new header, and each value stays as it was written."""

import zipfile
from collections.abc import Callable, Iterator
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.lib import format as npy_format

from lshjoin.data.batch import offsets_of, span_items
from lshjoin.data.scanning import NEWLINE
from lshjoin.errors import InputError
from lshjoin.io.files import InputFile
from lshjoin.io.formats.matrices import Entries, MatrixText, open_cluto, open_docword, open_mtx
from lshjoin.io.formats.npy import NpyFile
from lshjoin.io.formats.npz import load_npz
from lshjoin.io.lines import Text
from lshjoin.io.output.kept import Kept
from lshjoin.io.output.text import joined_bytes
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array

# `scipy.sparse.save_npz` writes some of these, according to the matrix's layout.
_NPZ_ARRAYS = {"format", "shape", "data", "indices", "indptr", "offsets", "row", "col", "coords", "_is_array"}


def copy_npy(kept: Kept, output: IO[bytes]) -> None:
    """Write the kept rows of all arrays as one."""
    done, first = 0, None
    for source in kept.sources:
        with InputFile(source) as file:
            array = NpyFile(file)
            if first is None:
                first, shape = (array.dtype, array.shape[1:]), (int(kept.keep.sum()), *array.shape[1:])
                descr = npy_format.dtype_to_descr(array.dtype)
                header = {"descr": descr, "fortran_order": False, "shape": shape}
                npy_format.write_array_header_1_0(output, header)
            if (array.dtype, array.shape[1:]) != first:
                raise InputError(
                    f"{file.name}: its type or width is not the first file's; use --clusters alone"
                )
            for _, rows in array.parts():
                output.write(rows[kept.keep[done : done + len(rows)]].astype(array.dtype).tobytes())
                done += len(rows)


def copy_npz(kept: Kept, output: IO[bytes]) -> None:
    """Write the kept rows of a SciPy matrix, in its own layout, and compressed if it was."""
    import scipy.sparse

    with InputFile(kept.sources[0]) as file:
        matrix = load_npz(file)
        with zipfile.ZipFile(file.seekable()) as archive:
            members = archive.infolist()
    if others := sorted({member.filename.removesuffix(".npy") for member in members} - _NPZ_ARRAYS):
        kept.context.warn(
            f"{file.name}: only its matrix is written, and not {', '.join(map(repr, others))}; "
            "use --clusters to pick the kept rows of those arrays"
        )
    is_compressed = any(member.compress_type != zipfile.ZIP_STORED for member in members)
    rows = matrix.tocsr()[np.flatnonzero(kept.keep)]
    scipy.sparse.save_npz(output, rows.asformat(matrix.format), is_compressed)


def copy_mtx(kept: Kept, output: IO[bytes]) -> None:
    """Write the kept rows as general coordinates, since they are no longer symmetric."""

    def header(matrix: MatrixText, rows: int, count: int) -> bytes:
        banner = f"%%MatrixMarket matrix coordinate {matrix.field} general\n".encode()
        return b"".join([banner, *matrix.comments[1:], b"%d %d %d\n" % (rows, matrix.columns, count)])

    _copy_entries(kept, open_mtx, header, output)


def copy_docword(kept: Kept, output: IO[bytes]) -> None:
    """Write the kept documents, numbered anew."""

    def header(matrix: MatrixText, rows: int, count: int) -> bytes:
        return b"".join([*matrix.comments, b"%d\n%d\n%d\n" % (rows, matrix.columns, count)])

    _copy_entries(kept, open_docword, header, output)


def copy_cluto(kept: Kept, output: IO[bytes]) -> None:
    """Copy the lines of the kept rows."""
    for matrix in _opened(kept, open_cluto):
        count = sum(int(kept.keep[entries.triples.rows].sum()) for entries, _ in matrix.row_entries())
        output.writelines(matrix.comments)
        entry_count = b"" if matrix.is_dense else b" %d" % count
        output.write(b"%d %d%s\n" % (kept.keep.sum(), matrix.columns, entry_count))
    for matrix in _opened(kept, open_cluto):
        for entries, line_rows in matrix.row_entries():
            lines = zip(entries.chunk.text.split(b"\n"), line_rows.tolist(), strict=False)
            output.writelines(line + b"\n" for line, row in lines if row >= 0 and kept.keep[row])


def _opened(kept: Kept, opener: Callable[[Text, Context], MatrixText]) -> Iterator[MatrixText]:
    """Yield the input's matrix while its file is open. An empty file yields nothing."""
    for source in kept.sources:
        with kept.text_of(source) as text:
            if text.first.lines:
                yield opener(text, kept.context)


def _copy_entries(
    kept: Kept,
    opener: Callable[[Text, Context], MatrixText],
    header: Callable[[MatrixText, int, int], bytes],
    output: IO[bytes],
) -> None:
    """Copy a matrix of `row column value` lines. A first pass counts the kept entries for the `header`."""
    for matrix in _opened(kept, opener):
        count = sum(int(kept.keep[entries.triples.rows].sum()) for entries in matrix.entries())
        output.write(header(matrix, int(kept.keep.sum()), count))
    new_rows = np.cumsum(kept.keep)
    for matrix in _opened(kept, opener):
        for entries in matrix.entries():
            rows, columns, values = entries.triples
            if len(which := np.flatnonzero(kept.keep[rows])):
                row_texts = pa.array(new_rows[rows[which]]).cast(pa.large_string())
                column_texts = pa.array(columns[which] + 1).cast(pa.large_string())
                value = [] if values is None else [" ", _value_texts(entries, which)]
                output.write(joined_bytes(row_texts, " ", column_texts, *value, "\n"))


def _value_texts(entries: Entries, which: Array) -> pa.Array:
    """The values of these entries as the file spells them. Each is the last field of its line."""
    text = np.frombuffer(entries.chunk.text, np.uint8)
    starts, line_ends = entries.value_starts[which], np.flatnonzero(text == NEWLINE)
    lengths = line_ends[np.searchsorted(line_ends, starts)] - starts
    buffers = offsets_of(lengths), text[span_items(starts, lengths)]
    values = pa.Array.from_buffers(pa.large_string(), len(which), [None, *map(pa.py_buffer, buffers)])
    values = pc.ascii_rtrim_whitespace(values)
    if not entries.negated:
        return values
    signed = pc.replace_substring_regex(values, r"^\+?(.)", r"-\1")
    is_negated = which >= len(entries.value_starts) - entries.negated
    return pc.if_else(is_negated, pc.replace_substring(signed, "--", ""), values)
