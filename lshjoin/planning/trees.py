"""Choosing the depth and the repetitions of CPSJoin and Chosen Path, and estimating what they cost."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from lshjoin.methods.costs import Estimate, seconds_for, spill
from lshjoin.methods.hashing.base import FilteredMethod
from lshjoin.methods.hashing.chosen_path import ChosenPath, path_miss
from lshjoin.methods.hashing.cpsjoin import NODE_LIMIT, POSITIONS, CpsJoin, tree_miss
from lshjoin.methods.hashing.trees import fewest_repetitions
from lshjoin.methods.problem import TRIAL_SECONDS, HashingProblem
from lshjoin.methods.selection import PlanCandidate, PlanSelector
from lshjoin.runtime.jit import Array

_MODEL = "trees"
_MAX_DEPTH = 12
_USUAL_ENTRIES = 40  # for each record, over all trees: a floor for the planner


def cpsjoin_entrant(problem: HashingProblem, selector: PlanSelector) -> PlanCandidate:
    problem = problem.filtered()
    threshold = problem.measure.collision_law()

    def estimate(hashes: int, depth: int) -> Estimate | None:
        repetitions = _repetitions(problem, functools.partial(tree_miss, threshold, depth))
        if repetitions is None:
            return None
        shares, pairs = problem.agreement.shares, problem.agreement.pairs
        # Splitting stops early where the node around a typical record is small enough.
        levels = next(
            (
                level
                for level in range(depth)
                if 2 * (pairs * shares**level).sum() <= NODE_LIMIT * problem.records
            ),
            depth,
        )
        method = CpsJoin(hashes, problem.alpha, problem.strategy.seed, depth, repetitions)
        return _estimate(problem, method, repetitions, shares / threshold, 1 / threshold, levels, 0)

    return _entrant(problem, selector, [pool for pool in problem.pools if pool >= POSITIONS], estimate)


def chosen_path_entrant(problem: HashingProblem, selector: PlanSelector) -> PlanCandidate:
    problem = problem.filtered()
    threshold = float(problem.measure.threshold)

    def estimate(hashes: int, depth: int) -> Estimate | None:
        repetitions = _repetitions(problem, functools.partial(path_miss, depth))
        if repetitions is None:
            return None
        jaccard, length = problem.agreement.shares, problem.tokens / max(problem.records, 1)
        method = ChosenPath(hashes, problem.alpha, problem.strategy.seed, depth, repetitions)
        return _estimate(
            problem,
            method,
            repetitions,
            2 * jaccard / (1 + jaccard) / threshold,
            1 / threshold,
            depth,
            length,
        )

    return _entrant(problem, selector, list(problem.pools), estimate)


def _repetitions(problem: HashingProblem, miss_after: Callable[[int], float]) -> int | None:
    return problem.strategy.repetitions or fewest_repetitions(miss_after, problem.miss_budget)


def _entrant(
    problem: HashingProblem,
    selector: PlanSelector,
    pools: list[int],
    estimate: Callable[[int, int], Estimate | None],
) -> PlanCandidate:
    def floor(hashes: int) -> float:
        return seconds_for(
            _MODEL, problem.hashing_counts(hashes) | {"entries": problem.records * _USUAL_ENTRIES}
        )

    def trial() -> Iterator[Estimate]:
        for hashes in pools:
            if floor(hashes) >= selector.seconds_to_beat:
                return
            best = None
            for depth in range(1, _MAX_DEPTH + 1):
                deeper = estimate(hashes, depth)
                if deeper is None or (best and deeper.seconds >= best.seconds):
                    break
                best = deeper
            if best:
                yield best

    return PlanCandidate(floor(pools[0]) if pools else 0.0, trial, TRIAL_SECONDS)


def _estimate(
    problem: HashingProblem,
    method: FilteredMethod,
    repetitions: int,
    shared_children: Array,
    children: float,
    levels: int,
    tokens_per_entry: float,
) -> Estimate:
    """A record has `children` for each node it is in, and a pair `shared_children`, by its agreement."""
    by_level = [problem.records * repetitions * children**level for level in range(levels + 1)]
    meetings = repetitions * shared_children**levels
    counts = problem.meeting_counts(method, meetings, -np.expm1(-meetings)) | {
        "entries": sum(by_level),
        "far_entries": sum(by_level) * spill(2 * problem.records * method.hashes),
        "path_tokens": sum(by_level[:-1]) * tokens_per_entry,
    }
    return Estimate(method, _MODEL, problem.hashing_counts(method.hashes) | counts)
