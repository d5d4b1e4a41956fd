"""A short digest of what records hold, whatever their format, batches or order of tokens."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from lshjoin.data.batch import Batch
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.mixing import mix

ROLLING = "rolling:"  # A digest of the rolling keys of texts starts with this.
_ONE = np.float64(1).view(np.uint64)


class ContentDigest:
    """A digest of one side's records, which is built up as they are added in order."""

    def __init__(self) -> None:
        self._hash = hashlib.sha256()

    def add(self, batch: Batch) -> None:
        """Take in the records of a batch."""
        self.add_sums(content_sums(batch))

    def passing(self, batches: Iterable[Batch], context: Context) -> Iterator[Batch]:
        """Yield the batches, and take in each on its way."""
        summed = context.map_parts(
            lambda batch: (batch, content_sums(batch)), batches, lambda batch: batch.entries
        )
        for batch, sums in summed:
            self.add_sums(sums)
            yield batch

    def add_sums(self, sums: Array) -> None:
        """Take in records by their `content_sums`."""
        self._hash.update(sums.data)

    def hex(self) -> str:
        """The digest of the records so far, as 16 hexadecimal digits."""
        return self._hash.hexdigest()[:16]


def content_sums(batch: Batch) -> Array:
    """A 64-bit hash of the content and the block of each record."""
    return np.asarray(salted_sums(batch, (0,))[0])


def salted_sums(batch: Batch, salts: Sequence[int]) -> Array:
    """Hash each record once for each salt, in independent rows. The row for the salt 0 is the `content_sums`."""
    sums, done = np.zeros((len(salts), len(batch)), np.uint64), 0
    for part in batch.token_parts():
        weight_bits = (np.empty(0) if part.weights is None else part.weights).view(np.uint64)
        for salt, row in zip(salts, sums, strict=True):
            _sum_records(part.offsets, part.keys, weight_bits, np.uint64(salt), row[done : done + len(part)])
        done += len(part)
    return sums if batch.blocks is None else sums + batch.blocks


@kernel
def _sum_records(offsets: Array, keys: Array, weight_bits: Array, salt: np.uint64, sums: Array) -> None:
    """Add a hash of each token and its weight to its record's entry in `sums`. Empty weights stand for ones."""
    for record in range(len(sums)):
        total = np.uint64(0)
        for at in range(np.uint64(offsets[record]), np.uint64(offsets[record + 1])):
            total += mix((keys[at] + salt) ^ (weight_bits[at] if len(weight_bits) else _ONE))
        sums[record] += total
