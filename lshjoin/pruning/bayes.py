"""BayesLSH-Lite (Satuluri and Parthasarathy): drop a pair once it is unlikely, a posteriori, to be similar."""

import numpy as np
from scipy.special import betainc

from lshjoin.pruning.decision_table import DecisionTable, SequentialTestSpec
from lshjoin.runtime.jit import Array

_MAX_MINHASHES, _MAX_BITS = 64, 128  # the paper's settings


def posterior_above(
    floor: Array | float, matches: Array, compared: Array, test_spec: SequentialTestSpec
) -> Array:
    """The posterior chance that the match probability is at least `floor`.

    For single bits the prior is uniform on [1/2, 1], as a Beta prior on that range is not conjugate.
    """
    prior, least = ((1.0, 1.0), 0.5) if test_spec.single_bits else (test_spec.prior, 0.0)
    # This is the law of the chance of a mismatch, whose lower tail SciPy computes far sooner than an upper one.
    shape = np.maximum(compared - matches, 0) + prior[1], matches + prior[0]
    above = betainc(*shape, 1 - np.clip(floor, least, 1))
    return np.asarray(above / np.maximum(betainc(*shape, 1 - least), 1e-300))


def bayes_table(test_spec: SequentialTestSpec, alpha: float, most_hashes: int | None = None) -> DecisionTable:
    """The test that drops a pair once its posterior chance of reaching the threshold is under `alpha`."""
    usual = _MAX_BITS if test_spec.single_bits else _MAX_MINHASHES
    compared, matches = test_spec.grid(most_hashes or usual)
    is_unlikely = posterior_above(test_spec.probability, matches, compared, test_spec) < alpha
    # The posterior gives a single point no weight, yet at a threshold of 1 that point is all that counts.
    return DecisionTable.of(drop=is_unlikely & (matches < compared))


def fit_prior(shares: Array, hashes: int) -> tuple[float, float]:
    """Fit a Beta prior, by the method of moments, to candidates that agree in these `shares` of `hashes` hashes."""
    if len(shares) < 2:
        return 1.0, 1.0
    mean = float(shares.mean())
    # Part of the observed variance is only the sampling noise of the hashes.
    variance = float(shares.var()) - float((shares * (1 - shares)).mean()) / (hashes - 1)
    if not 0 < variance < mean * (1 - mean):
        return 1.0, 1.0
    strength = mean * (1 - mean) / variance - 1
    return mean * strength, (1 - mean) * strength
