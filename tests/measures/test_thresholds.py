"""`>=` means `>=`, by every method."""

from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lshjoin.measures.overlap import _round_up
from tests.joining import make_join, rows_of

by_method = pytest.mark.parametrize(
    "strategy", [{"recall": 1}, {"method": "lsh", "recall": 0.999999}], ids=["exact", "lsh"]
)


@by_method
@pytest.mark.parametrize(
    ("small", "large", "threshold"), [(9, 10, "0.9"), (4, 5, "0.8"), (14, 25, "0.56"), (28, 35, 0.8)]
)
def test_a_pair_on_the_threshold_is_reported(small, large, threshold, strategy):
    rows = [range(small), range(large)]
    assert rows_of(make_join(rows, threshold, **strategy)) == [(0, 1, float(threshold))]
    assert rows_of(make_join(rows, f"{threshold}{'0' * 30}1", **strategy)) == []


@by_method
@pytest.mark.parametrize("scale", [1, 3, 1e200, 1e-200])
def test_parallel_vectors_score_one(scale, strategy):
    vector = {token: 0.1 * token + 0.37 for token in range(50)}
    scaled = {token: weight * scale for token, weight in vector.items()}
    assert rows_of(make_join([vector, {0: 1.0}], "1", "cosine", [scaled], **strategy)) == [(0, 0, 1.0)]


@by_method
def test_cosine_on_the_threshold(strategy):
    assert rows_of(make_join([{0: 1.0}, dict.fromkeys(range(4), 0.5)], "0.5", "cosine", **strategy)) == [
        (0, 1, 0.5)
    ]


@by_method
def test_opposite_vectors_are_not_similar(strategy):
    rows = [{0: 1.0, 1: -2.0}, {0: -1.0, 1: 2.0}, {0: 2.0, 1: -4.0}]
    assert rows_of(make_join(rows, "0.1", "cosine", **strategy)) == [(0, 2, 1.0)]


@given(st.fractions(Fraction(1, 10**6), 1), st.integers(2, 60))
def test_rounding_the_threshold_up_skips_no_fraction(threshold, limit):
    fractions = (Fraction(above, below) for below in range(1, limit + 1) for above in range(1, below + 1))
    assert _round_up(threshold, limit) == min(fraction for fraction in fractions if fraction >= threshold)
