"""The one-sided interval test of Chakrabarti and Parthasarathy, and their hybrid of it with SPRT.

The first batch sets a width: the gap to the threshold. Hashes are compared until a one-sided interval
is that narrow, and the pair is dropped if the interval lies under the threshold.
"""

import numpy as np

from lshjoin.pruning.paths import least_passing, stopping_points
from lshjoin.pruning.sprt import MOST_HASHES, sprt_table
from lshjoin.pruning.table import BATCH, Question, Table
from lshjoin.runtime.jit import Array

_WIDTH_MARGIN = 0.01  # the paper's epsilon
_LEAST_HYBRID_WIDTH = 0.18  # its mu
_PSEUDO_COUNT = 4  # its a
_MOST_DEVIATIONS = 9.0


def standard_errors(matches: Array, compared: Array) -> Array:
    """Wald's, with pseudo-counts so that no run of equal outcomes makes it zero."""
    share = (np.minimum(matches, compared) + _PSEUDO_COUNT) / (compared + 2 * _PSEUDO_COUNT)
    return np.asarray(np.sqrt(share * (1 - share) / compared))


def interval_table(question: Question, alpha: float) -> Table:
    return Table(np.concatenate([_of_width(question, alpha, width).verdicts for width in _widths(question)]))


def hybrid_table(question: Question, alpha: float) -> Table:
    sprt = sprt_table(question, alpha)
    rows = [
        _of_width(question, alpha, width) if width >= _LEAST_HYBRID_WIDTH else sprt
        for width in _widths(question)
    ]
    return Table(np.concatenate([row.verdicts for row in rows]))


def _widths(question: Question) -> list[float]:
    return [question.probability - matches / BATCH - _WIDTH_MARGIN for matches in range(BATCH + 1)]


def _of_width(question: Question, alpha: float, width: float) -> Table:
    compared, matches = question.grid(MOST_HASHES)
    errors = standard_errors(matches, compared)
    if width <= 0:
        return Table.of(drop=np.zeros(errors.shape, bool), keep=True)

    def covers(deviations: float) -> bool:
        """Whether the upper limit holds with probability 1 - alpha. It is worst just past some limit."""
        points = stopping_points(deviations * errors <= width, BATCH)
        limits = points.matches / points.compared + width
        truths = np.unique(limits[limits < 1]) + 1e-10
        return bool(((points.chances(truths) * (truths[:, None] > limits)).sum(axis=1) <= alpha).all())

    # The paper's lambda is the normal tail beyond these deviations.
    stops = least_passing(covers, 0.0, _MOST_DEVIATIONS) * errors <= width
    return Table.of(drop=stops & (matches / compared + width < question.probability), keep=stops)
