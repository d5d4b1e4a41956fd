"""Planning a search on sketches that exist already, and so have no more hashes to give."""

from typing import cast

from lshjoin.errors import InputError, OptionError
from lshjoin.measures.abilities import HashedMeasure
from lshjoin.measures.base import Measure
from lshjoin.methods.hashing.agreement import SAMPLED_BYTES, Agreement
from lshjoin.methods.hashing.base import HashingMethod
from lshjoin.methods.hashing.problem import HashingProblem
from lshjoin.methods.plan_selector import PlanSelector
from lshjoin.methods.registry import METHODS
from lshjoin.options.table import Strategy
from lshjoin.planning.planner import allowed_methods
from lshjoin.runtime.jit import Array
from lshjoin.sketches.packed import PackedSketches, pack
from lshjoin.stores.sketch_store import SketchStore

USUAL_POOLS = {16: 256, 1: 1024}  # by the bits of a hash; any further hashes are left for estimates


def method_for_sketches(measure: type[Measure], strategy: Strategy) -> type[HashingMethod] | None:
    """The method that `strategy` asks for, or else the usual one; None if the search needs the records."""
    name = strategy.forced_method or ("lsh" if strategy.recall < 1 and measure.family else None)
    able = (method for method in METHODS if method.name == name and "sketches" in method.roles)
    return next((method.load() for method in able), None)


def plan_on_sketches(
    sketches: SketchStore, method: type[HashingMethod], measure: HashedMeasure, strategy: Strategy
) -> HashingMethod:
    """The quickest variant of `method` that reaches the recall with the hashes at hand."""
    bits, records, right_start = sketches.hash_bits, sketches.stats.records, sketches.stats.right_start
    allowed_methods("tokens", measure, strategy)  # This raises if `--method` cannot serve the measure.

    def sample(positions: Array) -> tuple[PackedSketches, Array]:
        # The last hashes, which the search uses least: a plan should not depend on those that carry it out.
        sizes, values = sketches.fetch(positions)
        return pack(values[:, -(SAMPLED_BYTES // 8 if bits == 1 else SAMPLED_BYTES) :].copy(), 8), sizes

    def measure_agreement() -> Agreement:
        return Agreement(records, -1 if right_start is None else right_start, sample, strategy.seed)

    for pool in sorted({min(USUAL_POOLS[bits], sketches.hashes), sketches.hashes}):
        problem = HashingProblem(
            measure,
            strategy,
            records,
            tokens=0,
            pools=(pool,),
            hash_bits=bits,
            miss_budget=1 - strategy.recall,
            alpha=0.0,
            measure_agreement=measure_agreement,
            most_hashes=pool,
        )
        selector = PlanSelector()
        selector.admit([method.estimate(problem, selector)])
        if (best := selector.winner()) and best.method.shared_hashes <= sketches.hashes:
            return cast(HashingMethod, best.method)
    purpose = "these bands" if strategy.bands else f"a recall of {strategy.recall}"
    if not (needed := method.hashes_needed(sketches.hashes, measure.match_probability(bits), strategy)):
        raise OptionError(
            f"no sketch gives this method {purpose} at this threshold; use --method allpairs on the input"
        )
    raise InputError(
        f"{sketches.name}: has {sketches.hashes} hashes, but {purpose} would take {needed}; "
        f"sketch with --hashes {needed}"
    )
