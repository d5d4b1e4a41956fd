"""Choosing the depth and the repetitions of CPSJoin and Chosen Path, and estimating what they cost."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from lshjoin.candidates.chosen_path import ChosenPath, path_miss
from lshjoin.candidates.cpsjoin import NODE_LIMIT, POSITIONS, CpsJoin, tree_miss
from lshjoin.candidates.hashing import ScreenedMethod
from lshjoin.candidates.trees import fewest_repetitions
from lshjoin.planning.contest import Entrant, Standings
from lshjoin.planning.costs import Estimate, seconds_for, spill
from lshjoin.planning.hashing import TRIAL_SECONDS, HashingProblem
from lshjoin.runtime.jit import Array

_MODEL = "trees"
_MOST_DEPTH = 12
_USUAL_ENTRIES = 40  # for each record, over all trees: a floor for the planner


def cpsjoin_entrant(problem: HashingProblem, standings: Standings) -> Entrant:
    problem = problem.screened()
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

    return _entrant(problem, standings, [pool for pool in problem.pools if pool >= POSITIONS], estimate)


def chosen_path_entrant(problem: HashingProblem, standings: Standings) -> Entrant:
    problem = problem.screened()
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

    return _entrant(problem, standings, list(problem.pools), estimate)


def _repetitions(problem: HashingProblem, miss_after: Callable[[int], float]) -> int | None:
    return problem.strategy.repetitions or fewest_repetitions(miss_after, problem.miss_budget)


def _entrant(
    problem: HashingProblem,
    standings: Standings,
    pools: list[int],
    estimate: Callable[[int, int], Estimate | None],
) -> Entrant:
    def floor(hashes: int) -> float:
        return seconds_for(
            _MODEL, problem.hashing_counts(hashes) | {"entries": problem.records * _USUAL_ENTRIES}
        )

    def trial() -> Iterator[Estimate]:
        for hashes in pools:
            if floor(hashes) >= standings.seconds_to_beat:
                return
            best = None
            for depth in range(1, _MOST_DEPTH + 1):
                deeper = estimate(hashes, depth)
                if deeper is None or (best and deeper.seconds >= best.seconds):
                    break
                best = deeper
            if best:
                yield best

    return Entrant(floor(pools[0]) if pools else 0.0, trial, TRIAL_SECONDS)


def _estimate(
    problem: HashingProblem,
    method: ScreenedMethod,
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
