"""Records that are rows of one length: dense vectors, or bit vectors.

A dense batch keeps each row's bytes in `keys`, as whole words, and a missing row has none. So all that
slices, spills or fetches tokens serves rows too.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from lshjoin.data.batch import Batch, with_origin
from lshjoin.data.keys import number_keys
from lshjoin.data.model import Records, SourceLocations, VectorType
from lshjoin.errors import InputError
from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.simd import lowest_bit

ARRAY = "the array"  # what messages call a NumPy array
_ENTRIES_PER_PART = 1 << 18


def bit_batch(flags: Array, present: Array, locations: SourceLocations) -> Batch:
    """A batch of bit vectors from a matrix of booleans, whose rows are those of the `present` records."""
    return row_batch(
        np.packbits(flags, axis=1, bitorder="little"), VectorType("bits", flags.shape[1]), present, locations
    )


def row_batch(matrix: Array, vector_type: VectorType, present: Array, locations: SourceLocations) -> Batch:
    """A copy of `matrix`, whose rows are those of the `present` records, padded to whole words."""
    words = np.zeros((len(matrix), vector_type.words), np.uint64)
    words.view(matrix.dtype)[:, : matrix.shape[1]] = matrix
    offsets = np.concatenate(([0], np.cumsum(present))) * vector_type.words
    return Batch(
        offsets, words.reshape(-1), None, locations, vector_type=vector_type if vector_type.words else None
    )


def rows_of(words: Array, vector_type: VectorType) -> Array:
    """The `keys` of a batch as a matrix: of words for bits, and else of floats, with any padding."""
    return words.reshape(-1, vector_type.words).view(
        np.uint64 if vector_type.is_bits else vector_type.element
    )


def sparse_parts(batch: Batch) -> Iterator[Batch]:
    """The records as tokens, in parts of a modest size. Column `i` is the token `i`, as in a sparse matrix."""
    if (vector_type := batch.vector_type) is None:
        yield batch
        return
    columns, step = number_keys(np.arange(vector_type.width)), max(_ENTRIES_PER_PART // vector_type.width, 1)
    for start in range(0, len(batch), step):
        part = batch.part(start, start + step)
        rows, present = rows_of(part.keys, vector_type), np.diff(part.offsets) > 0
        keys, ends = np.empty(len(rows) * vector_type.width + 1, np.uint64), np.zeros(len(rows) + 1, np.int64)
        if vector_type.is_bits:
            _list_bits(rows, columns, keys, ends)
            weights = None
        else:
            _list_values(
                rows.astype(np.float64, copy=False), columns, keys, weights := np.empty(len(keys)), ends
            )
            weights = weights[: ends[-1]]
        offsets = ends[part.offsets // vector_type.words]
        part = dataclasses.replace(
            part, offsets=offsets, keys=keys[: ends[-1]], weights=weights, vector_type=None
        )
        yield with_origin(part, present, weighted=not vector_type.is_bits) if vector_type.has_origin else part


def as_sparse(batch: Batch) -> Batch:
    """Convert a batch of dense records to one batch of tokens."""
    if batch.vector_type is None or len(batch) == 0:
        return dataclasses.replace(batch, vector_type=None)
    parts = list(sparse_parts(batch))
    return dataclasses.replace(
        batch,
        offsets=np.cumsum(np.concatenate([[0], *(np.diff(part.offsets) for part in parts)])),
        keys=np.concatenate([part.keys for part in parts]),
        weights=None if batch.vector_type.is_bits else np.concatenate([part.weights for part in parts]),  # type: ignore[arg-type]
        vector_type=None,
    )


def dense_sides(records: Records) -> list[Batch]:
    """Split dense records into a batch for each side."""
    locations = SourceLocations("the input", "record", range(len(records)))
    whole = Batch(
        records.offsets, records.keys, None, locations, blocks=records.blocks, vector_type=records.vector_type
    )
    edges = [0, len(records)] if records.right_start is None else [0, records.right_start, len(records)]
    return [whole.part(*span) for span in itertools.pairwise(edges)]


def dense_records(records: Records, values: Array) -> Records:
    """Sparse records, with these values, as rows of a column for each token."""
    sizes, vector_type = np.diff(records.offsets), VectorType("float64", len(records.keys), has_origin=True)
    offsets = np.concatenate(([0], np.cumsum(sizes > 0))) * vector_type.words
    matrix = np.zeros(offsets[-1])
    matrix[np.repeat(offsets[:-1], sizes) + records.tokens] = values
    return dataclasses.replace(
        records,
        offsets=offsets,
        tokens=records.tokens[:0],
        weights=None,
        keys=matrix.view(np.uint64),
        vector_type=vector_type,
    )


class CommonVectorType:
    """Finds the vector type that batches share. There is none if they mix rows with tokens, or bits with floats."""

    def __init__(self, warn: Callable[[str], None] | None = None) -> None:
        self._first: tuple[VectorType, SourceLocations] | None = None
        self._warn, self._kind = warn, ""
        self.is_sparse = False

    @property
    def vector_type(self) -> VectorType | None:
        """The shared type, with the widest float of any batch; None if there is none."""
        return None if self.is_sparse or not self._first else self._first[0]._replace(element=self._kind)

    def add(self, vector_type: VectorType | None, locations: SourceLocations) -> None:
        """Take note of records that are not all empty. Rows of another length are refused."""
        if vector_type is None:
            self.is_sparse = True
            return
        first, earlier = self._first = self._first or (vector_type, locations)
        self._kind = max(self._kind, vector_type.element)  # the wider float
        self.is_sparse |= first.is_bits != vector_type.is_bits
        if first.width == vector_type.width:
            return
        cause = (
            f"{locations.describe(0)} on: has rows of {vector_type.describe()}, but {earlier.name} starts with "
            f"{first.describe()}"
        )
        if not (locations.name == earlier.name == ARRAY and not vector_type.has_origin):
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
