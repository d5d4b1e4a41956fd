"""Wald's sequential probability ratio test, as Chakrabarti and Parthasarathy apply it.

It tells `t - 0.025` from `t + 0.025` with errors of alpha, and so promises nothing on `t` itself.
"""

import math

from lshjoin.pruning.table import Question, Table

MOST_HASHES = 256
_INDIFFERENCE = 0.025
_EDGE = 1e-9


def sprt_table(question: Question, alpha: float) -> Table:
    compared, matches = question.grid(MOST_HASHES)
    low, high = (
        max(question.probability - _INDIFFERENCE, _EDGE),
        min(question.probability + _INDIFFERENCE, 1 - _EDGE),
    )
    evidence = matches * math.log(high / low) + (compared - matches) * math.log((1 - high) / (1 - low))
    bound = math.log((1 - alpha) / alpha)
    return Table.of(drop=evidence <= -bound, keep=evidence >= bound)
