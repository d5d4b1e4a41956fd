"""Choosing the depth and the repetitions of random trees, and estimating what they cost."""

import bisect
from collections.abc import Callable, Iterator

import numpy as np

from lshjoin.methods.base import DatasetType
from lshjoin.methods.costs import Estimate, seconds_for, spill
from lshjoin.methods.hashing.base import FilteredMethod
from lshjoin.methods.hashing.problem import TRIAL_SECONDS, HashingProblem
from lshjoin.methods.plan_selector import PlanCandidate, PlanSelector
from lshjoin.options.choices import MAX_REPETITIONS
from lshjoin.runtime.jit import Array

_MODEL = "trees"
_MAX_DEPTH = 12
_USUAL_ENTRIES = 40  # for each record, over all trees: a floor for the planner


def _repetitions(problem: HashingProblem, miss: Callable[[int, int], float], depth: int) -> int | None:
    """The number of trees that the user fixed, or else the fewest within the miss budget. None if that is too many."""
    if problem.strategy.repetitions:
        return problem.strategy.repetitions
    if miss(depth, MAX_REPETITIONS) > problem.miss_budget:
        return None
    counts = range(1, MAX_REPETITIONS)
    return 1 + bisect.bisect_left(counts, True, key=lambda count: miss(depth, count) <= problem.miss_budget)


def tree_candidate(
    problem: HashingProblem,
    selector: PlanSelector,
    pools: list[int],
    miss: Callable[[int, int], float],
    estimate: Callable[[int, int, int], Estimate],
) -> PlanCandidate:
    """A tree method as a plan candidate. For each pool, its trial deepens the trees until they get no quicker.

    `miss(depth, repetitions)` is the chance of missing a pair. `estimate(hashes, depth, repetitions)` gives a variant.
    """

    def floor(hashes: int) -> float:
        counts = problem.hashing_counts(hashes) | {"entries": problem.records * _USUAL_ENTRIES}
        return seconds_for(_MODEL, counts)

    def trial() -> Iterator[Estimate]:
        for hashes in pools:
            if floor(hashes) >= selector.seconds_to_beat:
                return
            best = None
            for depth in range(1, _MAX_DEPTH + 1):
                repetitions = _repetitions(problem, miss, depth)
                deeper = None if repetitions is None else estimate(hashes, depth, repetitions)
                if deeper is None or (best and deeper.seconds >= best.seconds):
                    break
                best = deeper
            if best:
                yield best

    return PlanCandidate(floor(pools[0]) if pools else 0.0, trial, TRIAL_SECONDS)


def tree_estimate(
    problem: HashingProblem,
    method: FilteredMethod[DatasetType],
    repetitions: int,
    shared_children: Array,
    children: float,
    levels: int,
    tokens_per_entry: float,
) -> Estimate:
    """Estimate the work of growing `repetitions` trees of `levels` levels.

    From each node, a record goes on to `children` nodes on average, and a pair goes on together to
    `shared_children` nodes, which is given for each level of the problem's `agreement`.
    """
    by_level = [problem.records * repetitions * children**level for level in range(levels + 1)]
    meetings = repetitions * shared_children**levels
    counts = problem.meeting_counts(method.hashes, meetings, -np.expm1(-meetings)) | {
        "entries": sum(by_level),
        "far_entries": sum(by_level) * spill(2 * problem.records * method.hashes),
        "path_tokens": sum(by_level[:-1]) * tokens_per_entry,
    }
    return Estimate(method, _MODEL, problem.hashing_counts(method.hashes) | counts)
