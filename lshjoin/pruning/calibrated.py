"""The calibrated test: at each look, it demands as many matches as its exact loss on the threshold allows."""

from collections.abc import Sequence

import numpy as np

from lshjoin.pruning.binomial import add_batch
from lshjoin.pruning.decision_table import DecisionTable, SequentialTestSpec

_MAX_HASHES = 1024


def calibrated_floors(p: float, alpha: float, looks: Sequence[int]) -> tuple[tuple[int, ...], float]:
    """The floor of each look, and the share of pairs with match probability `p` that the floors drop.

    `looks` are cumulative hash counts, and a pair is dropped when its matches are under the floor. Look `i`
    of `n` takes the highest floor that keeps the total loss within `alpha * i / n`. A pair above `p` can
    only be dropped less often.
    """
    surviving = np.ones(1)
    floors = []
    loss = 0.0
    compared = 0
    for number, look in enumerate(looks, 1):
        surviving = add_batch(surviving, look - compared, p)
        compared = look
        loss_by_floor = loss + np.concatenate(([0.0], np.cumsum(surviving[:-1])))
        floor = int(np.searchsorted(loss_by_floor, alpha * (number / len(looks)), side="right")) - 1
        floors.append(floor)
        loss = float(loss_by_floor[floor])
        surviving[:floor] = 0
    return tuple(floors), loss


def calibrated_table(test_spec: SequentialTestSpec, alpha: float) -> DecisionTable:
    """The test that drops at most a share `alpha` of the pairs on the threshold, by `calibrated_floors`."""
    compared, matches = test_spec.grid(_MAX_HASHES)
    floors, _ = calibrated_floors(test_spec.probability, alpha, compared[:, 0].tolist())
    return DecisionTable.of(drop=matches < np.array(floors)[:, None])
