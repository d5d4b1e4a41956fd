"""SciPy's sparse matrices, in memory or as `scipy.sparse.save_npz` writes them."""

import lzma
import zipfile
import zlib
from collections.abc import Iterator
from tokenize import TokenError
from typing import TYPE_CHECKING

import numpy as np

from lshjoin.data.batch import Batch
from lshjoin.errors import InputError
from lshjoin.io.files import InputFile, check_archive
from lshjoin.io.formats.triples import Triples, check_shape, row_batches
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context

if TYPE_CHECKING:
    from scipy.sparse import sparray

_FAULTS = (
    ValueError, KeyError, TypeError, AttributeError, OverflowError, RuntimeError, OSError, EOFError, MemoryError,
    SyntaxError, TokenError, zipfile.BadZipFile, zlib.error, lzma.LZMAError,
)  # fmt: skip


def read_npz(file: InputFile, options: ReadOptions, context: Context) -> Iterator[Batch]:
    """A record for each row of the matrix."""
    return sparse_batches(file.name, load_npz(file))


def load_npz(file: InputFile) -> "sparray":
    """Load the whole SciPy matrix in a file."""
    import scipy.sparse

    stream = file.seekable()
    try:
        check_archive(stream)
        matrix = scipy.sparse.load_npz(stream)  # it never unpickles
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
    except _FAULTS as error:
        remedy = "save it with scipy.sparse.save_npz"
        raise InputError(f"{file.name}: not a sparse matrix ({error}); {remedy}") from None
    return matrix


def sparse_batches(name: str, matrix: "sparray") -> Iterator[Batch]:
    """The rows of a SciPy matrix, which is left as it was."""
    if matrix.dtype.kind not in "biuf" or matrix.ndim != 2:
        raise InputError(f"{name}: is not a two-dimensional matrix of real numbers; convert it to one")
    check_shape(name, matrix.shape[0], matrix.nnz)
    entries = matrix.tocoo()
    rows, columns = entries.row.astype(np.int64), entries.col.astype(np.uint64)
    if matrix.dtype.kind == "b":  # A set has no weights, and a stored False is not in it.
        triples = Triples(rows, columns, None).take(entries.data)
    else:
        triples = Triples(rows, columns, entries.data.astype(np.float64))
    return row_batches(name, range(matrix.shape[0]), triples)
