import math

import numpy as np
import pytest

from lshjoin.pruning.calibrated import calibrated_floors

EIGHT_BATCHES = tuple(range(32, 257, 32))


@pytest.mark.parametrize(
    ("p", "floors", "loss"),
    [
        (0.5, (9, 22, 36, 50, 65, 81, 95, 110), 0.0279),
        (0.9, (24, 51, 79, 107, 134, 163, 191, 220), 0.0290),
        (1 - math.acos(0.7) / math.pi, (17, 39, 61, 84, 106, 129, 153, 176), 0.0298),
    ],
)
def test_known_floors(p, floors, loss):
    assert calibrated_floors(p, 0.03, EIGHT_BATCHES) == (floors, pytest.approx(loss, abs=5e-5))


@pytest.mark.parametrize("looks", [EIGHT_BATCHES, (256, 512), (256, 320), (64,)])
@pytest.mark.parametrize("p", [0.05, 0.75, 0.99])
def test_share_dropped_is_the_computed_loss(p, looks):
    pairs = 100_000
    floors, loss = calibrated_floors(p, 0.03, looks)
    batches = np.random.default_rng(1).binomial(np.diff(looks, prepend=0), p, (pairs, len(looks)))
    dropped = (batches.cumsum(axis=1) < floors).any(axis=1).mean()
    assert loss <= 0.03
    assert abs(dropped - loss) <= 4.5 * math.sqrt(loss * (1 - loss) / pairs)


def test_certain_outcomes_lose_nothing():
    assert calibrated_floors(1.0, 0.03, (256, 512)) == ((256, 512), 0.0)
    assert calibrated_floors(0.0, 0.03, (256, 512)) == ((0, 0), 0.0)


def test_no_budget_drops_nothing():
    assert calibrated_floors(0.5, 0.0, (32, 64)) == ((0, 0), 0.0)
