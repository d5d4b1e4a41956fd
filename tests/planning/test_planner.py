import itertools
from fractions import Fraction

import numpy as np
import pytest

import generate
from lshjoin.methods.hashing.agreement import Agreement
from lshjoin.planning import forecast
from lshjoin.runtime.context import Context
from lshjoin.sketches.packed import pack
from tests.joining import make_join, rows_of


def zipf(**shape):
    part = next(generate.zipf_parts(generate.Shape(**shape)))
    return [part.tokens[start:end].tolist() for start, end in itertools.pairwise(part.offsets)]


@pytest.mark.parametrize("hash_bits", [1, 8])
@pytest.mark.parametrize("right_start", [-1, 3])
def test_agreement_matches_its_twin(hash_bits, right_start):
    values, sizes = np.random.default_rng(0).integers(0, 2, (8, 128), np.uint16), np.arange(8) + 5
    sketches = np.packbits(values, axis=1).view(np.uint64) if hash_bits == 1 else values
    agreement = Agreement(8, right_start, lambda rows: (pack(sketches[rows], 8), sizes[rows]), 0)
    pairs = [
        (a, b) for a, b in itertools.combinations(range(8), 2) if right_start < 0 or a < right_start <= b
    ]
    matches = [(values[a] == values[b]).sum() for a, b in pairs]
    assert agreement.pairs.tolist() == np.bincount(matches, minlength=129).tolist()
    assert agreement.tokens.tolist() == np.bincount(matches, [sizes[b] for _, b in pairs], 129).tolist()


def test_the_plan_follows_the_data():
    rare = make_join(zipf(records=250_000, length=6, vocabulary=100_000, skew=0), "0.6")
    assert (rare.plan.method.name, rare.plan.method.strategy) == ("allpairs", "prefix index")
    dense = zipf(records=40_000, length=100, spread=0.05, vocabulary=3000, skew=0)
    assert make_join(dense, "0.7", recall=1).plan.method.strategy == "bit-matrix scan"
    assert make_join(dense, "0.7", "cosine").plan.method.name == "lsh"


@pytest.mark.parametrize("method", ["auto", "allpairs", "lsh"])
def test_shared_boilerplate_costs_no_more_than_linear_work(method):
    """The other half of each record is shared with a few others, so that it cannot be set aside."""
    tokens = np.random.default_rng(0).integers(100, 200_000, (100_000, 10))
    job = make_join([[*range(10), *row] for row in tokens.tolist()], "0.8", method=method)
    assert rows_of(job) == []
    assert job.report()["candidates"] < 500 * len(tokens)  # of 50,000 pairs for each record


def test_containment_of_records_a_thousand_times_smaller():
    rng = np.random.default_rng(1)
    large = [rng.choice(10**6, 10_000, replace=False).tolist() for _ in range(30)]
    small = [large[number % 30][number : number + 10] for number in range(5000)]
    job = make_join(small, "0.9", "containment", right=large)
    assert rows_of(job, sort=True) == [(number, number % 30, 1.0) for number in range(5000)]
    assert job.report()["verified"] < 3 * len(small)


@pytest.mark.parametrize("most_records", [10**6, 2000])
def test_the_forecast_is_exact_or_within_its_error(monkeypatch, most_records):
    monkeypatch.setattr(forecast, "_MAX_RECORDS", most_records)
    rows = zipf(records=8000, length=15, planted=0.5, duplicates=0.1)
    prepared = make_join(rows, "0.65").prepared
    forecasts = forecast.forecast_pairs(prepared.dataset, prepared.groups, prepared.measure, 0, Context(1))
    assert [item.threshold for item in forecasts][:3] == [Fraction(1, 2), Fraction(3, 5), Fraction(13, 20)]
    for item in forecasts:
        assert (
            abs(item.pairs - len(rows_of(make_join(rows, item.threshold, recall=1))))
            <= 2 * item.error
            < item.pairs
        )
