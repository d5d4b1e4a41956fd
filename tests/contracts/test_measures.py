"""What every measure must do, on every kind of record that it declares."""

import math

import numpy as np
import pytest

from lshjoin.data.pairs import Pairs
from lshjoin.measures.registry import MEASURES
from lshjoin.options import choices
from lshjoin.runtime.context import Context
from lshjoin.sketches.packed import sketch_dataset
from tests.contracts.problems import FORMULAS, PROBLEMS, problem, unordered

every_problem = pytest.mark.parametrize(("name", "kind"), PROBLEMS)
both_shapes = pytest.mark.parametrize("two_sided", [False, True])


def test_the_options_name_the_measures_that_there_are():
    assert sorted(choices.MEASURES) == sorted(MEASURES) == sorted(FORMULAS)
    assert set(choices.DISTANCES) == {name for name, measure in MEASURES.items() if measure.is_distance}


@every_problem
def test_its_direction_and_best_score_are_as_declared(name, kind):
    _, measure, _, scores, _ = problem(name, kind, False)
    assert np.allclose(scores, scores.T) != measure.directed
    assert np.allclose(scores.diagonal(), measure.best_score) and scores.max() <= measure.best_score + 1e-12


@both_shapes
@every_problem
def test_the_verifier_keeps_the_pairs_of_the_formula_with_its_scores(name, kind, two_sided):
    dataset, measure, _, scores, is_pair = problem(name, kind, two_sided)
    one, other = np.triu_indices(dataset.records, 1)
    if two_sided:
        across = (one < dataset.right_start) & (other >= dataset.right_start)
        one, other = one[across], other[across]
    found = measure.verifier(dataset)(Pairs(one.astype(np.uint32), other.astype(np.uint32)))
    expected = is_pair if measure.directed else np.triu(is_pair)
    listed = list(zip(found.left, found.right, strict=True)) if measure.directed else unordered(found)
    assert sorted(listed) == list(zip(*np.nonzero(expected), strict=True))
    assert found.scores == pytest.approx(scores[found.left, found.right], rel=1e-6)


@both_shapes
@every_problem
def test_no_bound_rules_out_a_pair(name, kind, two_sided):
    dataset, measure, _, _, is_pair = problem(name, kind, two_sided)
    left, right = np.nonzero(is_pair)
    assert measure.can_pair(dataset)[np.concatenate((left, right))].all()
    if kind in ("tokens", "strings"):
        sizes = dataset.sizes[left], dataset.sizes[right]
        assert measure.sizes_allow(*sizes).all()
        assert (np.minimum(*sizes) >= measure.min_size_ratio * np.maximum(*sizes) - 1e-9).all()
        assert (abs(sizes[0] - sizes[1]) <= measure.max_differing_tokens(sizes[0])).all()


@pytest.mark.parametrize(("name", "kind"), [case for case in PROBLEMS if MEASURES[case[0]].family])
def test_the_hashes_of_every_pair_agree_as_often_as_the_law_says(name, kind):
    dataset, measure, _, _, is_pair = problem(name, kind, False)
    hashes, (left, right) = 4096, np.nonzero(is_pair)
    family = measure.hash_family(hashes, 0)
    bits = sketch_dataset(dataset, family, family.hash_bits, Context(1)).bits
    shares = 1 - np.bitwise_count(bits[left] ^ bits[right]).sum(axis=1) / hashes
    least = measure.match_probability(bits=1)
    tolerance = 5.5 * math.sqrt(least * (1 - least) / hashes)  # a chance of 2e-8 for each pair
    assert least - tolerance < shares.min()
    assert least > 0.5 + tolerance, "the law must tell a pair from two random records"
