"""Path counting (Girshick, Mosteller and Savage): where a stopping rule stops, for every match probability."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from lshjoin.runtime.jit import Array, kernel

_LEAST_LOG = -600.0  # Smaller chances would be subnormal numbers, which are slow.
_BISECTIONS = 10


class StoppingPoints(NamedTuple):
    """The points at which a rule can stop, each a number of hashes compared and a number of matches."""

    compared: Array
    matches: Array
    log_paths: Array  # the log of the number of match sequences that reach the point with no earlier stop

    def chances(self, probabilities: Array) -> Array:
        """The chance of stopping at each point (columns) for each match probability (rows)."""
        # The floor stands in for a chance of 0, whose logarithm cannot be multiplied by a count of 0.
        match = np.log(np.maximum(probabilities, 1e-300))[:, None]
        mismatch = np.log(np.maximum(1 - probabilities, 1e-300))[:, None]
        logs = self.log_paths + match * self.matches + mismatch * (self.compared - self.matches)
        return np.asarray(np.exp(np.maximum(logs, _LEAST_LOG)))


def stopping_points(stops: Array, batch: int) -> StoppingPoints:
    """The points at which a rule can stop, if it looks every `batch` hashes and ends where `stops[look, matches]`."""
    shares = np.zeros(stops.shape)
    _open_shares(np.ascontiguousarray(stops), batch, np.zeros(stops.shape[1]), shares)
    looks, matches = np.nonzero(stops & (shares > 1e-12))
    compared = (looks + 1) * batch
    log_all = gammaln(compared + 1) - gammaln(matches + 1) - gammaln(compared - matches + 1)
    return StoppingPoints(compared, matches, log_all + np.log(shares[looks, matches]))


def least_passing(passes: Callable[[float], bool], low: float, high: float) -> float:
    """Bisect for about the smallest value in [low, high] for which `passes` holds. Assumes that `high` passes."""
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if passes(middle) else (middle, high)
    return high


@kernel
def _open_shares(stops: Array, batch: int, going: Array, shares: Array) -> None:
    """Write to `shares` the share of the paths to each point that no earlier stop cuts off.

    Shares are used because counts would overflow. `going` is scratch space, and must start as zeros.
    """
    going[0] = 1.0
    for look in range(len(stops)):
        for compared in range(look * batch + 1, (look + 1) * batch + 1):
            for matches in range(compared, 0, -1):
                going[matches] += (going[matches - 1] - going[matches]) * (matches / compared)
        for matches in range(len(going)):
            shares[look, matches] = going[matches]
            going[matches] *= not stops[look, matches]
