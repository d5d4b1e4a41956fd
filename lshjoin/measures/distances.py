"""Distances. A pair's score is minus its distance, so that a higher score is better for every measure."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, ClassVar

import numpy as np

from lshjoin.measures.base import Measure, Verifier
from lshjoin.measures.rows import count_differing, same_block, sum_rows
from lshjoin.options import ANY_RADIUS
from lshjoin.pairs import Pairs, ScoredPairs
from lshjoin.records.layout import Layout, prefetch_records
from lshjoin.records.model import Form, Records
from lshjoin.records.points import Points
from lshjoin.records.weights import scaled_values
from lshjoin.runtime.jit import Array, helper, kernel
from lshjoin.runtime.run import Run
from lshjoin.sketches.base import HashFamily
from lshjoin.sketches.bit_sampling import BitSampling
from lshjoin.sketches.stable import StableHash

_DIGITS = 12  # further ones would differ with the order of a sum
_MOST_ROUNDED = 1e5  # past this distance, so few digits would be more than 1e-6 off
_NEARBY = [Fraction(quarters, 4) for quarters in (0, 1, 2, 3, 4, 5)]


@dataclass(frozen=True)
class Distance(Measure):
    """The `power`-th root of the sum of the differences to that power."""

    scale: float | None = None  # the radius that the hashes are made for, if not this one
    bits: int = 0  # the length of the bit vectors, if the records are such

    power: ClassVar[int]
    score = "distance"
    best_score = 0.0
    loosest = -ANY_RADIUS

    @property
    def radius(self) -> float:
        return float(-self.threshold)

    @property
    def reach(self) -> float:
        """The greatest distance that passes: the radius, and what rounding the input may have added to it."""
        return self.radius + max(min(2.5e-7 * self.radius, 5e-7), 1e-13 * self.radius)

    @property
    def hash_scale(self) -> float:
        return self.scale or self.radius or 1.0

    def bound(self) -> dict[str, Any]:
        return {"threshold": None, "radius": None if self.threshold == self.loosest else self.radius}

    def nearby_thresholds(self) -> list[Fraction]:
        return sorted({self.threshold * share for share in _NEARBY})

    def hashing(self) -> dict[str, Any]:
        return {"bits": self.bits} if self.bits else {"scale": self.hash_scale}

    def with_hashing(self, details: dict[str, Any]) -> "Distance":
        return replace(self, scale=details.get("scale"), bits=details.get("bits", 0))

    def _can_pair(self, layout: Layout) -> Array:
        return layout.lengths > 0

    def _token_verifier(self, layout: Layout) -> Verifier:
        def verify(pairs: Pairs) -> ScoredPairs:
            totals = np.empty(len(pairs.left))
            _sum_differences(layout, self.power, self.reach**self.power * (1 + 1e-12), pairs, totals)
            return self._passing(pairs, totals)

        return verify

    def _row_verifier(self, points: Points) -> Verifier:
        def verify(pairs: Pairs) -> ScoredPairs:
            pairs = same_block(points, pairs)
            totals = (
                count_differing(points, pairs) if points.form.is_bits else sum_rows(points, pairs, self.power)
            )
            return self._passing(pairs, totals.astype(np.float64, copy=False))

        return verify

    def _passing(self, pairs: Pairs, totals: Array) -> ScoredPairs:
        distances = np.sqrt(totals) if self.power == 2 else totals
        kept = np.flatnonzero(distances <= self.reach)
        return ScoredPairs(pairs.left[kept], pairs.right[kept], -self._tidy(distances[kept]))

    def _tidy(self, distances: Array) -> Array:
        with np.errstate(divide="ignore"):
            units = 10.0 ** np.minimum(_DIGITS - 1 - np.floor(np.log10(distances)), 200)
        rounded = np.where(distances < _MOST_ROUNDED, np.rint(distances * units) / units, distances)
        return np.asarray(np.minimum(rounded, self.radius))


class Hamming(Distance):
    """The bits that differ, or the tokens that only one record holds."""

    name = "hamming"
    power = 1
    family = BitSampling

    @property
    def reach(self) -> float:
        return float(math.floor(-self.threshold))

    def nearby_thresholds(self) -> list[Fraction]:
        return sorted({self.threshold, *map(Fraction, map(math.ceil, super().nearby_thresholds()))})

    def fitted(self, form: Form | None) -> "Hamming":
        return replace(self, bits=form.width if form else 0)

    def hash_family(self, hashes: int, seed: int) -> HashFamily:
        return BitSampling(hashes, seed, self.bits, self.hash_scale, version=self.hash_version)

    def collision_law(self) -> float:
        return BitSampling.agreement(self.reach, self.bits, self.hash_scale)

    def _tidy(self, distances: Array) -> Array:
        return distances


class Spatial(Distance):
    """A distance between vectors of real numbers."""

    family = StableHash
    reads_weights = True

    def weigh(self, records: Records, scheme: str, idf: Array | None, run: Run) -> Array:
        return scaled_values(records, scheme, idf)

    def hash_family(self, hashes: int, seed: int) -> HashFamily:
        return StableHash(hashes, seed, self.power, self.hash_scale, version=self.hash_version)

    def collision_law(self) -> float:
        return StableHash.agreement(self.reach, self.power, self.hash_scale)


class Euclidean(Spatial):
    name = "euclidean"
    power = 2


class Manhattan(Spatial):
    name = "manhattan"
    power = 1


@helper
def value_at(layout: Layout, entry: int) -> float:
    return float(layout.values[np.uint64(entry)]) if len(layout.values) else 1.0


@helper
def raised(difference: float, power: int) -> float:
    return abs(difference) if power == 1 else difference * difference


@helper
def _sum_span(layout: Layout, start: int, stop: int, power: int) -> float:
    total = 0.0
    for entry in range(start, stop):
        total += raised(value_at(layout, entry), power)
    return total


@kernel
def _sum_differences(layout: Layout, power: int, most: float, pairs: Pairs, totals: Array) -> None:
    """Merge the two records, rarest token first, until the sum passes `most`.

    Records with no token in common are of different blocks, and get an infinite sum.
    """
    for pair in range(len(pairs.left)):
        prefetch_records(layout, pairs, pair)
        record, partner = pairs.left[pair], pairs.right[pair]
        own, end, other, other_end = (
            layout.starts[record],
            layout.ends[record],
            layout.starts[partner],
            layout.ends[partner],
        )
        total = _sum_span(layout, end - layout.sizes[record], own, power)
        total += _sum_span(layout, other_end - layout.sizes[partner], other, power)
        has_met = False
        while own < end and other < other_end and total <= most:
            token, theirs = layout.tokens[np.uint64(own)], layout.tokens[np.uint64(other)]
            total += raised(
                value_at(layout, own) * (token <= theirs) - value_at(layout, other) * (theirs <= token), power
            )
            has_met |= token == theirs
            own, other = own + (token <= theirs), other + (theirs <= token)
        if has_met and total <= most:
            totals[pair] = (
                total + _sum_span(layout, own, end, power) + _sum_span(layout, other, other_end, power)
            )
        else:
            totals[pair] = math.inf
