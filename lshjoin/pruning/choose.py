"""Every sequential test, by the name that `--test` takes."""

import functools

import numpy as np

from lshjoin.pruning.decision_table import DecisionTable, SequentialTestSpec
from lshjoin.runtime.lazy import load

# The builders are imported only when needed, since most of them import SciPy, which is slow.
_BUILDERS = {
    "calibrated": "lshjoin.pruning.calibrated:calibrated_table",
    "bayes": "lshjoin.pruning.bayes:bayes_table",
    "sprt": "lshjoin.pruning.sprt:sprt_table",
    "ci": "lshjoin.pruning.interval:interval_table",
    "hybrid": "lshjoin.pruning.interval:hybrid_table",
}
_KEEP_ALL = DecisionTable(np.zeros((1, 0, 33), np.uint8))
_TIGHTENINGS = 40


@functools.lru_cache(maxsize=64)
def build_table(test: str, test_spec: SequentialTestSpec, alpha: float) -> DecisionTable:
    """The table of the named test as published, with the parameter `alpha`. It may lose more than `alpha`."""
    return _KEEP_ALL if test == "none" else load(_BUILDERS[test])(test_spec, alpha)


def tightened_table(test: str, test_spec: SequentialTestSpec, budget: float) -> DecisionTable:
    """The table of the named test, with its parameter lowered until it loses at most `budget`.

    If no parameter that is tried will do, the table keeps every pair.
    """
    alpha = budget
    for _ in range(_TIGHTENINGS):
        table = build_table(test, test_spec, alpha)
        loss = table.worst_loss(test_spec.probability)
        if loss <= budget:
            return table
        alpha *= min(max(budget / loss, 0.1), 0.7)
    return _KEEP_ALL
