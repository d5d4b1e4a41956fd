"""What every method must do, with every measure and kind of record that it supports."""

import dataclasses
import json
import math
from fractions import Fraction

import numpy as np
import pytest

from lshjoin.data.pairs import Pairs
from lshjoin.measures.registry import MEASURES
from lshjoin.methods.exact import ExactProblem, Floors
from lshjoin.methods.fields.field_index import FieldIndex
from lshjoin.methods.hashing.problem import HashingProblem
from lshjoin.methods.plan_selector import PlanSelector
from lshjoin.methods.registry import METHODS, methods_for
from lshjoin.options import choices
from lshjoin.options.table import Strategy
from lshjoin.runtime.context import Context
from tests.contracts.problems import PROBLEMS, problem, unordered

RECALL, SEEDS = 0.9, 12


def supported(role):
    return [
        pytest.param(method, name, kind, two_sided, id=f"{method.__name__}-{name}-{kind}-{1 + two_sided}")
        for name, kind in PROBLEMS
        for method in methods_for(kind, MEASURES[name](MEASURES[name].loosest), role)
        for two_sided in (False, True)
    ]


def estimates_of(method, planned):
    selector = PlanSelector(thorough=True)
    selector.admit([method.estimate(planned, selector)])
    assert selector.estimates
    for estimate in selector.estimates:
        assert 0 < estimate.seconds < math.inf
        assert json.loads(json.dumps(estimate.method.describe()))["method"] == method.name
    return selector.estimates


def proposed(method, dataset, measure):
    """The method's candidates, which must come once each, and the same in any order of its work items."""
    assert min(method.memory(dataset)) >= 0
    search = method.search(dataset, measure, Context(1))
    forwards, backwards = (
        [pair for item in items for batch in search.candidates(item) for pair in unordered(batch.pairs)]
        for items in (search.work_items, search.work_items[::-1])
    )
    assert len(forwards) == len(set(forwards)) and sorted(forwards) == sorted(backwards)
    if dataset.two_sided:
        assert all(left < dataset.right_start <= right for left, right in forwards)
    return set(forwards)


def test_the_options_name_the_methods_that_there_are():
    assert set(choices.METHODS) == {"auto", *(method.name for method in METHODS)}
    assert [method.name for method in METHODS] == [method.load().name for method in METHODS]


def test_every_method_is_tried_and_every_problem_has_an_exact_one():
    exact, approximate = ([case.values for case in supported(role)] for role in ("exact", "approximate"))
    # Fields are no measure of the registry. Their method has tests of its own, against brute force.
    listed = {method.load() for method in METHODS if {"exact", "approximate"} & set(method.roles)}
    assert {case[0] for case in exact + approximate} == listed - {FieldIndex}
    assert {case[1:3] for case in exact} == set(PROBLEMS)


@pytest.mark.parametrize(("method", "name", "kind", "two_sided"), supported("exact"))
def test_each_variant_of_an_exact_method_proposes_every_pair(method, name, kind, two_sided):
    dataset, measure, _, _, _ = case = problem(name, kind, two_sided)
    kept = np.flatnonzero(measure.can_pair(dataset))
    dataset, pairs = dataset.take(kept), set(unordered(np.nonzero(case.is_pair[np.ix_(kept, kept)])))
    for estimate in estimates_of(method, ExactProblem(dataset, measure, seed=0))[:4]:
        assert estimate.method.guaranteed_recall(measure) == 1
        assert pairs <= proposed(estimate.method, dataset, measure)


@pytest.mark.parametrize(("method", "name", "kind", "two_sided"), supported("approximate"))
def test_an_approximate_method_finds_the_share_that_it_guarantees(method, name, kind, two_sided):
    dataset, measure, _, _, is_pair = problem(name, kind, two_sided)
    estimates = estimates_of(method, HashingProblem.of_dataset(dataset, measure, Strategy(recall=RECALL)))
    assert min(estimate.method.guaranteed_recall(measure) for estimate in estimates) >= RECALL - 1e-12
    best, pairs = min(estimates, key=lambda plan: plan.seconds).method, set(unordered(np.nonzero(is_pair)))
    found = [proposed(dataclasses.replace(best, seed=seed), dataset, measure) for seed in range(SEEDS)]
    # Pairs share records, and so their luck, but those of the 40 families are independent.
    tolerance = 4.5 * math.sqrt(RECALL * (1 - RECALL) / (40 * SEEDS))
    assert np.mean([len(pairs & proposals) / len(pairs) for proposals in found]) > RECALL - tolerance


@pytest.mark.parametrize(
    ("method", "name", "kind", "two_sided"),
    [case for case in supported("top-k") if case.values[0].serves_both_ends or case.values[3]],
)
def test_a_one_pass_method_proposes_every_pair_that_reaches_a_floor(method, name, kind, two_sided):
    dataset, measure, _, scores, is_pair = problem(name, kind, two_sided)
    variant, floors = method.for_top_k(dataset), Floors.at_threshold(dataset, measure)
    assert 0 < variant.estimate_top_k(dataset, measure, 2).seconds < math.inf
    floors.scores[:] = np.maximum(np.sort(np.where(is_pair, scores, -np.inf))[:, -2] - 1e-6, floors.scores)
    if two_sided:
        floors.scores[dataset.right_start :] = np.inf
    search = variant.top_k(dataset, measure, floors, 2, Context(1)).main
    found = [
        pair
        for item in search.work_items
        for batch in search.candidates(item)
        for pair in unordered(batch.pairs)
    ]
    assert len(found) == len(set(found)) < dataset.possible_pairs / 2
    assert set(unordered(np.nonzero(is_pair & (scores >= floors.scores[:, None])))) <= set(found)


@pytest.mark.parametrize(("method", "name", "kind", "two_sided"), supported("learned"))
def test_a_learned_method_proposes_each_pair_from_the_effort_that_it_names(method, name, kind, two_sided):
    dataset, measure, _, scores, is_pair = problem(name, kind, two_sided)
    # So loose a threshold has pairs that lie in different clusters.
    measure = dataclasses.replace(measure, threshold=Fraction(np.quantile(scores, 0.9)))
    is_pair = np.triu(scores >= float(measure.threshold) + 1e-6, 1)
    if two_sided:
        is_pair[dataset.right_start :] = is_pair[:, : dataset.right_start] = False
    pairs, fitted = (
        Pairs(*np.array(np.nonzero(is_pair), np.uint32)),
        method.fit(dataset, measure, 0, Context(1)),
    )
    efforts, true = fitted.efforts_needed(pairs), np.array(unordered(pairs))
    assert len(np.unique(efforts)) > 10
    for effort in (0, np.quantile(efforts, 0.8), math.inf):
        found = proposed(fitted.with_effort(effort), dataset, measure)
        assert [tuple(pair) in found for pair in true.tolist()] == (efforts <= effort).tolist()
