"""Planning a search on sketches that exist already, and so have no more hashes to give."""

import dataclasses
from typing import Any

from lshjoin.errors import InputError, OptionError
from lshjoin.measures.base import Measure
from lshjoin.methods.agreement import SAMPLED_BYTES, Agreement
from lshjoin.methods.hashing.banding import fewest_bands
from lshjoin.methods.hashing.base import HashingMethod
from lshjoin.methods.hashing.cpsjoin import POSITIONS
from lshjoin.methods.problem import HashingProblem
from lshjoin.methods.selection import PlanSelector
from lshjoin.options.choices import MAX_HASHES, Strategy
from lshjoin.planning.planner import APPROXIMATE, allowed_methods
from lshjoin.runtime.jit import Array
from lshjoin.sketches.base import HASH_STEP, round_up_hashes
from lshjoin.sketches.packed import PackedSketches, pack

USUAL_POOLS = {16: 256, 1: 1024}  # by the bits of a hash; any further hashes are left for estimates


def plan_on_sketches(sketches: Any, measure: Measure, strategy: Strategy) -> HashingMethod:
    """`sketches` are `Sketches` in memory, or `SketchShards` on disk."""
    bits, name = sketches.hash_bits, "cpsjoin" if strategy.method == "cpsjoin" else "lsh"
    allowed_methods(measure, dataclasses.replace(strategy, method=name))

    def sample(records: Array) -> tuple[PackedSketches, Array]:
        # The last hashes, which the search uses least: a plan should not depend on those that carry it out.
        sizes, values = sketches.fetch(records)
        return pack(values[:, -(SAMPLED_BYTES // 8 if bits == 1 else SAMPLED_BYTES) :].copy(), 8), sizes

    def measure_agreement() -> Agreement:
        return Agreement(
            sketches.records,
            -1 if sketches.right_start is None else sketches.right_start,
            sample,
            strategy.seed,
        )

    for pool in sorted({min(USUAL_POOLS[bits], sketches.hashes), sketches.hashes}):
        problem = HashingProblem(
            measure,
            strategy,
            sketches.records,
            0,
            (pool,),
            bits,
            1 - strategy.recall,
            0.0,
            measure_agreement,
            pool,
        )
        selector = PlanSelector()
        selector.admit([APPROXIMATE[name][0](problem, selector)])
        best = selector.winner()
        if best and isinstance(best.method, HashingMethod) and best.method.hashes <= sketches.hashes:
            return best.method
    purpose = "these bands" if strategy.bands else f"a recall of {strategy.recall}"
    if not (needed := _hashes_needed(sketches.hashes, measure.match_probability(bits), strategy)):
        raise OptionError(
            f"no sketch gives this method {purpose} at this threshold; use --method allpairs on the input"
        )
    raise InputError(
        f"{sketches.name}: has {sketches.hashes} hashes, but {purpose} would take {needed}; "
        f"sketch with --hashes {needed}"
    )


def _hashes_needed(at_hand: int, probability: float, strategy: Strategy) -> int | None:
    if strategy.bands and strategy.rows:
        return round_up_hashes(strategy.rows * (1 if strategy.hashing == "pooled" else strategy.bands))
    if strategy.method == "cpsjoin":
        return POSITIONS if at_hand < POSITIONS else None
    independent = fewest_bands(probability, 1, None, 1 - strategy.recall)
    if independent and strategy.hashing != "pooled":  # a pool never needs fewer
        return round_up_hashes(independent.hashes) if independent.hashes <= MAX_HASHES else None
    pools = range(at_hand + HASH_STEP, MAX_HASHES + 1, HASH_STEP)
    return next((pool for pool in pools if fewest_bands(probability, 1, pool, 1 - strategy.recall)), None)
