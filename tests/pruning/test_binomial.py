import math
from fractions import Fraction

import numpy as np
import pytest

from lshjoin.pruning.binomial import add_batch, binomial_pmf


@pytest.mark.parametrize("trials", [0, 1, 32, 100])
@pytest.mark.parametrize("p", [0.0, 1e-12, 0.3, 0.5, 1 - 1e-12, 1.0])
def test_pmf_agrees_with_exact_fractions(trials, p):
    q = Fraction(p)
    exact = [float(math.comb(trials, m) * q**m * (1 - q) ** (trials - m)) for m in range(trials + 1)]
    np.testing.assert_allclose(binomial_pmf(trials, p), exact, rtol=1e-12, atol=1e-300)


def test_pmf_holds_for_thousands_of_trials():
    pmf = binomial_pmf(8000, 0.75)
    for matches in (5500, 6000, 6400):
        exact = math.comb(8000, matches) * 3**matches / 4**8000
        assert pmf[matches] == pytest.approx(exact, rel=1e-11, abs=0)


def test_batches_add_up():
    np.testing.assert_allclose(add_batch(binomial_pmf(40, 0.7), 24, 0.7), binomial_pmf(64, 0.7), rtol=1e-12)


@pytest.mark.parametrize(("trials", "p"), [(-1, 0.5), (4, -0.1), (4, 1.1), (4, math.nan)])
def test_impossible_parameters_are_refused(trials, p):
    with pytest.raises(ValueError, match="no binomial distribution"):
        binomial_pmf(trials, p)
