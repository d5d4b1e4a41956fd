"""A short digest of what records hold, whatever their format, batches or order of tokens."""

import hashlib

import numpy as np

from lshjoin.records.batch import Batch
from lshjoin.records.model import Records
from lshjoin.runtime.hashing import mix
from lshjoin.runtime.jit import Array, kernel

_RECORDS_PER_CALL = 1 << 14


class Fingerprint:
    """The fingerprint of the batches added so far."""

    def __init__(self) -> None:
        self._hash = hashlib.sha256()

    def add(self, batch: Batch) -> None:
        """Take in the next records."""
        sums = np.zeros(len(batch), np.uint64)
        weights = np.empty(0) if batch.weights is None else batch.weights
        _sum_records(batch.offsets, batch.keys, weights.view(np.uint64), sums)
        self._hash.update(sums.astype("<u8").tobytes())

    def hex(self) -> str:
        """Sixteen hexadecimal digits."""
        return self._hash.hexdigest()[:16]


def fingerprint(records: Records) -> str:
    """What `Fingerprint` gives for the batches of both sides, left first."""
    digest = Fingerprint()
    for start in range(0, len(records), _RECORDS_PER_CALL):
        offsets = records.offsets[start : start + _RECORDS_PER_CALL + 1]
        part = slice(offsets[0], offsets[-1])
        weights = None if records.weights is None else records.weights[part]
        digest.add(Batch(offsets - offsets[0], records.keys.take(records.tokens[part]), weights))
    return digest.hex()


@kernel
def _sum_records(offsets: Array, keys: Array, weight_bits: Array, sums: Array) -> None:
    one = np.uint64(0x3FF0000000000000)
    for record in range(len(sums)):
        for at in range(offsets[record], offsets[record + 1]):
            sums[record] += mix(keys[at] ^ (weight_bits[at] if len(weight_bits) else one))
