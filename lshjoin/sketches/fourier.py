"""Random Fourier features (Rahimi and Recht): points as unit vectors whose cosine falls with the points' distance.

With p-stable frequencies, the mean cosine at the distance `d` is `exp(-(d / width)^p)` (Christiani, chapter 3).
"""

import functools
import math

import numpy as np

from lshjoin.runtime.jit import Array
from lshjoin.sketches.base import HashFamily, SketchInput
from lshjoin.sketches.fractional import PERIOD, StableProjections
from lshjoin.sketches.simhash import SimHash

FREQUENCIES = 256  # Each gives a cosine and a sine, so every vector has the same length.
# At the scale, the mean cosine is exp(-0.16), or 0.85. A higher one would separate far points less.
_EXPONENT = 0.16
_ROUNDING = 2e-3  # Rounding the phases and the features moves a cosine by less than this.


class FourierFilters(HashFamily):
    """Gaussian filters at `level` on the features of records, which are made for the radius `scale`."""

    name = "fourier"
    hash_bits = 1
    weight_type = np.float64

    def __init__(self, hashes: int, seed: int, level: float, power: float, scale: float) -> None:
        super().__init__(hashes, seed)
        octaves = math.log2(2 * math.pi * scale / PERIOD) - math.log2(_EXPONENT) / power
        self._phases = StableProjections(FREQUENCIES, seed, power, octaves)
        self._filters = SimHash(hashes, seed, level=level)

    def features(self, records: SketchInput) -> Array:
        """A row of length 1 for each record."""
        return _circle().take(self._phases.of(records), axis=0).reshape(-1, 2 * FREQUENCIES)

    def sketch(self, records: SketchInput) -> Array:
        return self._filters.sketch_rows(self.features(records), 2 * FREQUENCIES)


def mean_cosine(ratios: Array | float, power: float) -> Array:
    """The mean cosine of the features of two points whose distance is these multiples of the scale."""
    return np.asarray(np.exp(-_EXPONENT * np.power(ratios, power)))


def least_cosine(ratio: float, power: float, loss: float) -> float:
    """A cosine that points within `ratio` times the scale fall short of with a chance of at most `loss`.

    It is the mean of an independent term for each frequency, which is at most 1. For such terms, the lower tail obeys
    Bernstein's inequality.
    """
    mean = float(mean_cosine(ratio, power))
    variance, exponent = max((1 + mean**2**power) / 2 - mean**2, 0), -math.log(loss) / FREQUENCIES
    linear = exponent * (1 + mean) / 3
    return mean - linear - math.sqrt(linear**2 + 2 * variance * exponent) - _ROUNDING


@functools.cache
def _circle() -> Array:
    """The two features for each phase. They are rounded, so that the last digits of a machine's cosine do not show."""
    angles = 2 * np.pi / PERIOD * np.arange(PERIOD)
    points = np.rint(np.stack((np.cos(angles), np.sin(angles)), axis=1) * 4096) / 4096
    return np.asarray(points / math.sqrt(FREQUENCIES), np.float32)
