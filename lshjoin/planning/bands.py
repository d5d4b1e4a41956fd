"""Choosing the pool, the rows and the bands of LSH, and estimating what they cost."""

from collections.abc import Iterator

import numpy as np

from lshjoin.methods.costs import Counts, Estimate, seconds_for, spill
from lshjoin.methods.hashing.banding import Banding, draw_agreement, fewest_bands
from lshjoin.methods.hashing.lsh import Lsh
from lshjoin.methods.problem import TRIAL_SECONDS, HashingProblem
from lshjoin.methods.selection import PlanCandidate, PlanSelector
from lshjoin.options.choices import MAX_HASHES
from lshjoin.sketches.base import round_up_hashes

_MODEL = "bands"
_MAX_ROWS = 64
_USUAL_BANDS = 8  # a floor for the planner: fewer serve only thresholds so high that exact methods win


def lsh_entrant(problem: HashingProblem, selector: PlanSelector) -> PlanCandidate:
    strategy = problem.strategy

    def trial() -> Iterator[Estimate]:
        if strategy.bands and strategy.rows:
            yield _estimate(problem, _fixed(problem, strategy.bands, strategy.rows))
            return
        pools = () if strategy.hashing == "independent" else problem.pools
        # Independent hashes come last: they cost the most, but reach any recall.
        for pool in pools if strategy.hashing == "pooled" else (*pools, None):
            estimates = sorted(_by_rows(problem, pool, selector), key=lambda estimate: estimate.seconds)
            yield from estimates[: 3 if selector.thorough else 1]

    return PlanCandidate(
        _floor(problem, _lsh(problem, Banding(_USUAL_BANDS, 1, problem.pools[0]))), trial, TRIAL_SECONDS
    )


def _lsh(problem: HashingProblem, banding: Banding, hash_bits: int | None = None) -> Lsh:
    hashes = max(round_up_hashes(banding.hashes), problem.pools[0])
    return Lsh(hashes, problem.alpha, problem.strategy.seed, banding, hash_bits or problem.hash_bits)


def _fixed(problem: HashingProblem, bands: int, rows: int) -> Lsh:
    """The user's own bands, on whole hashes, so that the textbook formula gives their recall."""
    assert problem.measure.family is not None
    pool = max(problem.pools[-1], round_up_hashes(rows)) if problem.strategy.hashing == "pooled" else None
    return _lsh(problem, Banding(bands, rows, pool), problem.measure.family.hash_bits)


def _by_rows(problem: HashingProblem, pool: int | None, selector: PlanSelector) -> Iterator[Estimate]:
    """Rows trade bands, whose cost needs no sample, against collisions: stop once the bands alone lose."""
    probability = problem.measure.match_probability(problem.hash_bits)
    best, rows = selector.seconds_to_beat, 1
    while rows <= _MAX_ROWS:
        banding = fewest_bands(probability, rows, pool, problem.miss_budget, problem.most_bands)
        if banding is None or banding.hashes > (problem.most_hashes or MAX_HASHES):
            return
        if _floor(problem, _lsh(problem, banding)) >= best:
            return
        yield (estimate := _estimate(problem, _lsh(problem, banding)))
        best = min(best, estimate.seconds)
        rows += 1 + rows // 10


def _floor(problem: HashingProblem, method: Lsh) -> float:
    return seconds_for(_MODEL, _banding_counts(problem, method))


def _band_words(method: Lsh) -> int:
    return min(method.banding.rows, method.hashes * method.hash_bits // 64)


def _banding_counts(problem: HashingProblem, method: Lsh) -> Counts:
    keys = problem.records * method.banding.bands
    far_keys = keys * spill(problem.records * method.hashes * method.hash_bits / 8)
    return problem.hashing_counts(method.hashes) | {
        "keys": keys,
        "far_keys": far_keys,
        "key_words": keys * _band_words(method),
    }


def _estimate(problem: HashingProblem, method: Lsh) -> Estimate:
    agreement, bands = problem.agreement, method.banding.bands
    in_band = draw_agreement(agreement.hashes, min(method.banding.rows, agreement.hashes))
    met = 1 - (1 - in_band) ** bands
    counts = problem.meeting_counts(method, in_band * bands, met)
    # Each time that a pair meets, it looks through the earlier bands until one agrees.
    looks = bands - met / np.maximum(in_band, 1e-12) * (in_band > 1e-12)
    checks = problem.meeting_counts(method, looks * (in_band > 1e-12), met)["repeats"] * _band_words(method)
    members = min(2 * counts["steps"], problem.records * bands)
    return Estimate(
        method, _MODEL, _banding_counts(problem, method) | counts | {"checks": checks, "members": members}
    )
