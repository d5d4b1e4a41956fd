"""The one-sided interval test of Chakrabarti and Parthasarathy, and their hybrid of it with SPRT.

The first batch sets a width: the gap to the threshold. Hashes are compared until a one-sided interval
is that narrow, and the pair is dropped if the interval lies under the threshold.
"""

import numpy as np

from lshjoin.pruning.decision_table import BATCH, DecisionTable, SequentialTestSpec
from lshjoin.pruning.paths import least_passing, stopping_points
from lshjoin.pruning.sprt import MAX_HASHES, sprt_table
from lshjoin.runtime.jit import Array

_WIDTH_MARGIN = 0.01  # the paper's epsilon
_MIN_HYBRID_WIDTH = 0.18  # the paper's mu
_PSEUDO_COUNT = 4  # the paper's a
_MAX_DEVIATIONS = 9.0


def standard_errors(matches: Array, compared: Array) -> Array:
    """Wald's standard error of the share of matches, with pseudo-counts so that it is never zero."""
    share = (np.minimum(matches, compared) + _PSEUDO_COUNT) / (compared + 2 * _PSEUDO_COUNT)
    return np.asarray(np.sqrt(share * (1 - share) / compared))


def interval_table(test_spec: SequentialTestSpec, alpha: float) -> DecisionTable:
    """The one-sided interval test, with a row for each number of matches in the first batch."""
    rows = [_of_width(test_spec, alpha, width).verdicts for width in _widths(test_spec)]
    return DecisionTable(np.concatenate(rows))


def hybrid_table(test_spec: SequentialTestSpec, alpha: float) -> DecisionTable:
    """The interval test for pairs whose first batch falls far short of the threshold, and SPRT for the others."""
    sprt = sprt_table(test_spec, alpha)
    rows = [
        _of_width(test_spec, alpha, width) if width >= _MIN_HYBRID_WIDTH else sprt
        for width in _widths(test_spec)
    ]
    return DecisionTable(np.concatenate([row.verdicts for row in rows]))


def _widths(test_spec: SequentialTestSpec) -> list[float]:
    """The width of the interval for each number of matches in the first batch."""
    return [test_spec.probability - matches / BATCH - _WIDTH_MARGIN for matches in range(BATCH + 1)]


def _of_width(test_spec: SequentialTestSpec, alpha: float, width: float) -> DecisionTable:
    """The test that stops once the interval is this narrow. If `width` is not positive, it keeps every pair."""
    compared, matches = test_spec.grid(MAX_HASHES)
    errors = standard_errors(matches, compared)
    if width <= 0:
        return DecisionTable.of(drop=np.zeros(errors.shape, bool), keep=True)

    def covers(deviations: float) -> bool:
        """Whether the upper limit holds with probability 1 - alpha. It is worst just past some limit."""
        points = stopping_points(deviations * errors <= width, BATCH)
        limits = points.matches / points.compared + width
        truths = np.unique(limits[limits < 1]) + 1e-10
        return bool(((points.chances(truths) * (truths[:, None] > limits)).sum(axis=1) <= alpha).all())

    # The paper's lambda is the normal tail beyond these deviations.
    stops = least_passing(covers, 0.0, _MAX_DEVIATIONS) * errors <= width
    return DecisionTable.of(drop=stops & (matches / compared + width < test_spec.probability), keep=stops)
