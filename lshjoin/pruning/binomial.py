"""The distribution of a pair's matches, by plain arithmetic: no BLAS or libm, whose rounding varies."""

import numpy as np
import numpy.typing as npt
from numpy.lib.stride_tricks import sliding_window_view

Chances = npt.NDArray[np.float64]


def binomial_pmf(trials: int, p: float) -> Chances:
    """The chance of each number of matches, 0 to `trials`, when each hash matches with probability `p`."""
    if trials < 0 or not 0 <= p <= 1:
        raise ValueError(f"no binomial distribution has {trials} trials and probability {p}")
    # Outwards from the mode each term is smaller than the last, so nothing overflows.
    mode = min(int((trials + 1) * p), trials)
    above = np.arange(mode + 1, trials + 1)
    below = np.arange(mode, 0, -1)
    weights = np.ones(trials + 1)
    weights[above] = np.cumprod((trials - above + 1) * p / (above * (1 - p)))
    weights[below - 1] = np.cumprod(below * (1 - p) / ((trials - below + 1) * p))
    return weights / float(weights.sum())


def add_batch(chances: Chances, batch: int, p: float) -> Chances:
    """The chance of each number of matches after `batch` more hashes, given their `chances` before."""
    shorter, longer = sorted((chances, binomial_pmf(batch, p)), key=len)
    padded = np.pad(longer, len(shorter) - 1)
    # np.convolve would go through BLAS.
    return (sliding_window_view(padded, len(shorter)) * shorter[::-1]).sum(axis=1)
