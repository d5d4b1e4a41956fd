"""What banding and pruning need to know about a hash family."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from lshjoin.data.batch import Batch, within_blocks
from lshjoin.data.model import VectorType
from lshjoin.runtime.jit import Array

HASH_STEP = 64  # hashes are computed, and stored, this many at a time
# Stored files record the version of their hashes. Version 1 is what release 0.2.0 computed.
HASH_VERSION = 2


def round_up_hashes(hashes: int) -> int:
    """Round a number of hashes up to a multiple of `HASH_STEP`."""
    return -(-hashes // HASH_STEP) * HASH_STEP


class SketchInput(NamedTuple):
    """The sparse records that a hash family sketches.

    Record `r` holds the tokens with the content keys `keys[tokens[starts[r]:ends[r]]]`.
    """

    starts: Array  # int64
    ends: Array  # int64
    tokens: Array  # uint32
    weights: Array  # as the measure weighs them; empty for set measures
    keys: Array  # uint64


class HashFamily(ABC):
    """Independent hashes that depend only on a record's content and on the seed.

    A longer sketch begins with the shorter one. An older `version` gives the hashes that stored files of that
    version hold. Two sketches can be compared only if their versions are equal, or both at least `changed_in`.
    """

    name: ClassVar[str]
    hash_bits: ClassVar[int]  # 16: a sketch is uint16[records, hashes]; 1: uint64[records, hashes / 64]
    weight_type: ClassVar[type] = np.float32
    changed_in: ClassVar[int] = 1  # the last version in which this family's hashes changed
    # For a warning: the records on which version 1 can fall short of the stated recall.
    old_flaw: ClassVar[str | None] = None

    def __init__(self, hashes: int, seed: int, *, version: int = HASH_VERSION) -> None:
        self.hashes = hashes  # a multiple of HASH_STEP
        self.seed = seed
        self.version = version

    @abstractmethod
    def sketch(self, records: SketchInput) -> Array:
        """A row of hashes for each record. An empty record's row means nothing."""

    def sketch_batch(self, batch: Batch) -> Array:
        """Sketch a batch of any kind that its measure has weighed. A dense row is hashed as its tokens would be."""
        sketches = []
        for part in map(within_blocks, batch.token_parts()):
            tokens = np.arange(len(part.keys), dtype=np.uint32)
            stated = np.empty(0) if part.weights is None else part.weights
            weights: Array = stated.astype(self.weight_type, copy=False)
            records = SketchInput(part.offsets[:-1], part.offsets[1:], tokens, weights, part.keys)
            sketches.append(self.sketch(records))
        return sketches[0] if len(sketches) == 1 else np.concatenate(sketches)

    @classmethod
    def token_share(cls, vector_type: VectorType) -> float:
        """The time to hash one value of a dense row of this type, as a share of the time to hash a token."""
        return 1.0

    @classmethod
    def narrowed_probability(cls, probability: float, bits: int) -> float:
        """The match probability if only `bits` bits of each hash are kept, so that unequal hashes may agree."""
        return probability if cls.hash_bits == 1 else probability + (1 - probability) / 2**bits
