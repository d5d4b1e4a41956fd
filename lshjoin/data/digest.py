"""A short digest of what records hold, whatever their format, batches or order of tokens."""

import hashlib
import itertools

import numpy as np

from lshjoin.data.batch import Batch
from lshjoin.data.dense import dense_sides, sparse_parts
from lshjoin.data.model import Records
from lshjoin.runtime.hashing import mix
from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.threads import split_by_work

ROLLING = "rolling:"  # A digest of the rolling keys of texts starts with this.
_NO_TOKENS = np.empty(0, np.uint32)
_ONE = np.float64(1).view(np.uint64)


class ContentDigest:
    """A digest of one side's records, which is built up as they are added in order."""

    def __init__(self) -> None:
        self._hash = hashlib.sha256()

    def add(self, batch: Batch) -> None:
        """Take in the records of a batch."""
        self.add_sums(content_sums(batch))

    def add_sums(self, sums: Array) -> None:
        """Take in records by their `content_sums`."""
        self._hash.update(sums.data)

    def hex(self) -> str:
        """The digest of the records so far, as 16 hexadecimal digits."""
        return self._hash.hexdigest()[:16]


def content_sums(batch: Batch, salt: int = 0) -> Array:
    """A 64-bit hash of each record of a batch. Another `salt` gives an independent one."""
    parts = (
        _sums(part.offsets, _NO_TOKENS, part.keys, part.weights, part.blocks, salt)
        for part in sparse_parts(batch)
    )
    return np.concatenate([np.empty(0, np.uint64), *parts])


def _sums(
    offsets: Array, tokens: Array, keys: Array, weights: Array | None, blocks: Array | None, salt: int
) -> Array:
    sums = np.zeros(len(offsets) - 1, np.uint64) if blocks is None else blocks.copy()
    _sum_records(
        offsets,
        tokens,
        keys,
        (np.empty(0) if weights is None else weights).view(np.uint64),
        np.uint64(salt),
        sums,
    )
    return sums


def content_digests(records: Records) -> list[str]:
    """The digest of each side of these records, as `ContentDigest` would give it."""
    if records.vector_type is not None:
        return [hashlib.sha256(content_sums(side).data).hexdigest()[:16] for side in dense_sides(records)]
    edges = [0, len(records)] if records.right_start is None else [0, records.right_start, len(records)]
    digests = []
    for first, last in itertools.pairwise(edges):
        digests.append(digest := ContentDigest())
        for start, stop in split_by_work(np.diff(records.offsets[first : last + 1]) + 1, 1 << 24):
            blocks = None if records.blocks is None else records.blocks[first + start : first + stop]
            offsets = records.offsets[first + start : first + stop + 1]
            digest.add_sums(_sums(offsets, records.tokens, records.keys, records.weights, blocks, 0))
    return [digest.hex() for digest in digests]


@kernel
def _sum_records(
    offsets: Array, tokens: Array, keys: Array, weight_bits: Array, salt: np.uint64, sums: Array
) -> None:
    """Add to `sums`. With no `tokens`, `keys` has one for each entry."""
    for record in range(len(sums)):
        total = np.uint64(0)
        for at in range(np.uint64(offsets[record]), np.uint64(offsets[record + 1])):
            key = keys[tokens[at]] if len(tokens) else keys[at]
            total += mix((key + salt) ^ (weight_bits[at] if len(weight_bits) else _ONE))
        sums[record] += total
