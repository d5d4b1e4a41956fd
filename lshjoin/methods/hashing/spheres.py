"""How records become the unit vectors that Gaussian filters take: as they are for cosine, or by Fourier features."""

import numpy as np

from lshjoin.measures.abilities import HashedMeasure
from lshjoin.measures.distances import Spatial
from lshjoin.methods.costs import Counts
from lshjoin.methods.hashing.problem import HashingProblem
from lshjoin.runtime.jit import Array
from lshjoin.sketches import fourier
from lshjoin.sketches.base import HashFamily
from lshjoin.sketches.simhash import DENSE_SHARE, SimHash
from lshjoin.sketches.stable import StableHash


class Sphere:
    """The records of a measure whose hashes are SimHash, which are unit vectors already."""

    loss_share = 0.0  # the share of the search's miss budget that mapping the records may spend

    def __init__(self, measure: HashedMeasure) -> None:
        self.measure = measure

    def least_cosine(self, loss: float) -> float:
        """A cosine that a pair on the threshold reaches, except with the chance `loss`."""
        return float(self.cosines(np.array(self.measure.collision_law())))

    def cosines(self, shares: Array) -> Array:
        """The usual cosines of pairs that agree in these shares of the measure's own hashes."""
        return np.cos(np.pi * (1 - shares))

    def filters(self, count: int, seed: int, level: float) -> HashFamily:
        """The family that has a bit for each of `count` filters, which is set if a record lies in it."""
        return SimHash(count, seed, level=level)

    def counts(self, problem: HashingProblem, filters: int) -> Counts:
        """The work of evaluating this number of `filters` on every record."""
        return {"simhash_tokens": problem.tokens, "simhash_hashes": problem.tokens * filters}


class FeatureSphere(Sphere):
    """The Fourier features of points, under a distance or a kernel."""

    measure: Spatial
    loss_share = 0.2

    def least_cosine(self, loss: float) -> float:
        return fourier.least_cosine(self.measure.reach / self.measure.hash_scale, self.measure.power, loss)

    def cosines(self, shares: Array) -> Array:
        power = self.measure.power
        ratios = np.exp2(np.clip(np.linspace(8, -8, 17) / power, -500, 500))
        chances = [self.measure.collision_chance(ratio * self.measure.hash_scale) for ratio in ratios]
        return np.asarray(np.interp(shares, chances, fourier.mean_cosine(ratios, power)))

    def filters(self, count: int, seed: int, level: float) -> HashFamily:
        return fourier.FourierFilters(count, seed, level, self.measure.power, self.measure.hash_scale)

    def counts(self, problem: HashingProblem, filters: int) -> Counts:
        features = problem.records * 2 * fourier.FREQUENCIES * DENSE_SHARE
        return {"simhash_hashes": features * filters, "fourier_phases": problem.tokens * fourier.FREQUENCIES}


SPHERES: dict[type[HashFamily] | None, type[Sphere]] = {SimHash: Sphere, StableHash: FeatureSphere}
