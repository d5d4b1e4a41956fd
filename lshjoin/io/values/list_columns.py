"""The rows of a NumPy matrix as records: vectors, bits or tokens."""

import dataclasses

import numpy as np

from lshjoin.data.batch import Batch
from lshjoin.data.dense import bit_batch, row_batch
from lshjoin.data.model import SourceLocations, VectorType
from lshjoin.errors import InputError
from lshjoin.io.lines import refuse_unless_skipping
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.jit import Array


def float_rows(matrix: Array, present: Array, locations: SourceLocations, options: ReadOptions) -> Batch:
    """Read each row as a vector. The rows are those of the records that `present` marks."""
    element = "float32" if np.can_cast(matrix.dtype, np.float32) else "float64"
    with np.errstate(over="ignore", invalid="ignore"):
        matrix = matrix.astype(element, copy=False)
    cause = "holds NaN or infinity; replace it with a number"
    is_sound = np.asarray(np.isfinite(matrix).all(axis=1))
    matrix, kept = _sound_rows(matrix, is_sound, present, cause, locations, options)
    batch = row_batch(matrix, VectorType(element, matrix.shape[1]), kept, locations)
    return dataclasses.replace(batch, carries_weights=True, skipped=int(present.sum() - kept.sum()))


def flag_rows(matrix: Array, present: Array, locations: SourceLocations, options: ReadOptions) -> Batch:
    """Read each number of a row, which must be 0 or 1, as one bit."""
    cause = "holds a number other than 0 and 1, unlike the first records; mend it, or give --as vector"
    is_sound = np.asarray(((matrix == 0) | (matrix == 1)).all(axis=1))
    matrix, kept = _sound_rows(matrix, is_sound, present, cause, locations, options)
    batch = bit_batch(matrix != 0, kept, locations)
    return dataclasses.replace(batch, skipped=int(present.sum() - kept.sum()))


def packed_rows(matrix: Array, present: Array, locations: SourceLocations) -> Batch:
    """Read all bits of the integers of each row, from the lowest bit of the first one up."""
    if matrix.dtype.kind not in "iu":
        raise InputError(
            f"{locations.name}: holds {matrix.dtype} values, not integers, so they are not bits; "
            "save them as integers, or give --as vector"
        )
    packed = np.ascontiguousarray(matrix, matrix.dtype.newbyteorder("<")).view(np.uint8)
    return row_batch(packed, VectorType("bits", 8 * packed.shape[1]), present, locations)


def _sound_rows(
    matrix: Array,
    is_sound: Array,
    present: Array,
    cause: str,
    locations: SourceLocations,
    options: ReadOptions,
) -> tuple[Array, Array]:
    """Return the sound rows, and `present` without the others. Those are refused for `cause`, or else skipped."""
    if is_sound.all():
        return matrix, present
    bad, kept = np.flatnonzero(present)[~is_sound], present.copy()
    refuse_unless_skipping(locations.describe(bad[0]), cause, options)
    kept[bad] = False
    return matrix[is_sound], kept
