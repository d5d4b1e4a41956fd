"""Wald's sequential probability ratio test, as Chakrabarti and Parthasarathy apply it.

It tells `t - 0.025` from `t + 0.025` with errors of alpha, and so promises nothing on `t` itself.
"""

import math

from lshjoin.pruning.decision_table import DecisionTable, SequentialTestSpec

MAX_HASHES = 256
_INDIFFERENCE = 0.025
_EDGE = 1e-9


def sprt_table(test_spec: SequentialTestSpec, alpha: float) -> DecisionTable:
    """The test that keeps or drops a pair once its likelihood ratio reaches Wald's bound for errors of `alpha`."""
    compared, matches = test_spec.grid(MAX_HASHES)
    low = max(test_spec.probability - _INDIFFERENCE, _EDGE)
    high = min(test_spec.probability + _INDIFFERENCE, 1 - _EDGE)
    evidence = matches * math.log(high / low) + (compared - matches) * math.log((1 - high) / (1 - low))
    bound = math.log((1 - alpha) / alpha)
    return DecisionTable.of(drop=evidence <= -bound, keep=evidence >= bound)
