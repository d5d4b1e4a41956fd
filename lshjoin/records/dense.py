"""Records that are rows of one length: dense vectors, or bit vectors.

A dense batch keeps each row's bytes in `keys`, as whole words, and a missing row has none. So all that
slices, spills or fetches tokens serves rows too.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from lshjoin.errors import InputError
from lshjoin.records.batch import Batch, with_origin
from lshjoin.records.keys import number_keys
from lshjoin.records.lines import refuse_unless_skipping
from lshjoin.records.model import Form, Places, Records
from lshjoin.records.options import ReadOptions
from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.simd import lowest_bit

ARRAY = "the array"  # what messages call a NumPy array
_ENTRIES_PER_PART = 1 << 18


def array_batch(matrix: Array, places: Places, options: ReadOptions, present: Array | None = None) -> Batch:
    """The rows of a 2-D array of numbers. With `present`, they are those of the records that it marks."""
    present = np.ones(len(matrix), np.bool_) if present is None else present.copy()
    if matrix.dtype.kind == "b":
        return bit_batch(matrix, present, places)
    if options.packed_bits:
        if matrix.dtype.kind not in "iu":
            raise InputError(
                f"{places.name}: holds {matrix.dtype} values, not integers; leave out --packed-bits"
            )
        packed = np.ascontiguousarray(matrix, matrix.dtype.newbyteorder("<")).view(np.uint8)
        return row_batch(packed, Form("bits", 8 * packed.shape[1]), present, places)
    form = Form("float32" if np.can_cast(matrix.dtype, np.float32) else "float64", matrix.shape[1])
    with np.errstate(over="ignore", invalid="ignore"):
        matrix = matrix.astype(form.kind, copy=False)
    finite = np.isfinite(matrix).all(axis=1)
    if len(bad := np.flatnonzero(present)[~finite]):
        refuse_unless_skipping(
            places.describe(bad[0]), "holds NaN or infinity; replace it with a number", options
        )
        matrix, present[bad] = matrix[finite], False
    return dataclasses.replace(
        row_batch(matrix, form, present, places), carries_weights=True, skipped=len(bad)
    )


def bit_batch(flags: Array, present: Array, places: Places) -> Batch:
    return row_batch(
        np.packbits(flags, axis=1, bitorder="little"), Form("bits", flags.shape[1]), present, places
    )


def row_batch(matrix: Array, form: Form, present: Array, places: Places) -> Batch:
    """A copy of `matrix`, whose rows are those of the `present` records, padded to whole words."""
    words = np.zeros((len(matrix), form.words), np.uint64)
    words.view(matrix.dtype)[:, : matrix.shape[1]] = matrix
    offsets = np.concatenate(([0], np.cumsum(present))) * form.words
    return Batch(offsets, words.reshape(-1), None, places, form=form if form.words else None)


def rows_of(words: Array, form: Form) -> Array:
    """The `keys` of a batch as a matrix: of words for bits, and else of floats, with any padding."""
    return words.reshape(-1, form.words).view(np.uint64 if form.is_bits else form.kind)


def sparse_parts(batch: Batch) -> Iterator[Batch]:
    """The records as tokens, in parts of a modest size. Column `i` is the token `i`, as in a sparse matrix."""
    if (form := batch.form) is None:
        yield batch
        return
    columns, step = number_keys(np.arange(form.width)), max(_ENTRIES_PER_PART // form.width, 1)
    for start in range(0, len(batch), step):
        part = batch.part(start, start + step)
        rows, present = rows_of(part.keys, form), np.diff(part.offsets) > 0
        keys, ends = np.empty(len(rows) * form.width + 1, np.uint64), np.zeros(len(rows) + 1, np.int64)
        if form.is_bits:
            _list_bits(rows, columns, keys, ends)
            weights = None
        else:
            _list_values(
                rows.astype(np.float64, copy=False), columns, keys, weights := np.empty(len(keys)), ends
            )
            weights = weights[: ends[-1]]
        offsets = ends[part.offsets // form.words]
        part = dataclasses.replace(part, offsets=offsets, keys=keys[: ends[-1]], weights=weights, form=None)
        yield with_origin(part, present, weighted=not form.is_bits) if form.has_origin else part


def as_sparse(batch: Batch) -> Batch:
    """`sparse_parts` in one batch."""
    if batch.form is None or len(batch) == 0:
        return dataclasses.replace(batch, form=None)
    parts = list(sparse_parts(batch))
    return dataclasses.replace(
        batch,
        offsets=np.cumsum(np.concatenate([[0], *(np.diff(part.offsets) for part in parts)])),
        keys=np.concatenate([part.keys for part in parts]),
        weights=None if batch.form.is_bits else np.concatenate([part.weights for part in parts]),  # type: ignore[arg-type]
        form=None,
    )


def dense_sides(records: Records) -> list[Batch]:
    """Dense records as a batch for each side."""
    places = Places("the input", "record", range(len(records)))
    whole = Batch(records.offsets, records.keys, None, places, blocks=records.blocks, form=records.form)
    edges = [0, len(records)] if records.right_start is None else [0, records.right_start, len(records)]
    return [whole.part(*span) for span in itertools.pairwise(edges)]


def dense_records(records: Records, values: Array) -> Records:
    """Sparse records, with these values, as rows of a column for each token."""
    sizes, form = np.diff(records.offsets), Form("float64", len(records.keys), has_origin=True)
    offsets = np.concatenate(([0], np.cumsum(sizes > 0))) * form.words
    matrix = np.zeros(offsets[-1])
    matrix[np.repeat(offsets[:-1], sizes) + records.tokens] = values
    return dataclasses.replace(
        records,
        offsets=offsets,
        tokens=records.tokens[:0],
        weights=None,
        keys=matrix.view(np.uint64),
        form=form,
    )


class CommonForm:
    """The form that some batches share. Where they mix rows with tokens or bits with floats, there is none."""

    def __init__(self, warn: Callable[[str], None] | None = None) -> None:
        self._first: tuple[Form, Places] | None = None
        self._warn, self._kind = warn, ""
        self.is_sparse = False

    @property
    def form(self) -> Form | None:
        return None if self.is_sparse or not self._first else self._first[0]._replace(kind=self._kind)

    def add(self, form: Form | None, places: Places) -> None:
        """Take note of records that are not all empty. Rows of another length are refused."""
        if form is None:
            self.is_sparse = True
            return
        first, earlier = self._first = self._first or (form, places)
        self._kind = max(self._kind, form.kind)  # the wider float
        self.is_sparse |= first.is_bits != form.is_bits
        if first.width == form.width:
            return
        cause = (
            f"{places.describe(0)} on: has rows of {form.describe()}, but {earlier.name} starts with "
            f"{first.describe()}"
        )
        if not (places.name == earlier.name == ARRAY and not form.has_origin):
            raise InputError(f"{cause}; give all rows one length")
        # An array may stand for a sparse matrix, whose last columns one side never uses.
        if self._warn and not self.is_sparse:
            self._warn(f"{cause}; the missing columns count as zeros")
        self.is_sparse = True


@kernel
def _list_bits(rows: Array, columns: Array, keys: Array, ends: Array) -> None:
    count = 0
    for row in range(len(rows)):
        for word in range(rows.shape[1]):
            bits = rows[row, word]
            while bits:
                keys[np.uint64(count)] = columns[np.uint64(64 * word + lowest_bit(bits))]
                count += 1
                bits &= bits - np.uint64(1)
        ends[row + 1] = count


@kernel
def _list_values(rows: Array, columns: Array, keys: Array, weights: Array, ends: Array) -> None:
    count = 0
    for row in range(len(rows)):
        for column in range(len(columns)):
            keys[np.uint64(count)], weights[np.uint64(count)] = columns[column], rows[row, column]
            count += rows[row, column] != 0
        ends[row + 1] = count
