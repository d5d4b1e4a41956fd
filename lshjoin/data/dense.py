"""Records that are rows of one length: dense vectors, or bit vectors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from lshjoin.data.batch import Batch, NumberedTokens, TokenBatch, offsets_of, with_origin
from lshjoin.data.keys import number_keys
from lshjoin.data.model import Kind, SourceLocations, VectorType
from lshjoin.errors import InputError
from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.simd import lowest_bit

ARRAY = "the array"  # what messages call a NumPy array
_ENTRIES_PER_PART = 1 << 18


@dataclass(frozen=True)
class VectorBatch(Batch):
    """Records that are rows of one type. An entry is a 64-bit word of a row's bytes, and a missing row has none."""

    words: Array  # uint64
    vector_type: VectorType

    entry_arrays = ("words",)

    @property
    def kind(self) -> Kind:
        return self.vector_type.kind

    @property
    def matrix(self) -> Array:
        """The rows that are not missing, as `rows_of` gives them."""
        return rows_of(self.words, self.vector_type)

    def token_parts(self) -> Iterator[TokenBatch]:
        """Column `i` is the token `i`, as in a sparse matrix. The parts are of a modest size."""
        width, is_bits = self.vector_type.width, self.vector_type.is_bits
        columns, step = number_keys(np.arange(width)), max(_ENTRIES_PER_PART // width, 1)
        for start in range(0, len(self), step):
            part = self.part(start, start + step)
            rows, weights = part.matrix, None
            keys, ends = np.empty(len(rows) * width + 1, np.uint64), np.zeros(len(rows) + 1, np.int64)
            if is_bits:
                _list_bits(rows, columns, keys, ends)
            else:
                values = np.empty(len(keys))
                _list_values(rows.astype(np.float64, copy=False), columns, keys, values, ends)
                weights = values[: ends[-1]]
            offsets = ends[part.offsets // self.vector_type.words]
            tokens = TokenBatch(offsets, keys[: ends[-1]], weights, **part.facts())
            has_origin = self.vector_type.has_origin
            yield with_origin(tokens, part.sizes > 0, weighted=not is_bits) if has_origin else tokens

    def widened(self, element: str) -> "VectorBatch":
        """The same rows with floats of the type `element`, which is at least as wide as theirs."""
        if element == self.vector_type.element:
            return self
        wider = self.vector_type._replace(element=element)
        words = self.matrix[:, : wider.width].astype(element).view(np.uint64).reshape(-1)
        return replace(self, offsets=offsets_of(self.sizes > 0) * wider.words, words=words, vector_type=wider)


def vector_type_of(batch: Batch) -> VectorType | None:
    """The type of the batch's rows, or None if its records are of another kind."""
    return batch.vector_type if isinstance(batch, VectorBatch) else None


def bit_batch(flags: Array, present: Array, locations: SourceLocations) -> Batch:
    """A batch of bit vectors from a matrix of booleans, whose rows are those of the `present` records."""
    packed = np.packbits(flags, axis=1, bitorder="little")
    return row_batch(packed, VectorType("bits", flags.shape[1]), present, locations)


def row_batch(matrix: Array, vector_type: VectorType, present: Array, locations: SourceLocations) -> Batch:
    """A copy of `matrix`, whose rows are those of the `present` records, padded to whole words."""
    words = np.zeros((len(matrix), vector_type.words), np.uint64)
    words.view(matrix.dtype)[:, : matrix.shape[1]] = matrix
    offsets = offsets_of(present) * vector_type.words
    if not vector_type.words:  # Rows without columns are empty records.
        return TokenBatch(offsets, words.reshape(-1), locations=locations)
    return VectorBatch(offsets, words.reshape(-1), vector_type, locations=locations)


def rows_of(words: Array, vector_type: VectorType) -> Array:
    """View `words` as a matrix, padding included. Bit vectors stay 64-bit words, and other rows become floats."""
    element = np.uint64 if vector_type.is_bits else vector_type.element
    return words.reshape(-1, vector_type.words).view(element)


def as_rows(records: NumberedTokens, values: Array) -> VectorBatch:
    """Turn records of tokens, which have these `values`, into rows with a column for each distinct token."""
    vector_type = VectorType("float64", len(records.keys), has_origin=True)
    offsets = offsets_of(records.sizes > 0) * vector_type.words
    matrix = np.zeros(offsets[-1])
    matrix[np.repeat(offsets[:-1], records.sizes) + records.tokens] = values
    return VectorBatch(offsets, matrix.view(np.uint64), vector_type, **records.facts())


class CommonVectorType:
    """Finds the vector type that batches share. There is none if they mix rows with tokens, or bits with floats."""

    def __init__(self, warn: Callable[[str], None] | None = None) -> None:
        self._first: tuple[VectorType, SourceLocations] | None = None
        self._warn, self._element = warn, ""
        self.is_sparse = False

    @property
    def vector_type(self) -> VectorType | None:
        """The shared type, with the widest float of any batch; None if there is none."""
        return None if self.is_sparse or not self._first else self._first[0]._replace(element=self._element)

    def add(self, vector_type: VectorType | None, locations: SourceLocations) -> None:
        """Note the type of a non-empty batch, which is None for tokens. Rows of another length are refused."""
        if vector_type is None:
            self.is_sparse = True
            return
        first, earlier = self._first = self._first or (vector_type, locations)
        self._element = max(self._element, vector_type.element)  # the wider float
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
