"""What a join needs to know about a similarity measure."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any, ClassVar

import numpy as np

from lshjoin.data.batch import Batch
from lshjoin.data.dense_vectors import Dataset, DenseVectors
from lshjoin.data.model import Records, VectorType
from lshjoin.data.pairs import Pairs, ScoredPairs
from lshjoin.data.token_sets import NO_WEIGHTS, TokenSets
from lshjoin.errors import OptionError
from lshjoin.options.choices import MIN_THRESHOLD
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.sketches.base import HASH_VERSION, HashFamily

Verifier = Callable[[Pairs], ScoredPairs]
_USUAL_THRESHOLDS = [Fraction(percent, 100) for percent in (30, 40, 50, 60, 70, 80, 90, 95, 100)]


@dataclass(frozen=True)
class Measure(ABC):
    """A measure, with the threshold that pairs must reach."""

    threshold: Fraction
    hash_version: int = field(
        default=HASH_VERSION, kw_only=True
    )  # older only for the hashes of a stored file

    name: ClassVar[str]
    directed: ClassVar[bool] = False  # whether the score of (a, b) may differ from that of (b, a)
    family: ClassVar[type[HashFamily] | None] = None
    reads_weights: ClassVar[bool] = False
    score: ClassVar[str] = "similarity"  # the output's column
    best_score: ClassVar[float] = 1.0  # of identical records
    loosest: ClassVar[Fraction] = MIN_THRESHOLD  # the threshold where none was given

    def bound(self) -> dict[str, Any]:
        """The threshold, as a report states it."""
        return {"threshold": None if self.threshold == self.loosest else float(self.threshold)}

    def nearby_thresholds(self) -> list[Fraction]:
        """This one and the usual ones near or above it, ascending. Far lower ones would cost far more."""
        return sorted(
            {
                self.threshold,
                *(usual for usual in _USUAL_THRESHOLDS if usual >= self.threshold - Fraction(1, 5)),
            }
        )

    def fitted(self, vector_type: VectorType | None) -> "Measure":
        """The measure for records of this form."""
        return self

    def hashing(self) -> dict[str, Any]:
        """What the hashes depend on besides the seed, for a stored file."""
        return {}

    def with_hashing(self, details: dict[str, Any]) -> "Measure":
        """The measure for stored hashes, whose `hashing` is among these details."""
        return self

    def weigh_rows(self, records: Records, context: Context) -> Records:
        """Dense records as this measure compares them."""
        return records

    def weigh_batch(self, batch: Batch) -> Batch:
        """The same for a batch, which is left as it was. One of tokens is returned as it is."""
        if batch.vector_type is None:
            return batch
        rows = Records(
            batch.offsets, np.empty(0, np.uint32), None, batch.keys.copy(), vector_type=batch.vector_type
        )
        rows = self.weigh_rows(rows, Context(1))
        return replace(batch, offsets=rows.offsets, keys=rows.keys, vector_type=rows.vector_type)

    def weigh(self, records: Records, scheme: str, idf: Array | None, context: Context) -> Array:
        """The weights that this measure compares."""
        return NO_WEIGHTS

    def complete(self, dataset: TokenSets) -> TokenSets:
        """`dataset` with whatever else this measure's filters read."""
        return dataset

    def hash_family(self, hashes: int, seed: int) -> HashFamily:
        assert self.family is not None
        return self.family(hashes, seed, version=self.hash_version)

    def collision_law(self) -> float:
        """The least chance that a whole hash of `family` agrees on a pair that reaches the threshold."""
        raise TypeError(f"{self.name} has no hash family")

    def similarity_at(self, probabilities: Array) -> Array:
        """The inverse of the collision law, for measures that hashes can estimate."""
        raise OptionError(
            f"sketches cannot estimate {self.name}; leave out --estimate, and verify with `join --pairs`"
        )

    def match_probability(self, bits: int) -> float:
        """`collision_law` for hashes cut to `bits` bits."""
        assert self.family is not None
        return self.family.narrowed_probability(self.collision_law(), bits)

    def can_pair(self, dataset: Dataset) -> Array:
        """Whether each record could reach the threshold on its shared tokens alone."""
        return (
            np.ones(dataset.records, np.bool_)
            if isinstance(dataset, DenseVectors)
            else self._can_pair(dataset)
        )

    def largest_partners(self, dataset: TokenSets) -> Array | None:
        """The size of the largest partner that each record can have, if the measure bounds it."""
        return None

    def verifier(self, dataset: Dataset) -> Verifier:
        """A function, safe on any thread, that keeps the pairs that reach the threshold and scores them.

        A directed measure puts each pair in its direction.
        """
        return (
            self._row_verifier(dataset)
            if isinstance(dataset, DenseVectors)
            else self._token_verifier(dataset)
        )

    @abstractmethod
    def _can_pair(self, dataset: TokenSets) -> Array: ...

    @abstractmethod
    def _token_verifier(self, dataset: TokenSets) -> Verifier: ...

    def _row_verifier(self, vectors: DenseVectors) -> Verifier:
        raise TypeError(f"{self.name} compares only tokens")
