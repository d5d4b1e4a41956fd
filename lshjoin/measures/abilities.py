"""What only some measures can do. A method or a stage asks for the narrowest class that has what it needs."""

from abc import abstractmethod
from typing import ClassVar, cast

import numpy as np

from lshjoin.data.dataset import Dataset
from lshjoin.data.dense_vectors import DenseVectors
from lshjoin.data.token_sets import TokenSets
from lshjoin.measures.base import SLACK, Measure, Verifier
from lshjoin.runtime.jit import Array
from lshjoin.sketches.base import HashFamily

SHARE_OF_TOKENS, SHARE_OF_MASS = -1.0, 0.0  # These are values of `TokenMeasure.prefix_counting`.


class TokenMeasure(Measure):
    """A measure of sparse records, which a prefix filter can search."""

    @property
    @abstractmethod
    def prefix_counting(self) -> float:
        """How a token counts in `prefix_allowance`: `SHARE_OF_TOKENS`, `SHARE_OF_MASS` or a power of its value."""

    @abstractmethod
    def prefix_allowance(self, before: Array) -> Array:
        """How much of the right record can precede a pair's rarest common token, if `before` does in the left.

        Both amounts are counted as `prefix_counting` says. The result is negative where no partner can pass.
        """

    def can_pair(self, dataset: Dataset) -> Array:
        # Only sparse records have tokens that no other record has.
        return self._can_pair(dataset) if isinstance(dataset, TokenSets) else super().can_pair(dataset)

    def verifier(self, dataset: Dataset) -> Verifier:
        return self._token_verifier(cast(TokenSets, dataset))

    @abstractmethod
    def _can_pair(self, dataset: TokenSets) -> Array: ...

    @abstractmethod
    def _token_verifier(self, dataset: TokenSets) -> Verifier: ...


class RowMeasure(TokenMeasure):
    """A measure that also compares dense rows: bits or vectors, as its `kinds` say."""

    def verifier(self, dataset: Dataset) -> Verifier:
        return self._row_verifier(dataset) if isinstance(dataset, DenseVectors) else super().verifier(dataset)

    @abstractmethod
    def _row_verifier(self, vectors: DenseVectors) -> Verifier: ...


class VectorMeasure(RowMeasure):
    """A measure whose score limits how far apart two dense vectors can be."""

    @property
    def power(self) -> float:
        """The p of the Lp norm in which `radii` are measured."""
        return 2.0

    @abstractmethod
    def radii(self, scores: Array) -> Array:
        """How far apart two dense vectors can be, in the norm of `power`, if they reach these scores."""

    def squared_radii(self, scores: Array) -> Array:
        """A tight bound on the squared Euclidean distance, less both `radius_offsets`, of a pair with these scores.

        It is negative for an infinite score, which no pair reaches.
        """
        return np.asarray(-scores * np.abs(scores) * (1 + SLACK))

    def radius_offsets(self, vectors: DenseVectors) -> Array:
        """What each record adds to `squared_radii`, since rounding has moved it."""
        return np.zeros(vectors.records)


class CosineBounded(Measure):
    """A measure whose score implies a least cosine."""

    @abstractmethod
    def least_cosines(self, scores: Array) -> Array:
        """The least cosine of two sparse records with these scores: of their `units`, or else of their sets."""


class HashedMeasure(Measure):
    """A measure with a family of locality-sensitive hashes."""

    family: ClassVar[type[HashFamily]]

    @abstractmethod
    def collision_law(self) -> float:
        """The least chance that a whole hash of `family` agrees on a pair that reaches the threshold."""

    def match_probability(self, bits: int) -> float:
        """The least chance that a hash, cut to `bits` bits, agrees on a pair that reaches the threshold."""
        return self.family.narrowed_probability(self.collision_law(), bits)

    def hash_family(self, hashes: int, seed: int) -> HashFamily:
        """The first `hashes` hash functions of this measure's family for this seed."""
        return self.family(hashes, seed, version=self.hash_version)

    @property
    def needs_scale(self) -> bool:
        """Whether a radius must be guessed before hashing: the hashes are made for one, and none was given."""
        return False


class EstimatedMeasure(HashedMeasure):
    """A measure whose score can be estimated from the share of hashes that agree."""

    @abstractmethod
    def similarity_at(self, probabilities: Array) -> Array:
        """The similarities at which a hash agrees with these probabilities."""


def as_hashed(measure: Measure) -> HashedMeasure:
    """Return the measure as a `HashedMeasure`, or raise an OptionError if it has no hashes."""
    measure.refuse_without_hashes()
    return cast(HashedMeasure, measure)
