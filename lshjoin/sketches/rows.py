"""Hashing dense rows. But for sampled bits, a row gets the hashes of the same record as tokens."""

import numpy as np

from lshjoin.data.batch import Batch, within_blocks
from lshjoin.data.dense import rows_of, sparse_parts
from lshjoin.errors import InputError
from lshjoin.runtime.jit import Array
from lshjoin.sketches.base import HashFamily, SketchInput
from lshjoin.sketches.bit_sampling import BitSampling


def samples_bits(family: HashFamily) -> bool:
    return isinstance(family, BitSampling) and family.bits > 0


def sketch_rows(batch: Batch, family: HashFamily) -> Array:
    """The sketches of records whose values are as their measure weighs them."""
    if isinstance(family, BitSampling) and family.bits:
        return _sample_bits(batch, family)
    sketches = []
    for part in map(within_blocks, sparse_parts(batch)):
        weights = np.empty(0) if part.weights is None else part.weights
        tokens = np.arange(len(part.keys), dtype=np.uint32)
        records = SketchInput(
            part.offsets[:-1], part.offsets[1:], tokens, weights.astype(family.weight_type), part.keys
        )
        sketches.append(family.sketch(records))
    return np.concatenate(sketches)


def _sample_bits(batch: Batch, family: BitSampling) -> Array:
    rows = np.zeros((len(batch), -(-family.bits // 64)), np.uint64)
    if len(batch.keys):
        if batch.vector_type is None or batch.vector_type.width != family.bits:
            raise InputError(
                f"{batch.locations.describe(0)} on: is not bit vectors of {family.bits:,} bits, as the first input is; "
                "give all rows one length"
            )
        rows[np.diff(batch.offsets) > 0] = rows_of(batch.keys, batch.vector_type)
    return family.sketch_bits(rows, batch.blocks)
