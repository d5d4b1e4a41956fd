"""Sketches as rows of 64-bit words, which is how banding and the sketch filter read them."""

from typing import NamedTuple

import numpy as np

from lshjoin.data.dataset import Dataset
from lshjoin.data.dense_vectors import DenseVectors
from lshjoin.data.token_sets import TokenSets
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.simd import equal_mask, load, splat
from lshjoin.runtime.threads import split_by_work
from lshjoin.sketches.base import HASH_STEP, HashFamily, SketchInput

_HASHED_TOKENS_PER_CALL = 1 << 27
_RECORD_OVERHEAD = 16  # in tokens; it also bounds the output of one call


class PackedSketches(NamedTuple):
    """The sketches of some records, a row for each.

    Hash `i` of a record is the `i`-th run of `hash_bits` bits in its row, from the lowest bit up.
    """

    words: Array  # uint64[records, hashes * hash_bits / 64]
    hash_bits: int
    bits: Array  # uint64[records, hashes / 64]: one bit of each hash

    @property
    def hashes(self) -> int:
        """The number of hashes in each sketch."""
        return int(self.bits.shape[1]) * 64

    def first(self, hashes: int, hash_bits: int) -> "PackedSketches":
        """The first `hashes` hashes of each sketch, cut to `hash_bits`. These sketches must not be cut already."""
        values = self.words if self.hash_bits == 1 else self.words.view(np.uint16)
        return pack(values[:, : hashes // 64 if self.hash_bits == 1 else hashes], hash_bits)


def pack(sketches: Array, hash_bits: int) -> PackedSketches:
    """Keep the low `hash_bits` (8 or 16) of each uint16 hash. Sketches of single bits are packed already."""
    # NumPy may lay out a concatenation of empty parts and single rows by columns, which no kernel takes.
    sketches = np.ascontiguousarray(sketches)
    if sketches.dtype == np.uint64:
        return PackedSketches(sketches, 1, sketches)
    bits = np.empty((len(sketches), sketches.shape[1] // 64), np.uint64)
    _low_bits(sketches, bits)
    values = sketches if hash_bits == 16 else sketches.astype(np.uint8)
    return PackedSketches(values.view(np.uint64), hash_bits, bits)


def sketch_dataset(dataset: Dataset, family: HashFamily, hash_bits: int, context: Context) -> PackedSketches:
    """Sketch every record of `dataset`, singleton tokens included."""
    words = np.empty((dataset.records, family.hashes * hash_bits // 64), np.uint64)
    bits = words if hash_bits == 1 else np.empty((dataset.records, family.hashes // 64), np.uint64)

    def sketch(span: tuple[int, int]) -> None:
        part = slice(*span)
        words[part], _, bits[part] = pack(_sketch_part(dataset, part, family), hash_bits)

    spans = split_by_work(dataset.sizes + _RECORD_OVERHEAD, _HASHED_TOKENS_PER_CALL // family.hashes)
    context.each(sketch, spans, "hashing")
    return PackedSketches(words, hash_bits, bits)


def hashed_tokens(dataset: Dataset, family: type[HashFamily]) -> int:
    """The number of tokens that take as long to hash as the dataset does."""
    if isinstance(dataset, DenseVectors) and not len(dataset.blocks):
        return int(dataset.sizes.sum() * family.token_share(dataset.vector_type))
    return int(dataset.sizes.sum())


def _sketch_part(dataset: Dataset, part: slice, family: HashFamily) -> Array:
    if isinstance(dataset, DenseVectors):
        return family.sketch_batch(dataset.batch(part))
    assert isinstance(dataset, TokenSets)  # No hash family serves strings or fields.
    ends = dataset.ends[part]
    weights = dataset.values if family.weight_type is np.float64 else dataset.weights
    return family.sketch(SketchInput(ends - dataset.sizes[part], ends, dataset.tokens, weights, dataset.keys))


@kernel
def _low_bits(values: Array, bits: Array) -> None:
    one = splat(np.uint16(1), HASH_STEP)
    for record in range(len(bits)):
        for word in range(bits.shape[1]):
            bits[record, word] = equal_mask(load(values[record], word * HASH_STEP, HASH_STEP) & one, one)
