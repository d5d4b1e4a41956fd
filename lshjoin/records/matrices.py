"""Matrix files: Matrix Market, SciPy's `.npz`, CLUTO and UCI docword. A row is a record."""

import contextlib
import io
import zipfile
import zlib
from collections.abc import Iterator

from lshjoin.errors import InputError
from lshjoin.records.batch import Batch
from lshjoin.records.lines import Chunk
from lshjoin.records.memory import matrix_batches

_FREE_ROWS = 10_000_000  # a header may claim this many rows beyond one for each byte of the file


def matrix_text_batches(kind: str, name: str, chunks: Iterator[Chunk]) -> Iterator[Batch]:
    """The rows of an `mtx`, `docword` or `cluto` file, read whole. Columns count from 0."""
    import scipy.io

    text = b"".join(chunk.text for chunk in chunks)
    with _refusing(name, kind):
        if kind != "mtx":
            body = _docword_body(text) if kind == "docword" else _cluto_body(text)
            text = b"%%MatrixMarket matrix coordinate real general\n" + body
        rows, _, entries, *_ = scipy.io.mminfo(io.BytesIO(text))
        if rows > len(text) + _FREE_ROWS or entries > len(text):
            raise ValueError("the header claims far more than the file holds")
        matrix = scipy.io.mmread(io.BytesIO(text))
    return matrix_batches(name, matrix)


def npz_batches(path: str) -> Iterator[Batch]:
    """The rows of a matrix saved by `scipy.sparse.save_npz`."""
    import scipy.sparse

    with _refusing(path, "npz"):
        matrix = scipy.sparse.load_npz(path)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
        if matrix.shape[0] > _FREE_ROWS + 100 * matrix.nnz:
            raise ValueError("the shape claims far more than the file holds")
    return matrix_batches(path, matrix)


@contextlib.contextmanager
def _refusing(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except (
        ValueError,
        KeyError,
        TypeError,
        OverflowError,
        RuntimeError,
        OSError,
        EOFError,
        MemoryError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"{name}: not a valid {kind} file ({error}); mend it or check --format") from None


def _docword_body(text: bytes) -> bytes:
    documents, words, entries, *body = text.split(None, 3)
    return b"%d %d %d\n" % (int(documents), int(words), int(entries)) + b"".join(body)


def _cluto_body(text: bytes) -> bytes:
    header, *lines = text.split(b"\n")[:-1]
    rows = int(header.split()[0]) if len(header.split()) == 3 else -1
    if not 0 <= rows <= len(lines):
        raise ValueError("expected `rows columns entries`, then a line for each row")
    entries = [header]
    for row, line in enumerate(lines, 1):
        if len(fields := line.split()) % 2:
            raise ValueError(f"line {row + 1} has a column without a value")
        entries.extend(b"%d %s %s" % (row, *pair) for pair in zip(fields[::2], fields[1::2], strict=True))
    return b"\n".join(entries) + b"\n"
