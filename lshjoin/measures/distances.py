"""Distances. A pair's score is minus its distance, so that a higher score is better for every measure."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Self

import numpy as np

from lshjoin.data.batch import Batch, NumberedTokens, as_tokens
from lshjoin.data.dataset import Dataset
from lshjoin.data.dense import VectorBatch
from lshjoin.data.dense_vectors import DenseVectors
from lshjoin.data.model import VectorType
from lshjoin.data.pairs import Pairs, ScoredPairs
from lshjoin.data.token_sets import TokenSets, prefetch_records
from lshjoin.data.weights import scaled_values
from lshjoin.errors import InputError
from lshjoin.measures.abilities import HashedMeasure, VectorMeasure
from lshjoin.measures.base import SLACK, Verifier
from lshjoin.measures.row_kernels import count_differing, raised, same_block, sum_rows
from lshjoin.options.choices import ANY_RADIUS
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, helper, kernel
from lshjoin.sketches.base import HashFamily
from lshjoin.sketches.bit_sampling import BitSampling
from lshjoin.sketches.stable import StableHash, stable_agreement, stable_family

_DIGITS = 12  # the significant digits of a distance; further ones would depend on the order of the sum
_MAX_ROUNDED = 1e5  # past this distance, so few digits would be more than 1e-6 off
_MAX_COORDINATE = 1e100  # so that no sum of squares overflows
_MAX_DISTANCE = 1e140  # It leaves room for any idf under `ANY_RADIUS`.


def rounded(values: Array) -> Array:
    """Round values that are not negative to the digits that do not depend on the order of a sum."""
    with np.errstate(divide="ignore"):
        units = 10.0 ** np.minimum(_DIGITS - 1 - np.floor(np.log10(values)), 200)
    return np.asarray(np.rint(values * units) / units)


@dataclass(frozen=True)
class Distance(VectorMeasure, HashedMeasure):
    """An Lp distance, where p is `power`. The threshold is minus the radius."""

    scale: float | None = None  # the radius that the hashes are made for, if not this one
    bits: int = 0  # the length of the bit vectors, or 0 for any other records

    bounds = frozenset({"differences"})
    is_distance = compares_points = True
    best_score = 0.0
    loosest = -ANY_RADIUS

    @property
    def radius(self) -> float:
        """The greatest distance that the user asked for."""
        return float(-self.threshold)

    @property
    def reach(self) -> float:
        """The greatest distance that passes: the radius, and what rounding the input may have added to it."""
        return self.radius + max(min(2.5e-7 * self.radius, 5e-7), 1e-13 * self.radius)

    @property
    def hash_scale(self) -> float:
        """The distance that the hashes are made for: `scale`, or else the radius, or else 1."""
        return self.scale or self.radius or 1.0

    @property
    def needs_scale(self) -> bool:
        return not self.bits and self.threshold == self.loosest

    def hashing(self) -> dict[str, float]:
        return {"bits": self.bits} if self.bits else {"scale": self.hash_scale}

    def with_hashing(self, details: Mapping[str, float]) -> Self:
        return replace(self, scale=details.get("scale"), bits=int(details.get("bits", 0)))

    def radii(self, scores: Array) -> Array:
        return -scores

    @property
    def prefix_counting(self) -> float:
        return self.power

    def prefix_allowance(self, before: Array) -> Array:
        return np.asarray(self.reach**self.power * (1 + SLACK) - before)

    def _can_pair(self, dataset: TokenSets) -> Array:
        return dataset.lengths > 0

    def _token_verifier(self, dataset: TokenSets) -> Verifier:
        def verify(pairs: Pairs) -> ScoredPairs:
            totals = np.empty(len(pairs.left))
            _sum_differences(dataset, self.power, self.reach**self.power * (1 + 1e-12), pairs, totals)
            return self._passing(pairs, totals)

        return verify

    def _row_verifier(self, vectors: DenseVectors) -> Verifier:
        def verify(pairs: Pairs) -> ScoredPairs:
            pairs = same_block(vectors, pairs)
            if vectors.vector_type.is_bits:
                return self._passing(pairs, count_differing(vectors, pairs).astype(np.float64))
            return self._passing(pairs, sum_rows(vectors, pairs, self.power))

        return verify

    def _passing(self, pairs: Pairs, totals: Array) -> ScoredPairs:
        """The pairs that are within reach, with their scores. `totals` are their distances raised to `power`."""
        with np.errstate(over="ignore"):  # NumPy has quick ways for the powers 1 and 1/2.
            distances = totals ** (1 / self.power)
        kept = np.flatnonzero(distances <= self.reach)
        return ScoredPairs(pairs.left[kept], pairs.right[kept], self._scores(distances[kept]))

    def _scores(self, distances: Array) -> Array:
        """The scores of distances that are within reach. They are rounded for output, and capped at the radius."""
        shown = np.where(distances < _MAX_ROUNDED, rounded(distances), distances)
        return np.asarray(-np.minimum(shown, self.radius))


class Hamming(Distance):
    """The number of bits that differ, or of tokens that only one of the two records holds."""

    name = "hamming"
    power = 1.0
    kinds = frozenset({"tokens", "bits"})
    bounds = frozenset({"differences", "differing bits"})
    family = BitSampling

    @property
    def reach(self) -> float:
        return float(math.floor(-self.threshold))

    def nearby_thresholds(self) -> list[Fraction]:
        return sorted({self.threshold, *map(Fraction, map(math.ceil, super().nearby_thresholds()))})

    def least_step(self, dataset: Dataset) -> float:
        return 1.0

    def max_differing_tokens(self, sizes: Array) -> Array:
        return np.full(len(sizes), self.reach)

    def fitted(self, vector_type: VectorType | None) -> Self:
        return replace(self, bits=vector_type.width if vector_type else 0)

    def hash_family(self, hashes: int, seed: int) -> HashFamily:
        return BitSampling(hashes, seed, self.bits, self.hash_scale, version=self.hash_version)

    def collision_law(self) -> float:
        return BitSampling.agreement(self.reach, self.bits, self.hash_scale)

    def _scores(self, distances: Array) -> Array:
        return -distances


class Spatial(Distance):
    """A distance between vectors of real numbers."""

    kinds = frozenset({"tokens", "vectors"})
    family = StableHash
    reads_weights = True
    weighing_bytes = 32

    def check_values(self, batch: Batch) -> None:
        if self.power < 1 and self.threshold == self.loosest:
            self._check_reach(batch)
        values = batch.matrix.reshape(-1) if isinstance(batch, VectorBatch) else as_tokens(batch).weights
        if values is not None and len(huge := np.flatnonzero(np.abs(values) > np.float64(_MAX_COORDINATE))):
            where = batch.describe_entry(huge[0] * batch.entries // len(values))
            raise InputError(f"{where}: has a value past {_MAX_COORDINATE:g}; scale the data down")

    def _check_reach(self, batch: Batch) -> None:
        """Refuse records whose distances could overflow: the root of a small power grows very fast."""
        for part in batch.token_parts():
            terms = np.ones(part.entries) if part.weights is None else np.abs(part.weights) ** self.power
            sums = np.bincount(np.repeat(np.arange(len(part)), part.sizes), terms)
            if len(far := np.flatnonzero(2 * sums > _MAX_DISTANCE**self.power)):
                raise InputError(
                    f"{part.locations.describe(int(far[0]))}: its distances at --power {self.power:g} may pass "
                    f"{_MAX_DISTANCE:g}; raise --power, or give --radius"
                )

    def weigh(self, records: NumberedTokens, idf: Array | None, context: Context) -> Array:
        return scaled_values(records, self.weights, idf)

    def hash_family(self, hashes: int, seed: int) -> HashFamily:
        return stable_family(hashes, seed, self.power, self.hash_scale, self.hash_version)

    def collision_law(self) -> float:
        return self.collision_chance(self.reach)

    def collision_chance(self, distance: float) -> float:
        """The chance that a hash agrees on two records at this distance."""
        return stable_agreement(distance, self.power, self.hash_scale)


class Euclidean(Spatial):
    """The square root of the sum of the squared differences."""

    name = "euclidean"
    power = 2.0


class Manhattan(Spatial):
    """The sum of the absolute differences."""

    name = "manhattan"
    power = 1.0


class Minkowski(Spatial):
    """The `--power`-th root of the sum of the absolute differences to that power."""

    name = "minkowski"

    @property
    def power(self) -> float:
        return self.parameter


@helper
def value_at(dataset: TokenSets, entry: int) -> float:
    """The value of the token at `entry`, or 1 if the records have no values."""
    return float(dataset.values[np.uint64(entry)]) if len(dataset.values) else 1.0


@helper
def _sum_span(dataset: TokenSets, start: int, stop: int, power: float) -> float:
    total = 0.0
    for entry in range(start, stop):
        total += raised(value_at(dataset, entry), power)
    return total


@kernel
def _sum_differences(dataset: TokenSets, power: float, most: float, pairs: Pairs, totals: Array) -> None:
    """Write each pair's sum of differences to `totals`, or infinity if the merge passes `most` on the way.

    Records with no token in common are of different blocks, and get an infinite sum. The merge relies on each
    record's shared tokens being in ascending order.
    """
    for pair in range(len(pairs.left)):
        prefetch_records(dataset, pairs, pair)
        record, partner = pairs.left[pair], pairs.right[pair]
        entry, end = dataset.starts[record], dataset.ends[record]
        other, other_end = dataset.starts[partner], dataset.ends[partner]
        total = _sum_span(dataset, end - dataset.sizes[record], entry, power)
        total += _sum_span(dataset, other_end - dataset.sizes[partner], other, power)
        has_met = False
        while entry < end and other < other_end and total <= most:
            token, other_token = dataset.tokens[np.uint64(entry)], dataset.tokens[np.uint64(other)]
            value = value_at(dataset, entry) * (token <= other_token)
            total += raised(value - value_at(dataset, other) * (other_token <= token), power)
            has_met |= token == other_token
            entry, other = entry + (token <= other_token), other + (other_token <= token)
        if has_met and total <= most:
            total += _sum_span(dataset, entry, end, power)
            totals[pair] = total + _sum_span(dataset, other, other_end, power)
        else:
            totals[pair] = math.inf
