"""A sequential test as a table of verdicts, and what a table really does to pairs of a given similarity."""

from typing import NamedTuple

import numpy as np

from lshjoin.pruning.binomial import binomial_pmf
from lshjoin.runtime.jit import Array

BATCH = 32  # a test compares this many hashes between one look at its table and the next
GO_ON, DROP, KEEP = 0, 1, 2
_STEPS_ABOVE = np.array([0, 0.01, 0.02, 0.04, 0.08, 0.15, 0.3, 0.5])


class SequentialTestSpec(NamedTuple):
    """The facts about a job's hashes from which a sequential test is built."""

    probability: float  # the chance that a hash agrees for a pair on the threshold
    hashes: int  # the length of the sketches, a multiple of BATCH
    single_bits: bool  # whether unrelated records agree half the time
    prior: tuple[float, float] = (1.0, 1.0)  # a Beta distribution of the candidates' match probabilities

    def grid(self, most_hashes: int) -> tuple[Array, Array]:
        """The hashes compared by each look, as a column, and every number of matches, as a row."""
        hashes = min(self.hashes, most_hashes)
        return np.arange(BATCH, hashes + 1, BATCH)[:, None], np.arange(hashes + 1)[None, :]


class DecisionTable(NamedTuple):
    """A sequential test, as `verdicts[row, look, matches]`. A pair that outlasts every look is kept.

    The row is the number of matches in the first batch; a table of one row does not depend on it.
    """

    verdicts: Array  # uint8

    @classmethod
    def of(cls, drop: Array, keep: Array | bool = False) -> "DecisionTable":
        """Build a table from masks of where to drop a pair and where to keep it. Dropping takes precedence."""
        verdicts = np.where(drop, DROP, np.where(keep, KEEP, GO_ON)).astype(np.uint8)
        return cls(np.ascontiguousarray(verdicts.reshape(-1, *verdicts.shape[-2:])))

    @property
    def hashes(self) -> int:
        """The most hashes that the test compares for one pair."""
        return int(self.verdicts.shape[1]) * BATCH

    def loss(self, probability: float) -> float:
        """The chance of dropping a pair whose hashes agree with that probability."""
        rows, looks, width = self.verdicts.shape
        batch = binomial_pmf(BATCH, probability)
        chances = np.zeros((rows, width))
        chances[np.arange(BATCH + 1) % rows, np.arange(BATCH + 1)] = batch
        lost = 0.0
        for look in range(looks):
            lost += float(chances[self.verdicts[:, look] == DROP].sum())
            going = np.where(self.verdicts[:, look] == GO_ON, chances, 0)
            chances = np.zeros_like(going)
            for matches, chance in enumerate(batch):
                chances[:, matches:] += chance * going[:, : width - matches]
        return lost

    def worst_loss(self, probability: float) -> float:
        """The greatest chance of dropping a pair whose hashes agree with at least this probability.

        A table of several rows may lose most above the threshold, so it is tried at a few higher probabilities too.
        """
        steps = _STEPS_ABOVE if len(self.verdicts) > 1 else _STEPS_ABOVE[:1]
        return max(self.loss(probability + step * (1 - probability)) for step in steps.tolist())
