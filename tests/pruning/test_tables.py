import math

import numpy as np
import pytest

from lshjoin.data.pairs import Pairs
from lshjoin.measures.registry import MEASURES
from lshjoin.options.choices import TESTS
from lshjoin.pruning.apply import apply_table
from lshjoin.pruning.bayes import bayes_table, fit_prior
from lshjoin.pruning.choose import build_table, tightened_table
from lshjoin.pruning.decision_table import BATCH, DROP, GO_ON, DecisionTable, SequentialTestSpec
from lshjoin.pruning.estimate import build_estimator
from lshjoin.pruning.paths import stopping_points
from lshjoin.sketches.packed import pack
from tests.joining import make_join, rows_of
from tests.naive import planted_rows, tolerance

COSINE_07 = 1 - math.acos(0.7) / math.pi


def simulate(pairs, hashes, probability, single_bits, seed=0):
    """Sketches of `pairs` pairs, and which of their hashes agree."""
    agrees = np.random.default_rng(seed).random((pairs, hashes), np.float32) < probability
    values = np.concatenate((np.ones_like(agrees), agrees))
    values = (
        np.packbits(values, axis=1, bitorder="little").view(np.uint64)
        if single_bits
        else values.astype(np.uint16)
    )
    return (
        pack(values, 16),
        Pairs(np.arange(pairs, dtype=np.uint32), np.arange(pairs, 2 * pairs, dtype=np.uint32)),
        agrees,
    )


@pytest.mark.parametrize("single_bits", [False, True])
@pytest.mark.parametrize("rows", [1, 33])
def test_kernel_matches_its_twin(rows, single_bits):
    verdicts = np.random.default_rng(1).choice([0, 0, 0, 1, 2], (rows, 4, 129)).astype(np.uint8)
    sketches, pairs, agrees = simulate(300, 192, 0.6, single_bits)

    def plain(row):
        counts = np.cumsum(row[32:])[BATCH - 1 :: BATCH]
        for look in range(4):
            if (verdict := verdicts[counts[0] % rows, look, counts[look]]) != GO_ON:
                break
        return verdict != DROP, (look + 1) * BATCH, counts[look]

    assert list(zip(*apply_table(DecisionTable(verdicts), sketches, pairs, 32), strict=True)) == list(
        map(plain, agrees)
    )


def test_path_counts_match_plain_counting():
    stops = np.random.default_rng(2).random((5, 16)) < 0.3
    paths, expected = [1] + [0] * 15, {}
    for compared in range(1, 16):
        paths = [count + (paths[matches - 1] if matches else 0) for matches, count in enumerate(paths)]
        for matches in np.flatnonzero(stops[compared // 3 - 1]) if compared % 3 == 0 else ():
            expected[compared, matches], paths[matches] = paths[matches], 0
    points = stopping_points(stops, 3)
    found = dict(
        zip(zip(points.compared, points.matches, strict=True), np.exp(points.log_paths), strict=True)
    )
    assert found == pytest.approx({point: count for point, count in expected.items() if count})


@pytest.mark.parametrize(
    ("probability", "single_bits", "loss"),
    [(0.5, False, 0.0967), (0.9, False, 0.1222), (COSINE_07, True, 0.1219)],
)
def test_bayes_check_values(probability, single_bits, loss):
    table = bayes_table(SequentialTestSpec(probability, 256, single_bits), 0.03, most_hashes=256)
    assert table.loss(probability) == pytest.approx(loss, abs=5e-5)


@pytest.mark.parametrize(("probability", "single_bits"), [(0.5, False), (COSINE_07, True)])
@pytest.mark.parametrize("test", TESTS)
def test_the_computed_loss_is_the_real_one_and_unlike_pairs_go(test, probability, single_bits):
    table, trials = build_table(test, SequentialTestSpec(probability, 256, single_bits), 0.03), 40_000
    dropped = 1 - apply_table(table, *simulate(trials, 256, probability, single_bits)[:2]).kept.mean()
    assert abs(dropped - table.loss(probability)) < tolerance(table.loss(probability), trials)
    assert table.loss(probability - 0.3) > 0.95 or test == "none"


@pytest.mark.parametrize("probability", [0.01, 0.97, 1.0])
@pytest.mark.parametrize("test", ["calibrated", "bayes", "sprt", "hybrid"])
def test_tightening_fits_the_budget_at_the_extremes(test, probability):
    table = tightened_table(test, SequentialTestSpec(probability, 64, False), 0.004)
    assert max(table.loss(p) for p in np.linspace(probability, 1, 7)) <= 0.004


@pytest.mark.parametrize("method", ["allpairs", "lsh", "cpsjoin"])
@pytest.mark.parametrize("test", TESTS)
def test_join_keeps_its_guarantee_with_every_test(test, method):
    pairs, rows = 2500, planted_rows(2500, 6, 3)
    jobs = [make_join(rows, "0.5", method=method, test=test, recall=0.9, seed=seed) for seed in range(4)]
    share = sum(len(rows_of(job)) for job in jobs) / (4 * pairs)
    guaranteed = np.mean([job.plan.guaranteed_recall for job in jobs])
    assert (
        0.9 <= guaranteed <= share + tolerance(guaranteed, 4 * pairs) + (0.05 if method == "cpsjoin" else 0)
    )
    if method == "allpairs":
        assert share <= guaranteed + tolerance(guaranteed, 4 * pairs)


def test_the_prior_is_recovered_through_the_noise_of_the_hashes():
    rng = np.random.default_rng(3)
    assert fit_prior(rng.binomial(64, rng.beta(3, 9, 100_000)) / 64, 64) == pytest.approx((3, 9), rel=0.04)
    assert fit_prior(np.ones(10), 64) == (1, 1)


@pytest.mark.parametrize("bayesian", [False, True])
@pytest.mark.parametrize("name", ["jaccard", "dice", "cosine"])
def test_estimates_are_within_delta_as_often_as_promised(name, bayesian):
    delta, gamma, trials, law = 0.1, 0.05, 6000, MEASURES[name](1).similarity_at
    estimator = build_estimator(bayesian, law, name == "cosine", delta, gamma)
    assert 1 - gamma <= estimator.coverage < 1 - gamma / 3
    for probability in (0.5, 0.62, 0.8, 0.97, 1):
        sketches, pairs, _ = simulate(
            trials, -(-estimator.table.hashes // 64) * 64, probability, name == "cosine"
        )
        outcome = apply_table(estimator.table, sketches, pairs)
        errors = law(outcome.matches / outcome.compared) - law(np.array(probability))
        assert outcome.kept.all()
        assert (np.abs(errors) <= delta).mean() > 1 - gamma - tolerance(gamma, trials)
