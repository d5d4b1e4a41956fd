"""SciPy's sparse matrices, in memory or as `scipy.sparse.save_npz` writes them."""

import lzma
import zipfile
import zlib
from collections.abc import Iterator
from tokenize import TokenError
from typing import Any

import numpy as np

from lshjoin.data.batch import Batch
from lshjoin.errors import InputError
from lshjoin.io.files import FREE_EXPANSION, MAX_EXPANSION, InputFile
from lshjoin.io.formats.triples import Triples, check_shape, row_batches
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context

_FAULTS = (
    ValueError, KeyError, TypeError, AttributeError, OverflowError, RuntimeError, OSError, EOFError, MemoryError,
    SyntaxError, TokenError, zipfile.BadZipFile, zlib.error, lzma.LZMAError,
)  # fmt: skip


def read_npz(file: InputFile, options: ReadOptions, context: Context) -> Iterator[Batch]:
    return sparse_batches(file.name, load_npz(file))


def load_npz(file: InputFile) -> Any:
    import scipy.sparse

    stream = file.seekable()
    try:
        members = zipfile.ZipFile(stream).infolist()
        if sum(member.file_size for member in members) > max(
            FREE_EXPANSION, MAX_EXPANSION * stream.seek(0, 2)
        ):
            raise ValueError(f"it expands over {MAX_EXPANSION} times")
        stream.seek(0)
        matrix = scipy.sparse.load_npz(stream)  # it never unpickles
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
    except _FAULTS as error:
        raise InputError(
            f"{file.name}: not a sparse matrix ({error}); save it with scipy.sparse.save_npz"
        ) from None
    return matrix


def sparse_batches(name: str, matrix: Any) -> Iterator[Batch]:
    """The rows of a SciPy matrix, which is left as it was."""
    if matrix.dtype.kind not in "biuf" or matrix.ndim != 2:
        raise InputError(f"{name}: is not a two-dimensional matrix of real numbers; convert it to one")
    check_shape(name, matrix.shape[0], matrix.nnz)
    entries = matrix.tocoo()
    rows, columns = entries.row.astype(np.int64), entries.col.astype(np.uint64)
    if matrix.dtype.kind == "b":  # a set has no weights, and a stored False is not in it
        return row_batches(name, Triples(matrix.shape, rows[entries.data], columns[entries.data], None))
    return row_batches(name, Triples(matrix.shape, rows, columns, entries.data.astype(np.float64)))
