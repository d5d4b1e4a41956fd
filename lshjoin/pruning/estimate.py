"""Estimating similarity from sketches alone: compare hashes until the estimate is sure enough.

BayesLSH is sure when its posterior is concentrated, the two-sided interval of Hybrid-HT-Approx when it is
narrow. How sure is enough comes, for both, from path counting, so that the coverage holds at any similarity.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from lshjoin.errors import OptionError
from lshjoin.options.choices import MAX_HASHES
from lshjoin.pruning.bayes import posterior_above
from lshjoin.pruning.decision_table import BATCH, DecisionTable, SequentialTestSpec
from lshjoin.pruning.interval import standard_errors
from lshjoin.pruning.paths import least_passing, stopping_points
from lshjoin.runtime.jit import Array

_SPARE_DEVIATIONS = 0.8  # the standard deviations that repeated looks may need beyond those of a single look
_TRUTHS = 500  # coverage is checked at roughly this many true similarities


class Estimator(NamedTuple):
    """A rule for when to stop comparing a pair's hashes, and the accuracy of the estimates that it gives."""

    table: DecisionTable  # it keeps every pair; the estimate is the similarity of its share of matches
    coverage: float  # the least chance that an estimate is within delta of the true similarity


def build_estimator(
    bayesian: bool, similarity_at: Callable[[Array], Array], single_bits: bool, delta: float, gamma: float
) -> Estimator:
    """Build a stopping rule whose estimates are within `delta` of the truth with probability `1 - gamma`.

    `similarity_at` is the inverse of the measure's collision law. The rule is that of BayesLSH if `bayesian`, and
    otherwise that of the two-sided interval.
    """
    probabilities = np.linspace(0, 1, 20_001)
    similarities = similarity_at(probabilities)
    slopes = np.gradient(similarities, probabilities)
    most_deviations = -ndtri(gamma / 2) + _SPARE_DEVIATIONS
    spread = (slopes**2 * probabilities * (1 - probabilities)).max()
    hashes = max(math.ceil(spread * (most_deviations / delta) ** 2 / BATCH), 8) * BATCH
    if hashes > MAX_HASHES:
        raise OptionError(
            f"--delta {delta:g} with --gamma {gamma:g} needs over {MAX_HASHES:,} hashes; raise --delta"
        )
    test_spec = SequentialTestSpec(0.0, hashes, single_bits)
    compared, matches = test_spec.grid(hashes)
    shares = np.minimum(matches / compared, 1)

    def probability_at(values: Array) -> Array:
        return np.asarray(np.interp(values, similarities, probabilities))

    # How sure each point is, in standard deviations.
    ends = (probability_at(similarity_at(shares) + step) for step in (-delta, delta))
    if bayesian:
        inside = np.subtract(*(posterior_above(end, matches, compared, test_spec) for end in ends))
        sureness = -ndtri(np.clip(1 - inside, 1e-15, 1) / 2)
    else:
        steepest = np.maximum(*(np.interp(end, probabilities, slopes) for end in ends))
        sureness = delta / (steepest * standard_errors(matches, compared))
    sureness[-1] = np.inf

    def coverage(deviations: float) -> float:
        points = stopping_points(sureness >= deviations, BATCH)
        estimates = similarity_at(points.matches / points.compared)
        # Coverage falls just past the end of some point's interval.
        edges = np.sort(np.concatenate((estimates - delta - 1e-6, estimates + delta + 1e-6)))
        edges = edges[(edges >= 0) & (edges <= 1)]
        truths = np.concatenate((edges[:: max(len(edges) // _TRUTHS, 1)], [0.0, 1.0]))
        inside = np.abs(truths[:, None] - estimates) <= delta
        return float((points.chances(probability_at(truths)) * inside).sum(axis=1).min())

    deviations = least_passing(lambda value: coverage(value) >= 1 - gamma, 0.0, 2 * most_deviations)
    stops = sureness >= deviations
    needed = int(stopping_points(stops, BATCH).compared.max())
    stops = stops[: needed // BATCH, : needed + 1]
    stops[-1] = True
    return Estimator(DecisionTable.of(drop=np.zeros_like(stops), keep=stops), coverage(deviations))
