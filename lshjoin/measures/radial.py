"""Kernel similarities. Each falls with a distance, and so is searched as that distance is, within a radius."""

import math

import numpy as np

from lshjoin.measures.base import SLACK
from lshjoin.measures.distances import Spatial, rounded
from lshjoin.options.choices import MIN_THRESHOLD
from lshjoin.runtime.jit import Array

_ROUNDING = 1e-11  # Rounding for output moves a score by less than this share of it.
_USUAL_THRESHOLD = 0.8  # Without a threshold, hashes are made for this one.


class RadialKernel(Spatial):
    """The similarity `exp(-(distance / bandwidth)^power / power)`. Its `parameter` is the bandwidth."""

    is_distance = False
    best_score = 1.0
    loosest = MIN_THRESHOLD
    needs_scale = False

    @property
    def radius(self) -> float:
        """The distance at which the similarity is the threshold."""
        return float(self.radii(np.array(float(self.threshold))))

    @property
    def reach(self) -> float:
        return self.radius

    @property
    def hash_scale(self) -> float:
        threshold = _USUAL_THRESHOLD if self.threshold == self.loosest else float(self.threshold)
        return self.scale or float(self.radii(np.array(threshold)))

    def radii(self, scores: Array) -> Array:
        exponents = np.maximum(_ROUNDING - np.log(scores), 0)
        return np.asarray(self.parameter * (self.power * exponents) ** (1 / self.power))

    def squared_radii(self, scores: Array) -> Array:
        return np.where(scores == math.inf, -math.inf, self.radii(scores) ** 2 * (1 + SLACK))

    def _scores(self, distances: Array) -> Array:
        scores = rounded(np.exp(-((distances / self.parameter) ** self.power) / self.power))
        return np.asarray(np.maximum(scores, float(self.threshold)))


class Gaussian(RadialKernel):
    """The similarity `exp(-d² / 2s²)`, where `d` is the Euclidean distance and `s` the bandwidth."""

    name = "gaussian"
    power = 2.0


class Laplacian(RadialKernel):
    """The similarity `exp(-d / s)`, where `d` is the Manhattan distance and `s` the bandwidth."""

    name = "laplacian"
    power = 1.0
