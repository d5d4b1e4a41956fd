"""Picking the method that should be fastest. It decides from counts, never from a clock."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from lshjoin.data.dense_vectors import Dataset, DenseVectors
from lshjoin.errors import OptionError
from lshjoin.measures.base import Measure
from lshjoin.measures.distances import Distance
from lshjoin.measures.overlap import SetMeasure
from lshjoin.measures.sets import BraunBlanquet
from lshjoin.methods.base import Method
from lshjoin.methods.costs import Estimate
from lshjoin.methods.problem import TEST_SHARE, HashingProblem
from lshjoin.methods.selection import PlanCandidate, PlanSelector
from lshjoin.methods.tokens.cosine_index import CosineIndex
from lshjoin.methods.tokens.positional_index import PositionalPrefixIndex
from lshjoin.methods.tokens.set_scan import SetScan
from lshjoin.methods.trials import ExactProblem, cosine_entrants, set_entrants
from lshjoin.methods.vectors.tile_scan import TileScan
from lshjoin.options.choices import Strategy
from lshjoin.planning.bands import lsh_entrant
from lshjoin.planning.rows import count_pairs, row_entrants, whole_scan_seconds
from lshjoin.planning.trees import chosen_path_entrant, cpsjoin_entrant

# Each approximate method, with the test of whether it can serve a measure.
APPROXIMATE: dict[
    str, tuple[Callable[[HashingProblem, PlanSelector], PlanCandidate], Callable[[Measure], bool]]
] = {
    "lsh": (lsh_entrant, lambda measure: measure.family is not None),
    "cpsjoin": (cpsjoin_entrant, lambda measure: measure.family is not None and measure.family.hash_bits > 1),
    "chosen-path": (chosen_path_entrant, lambda measure: isinstance(measure, BraunBlanquet)),
}
_SMALL_JOB = 1 << 26  # records times tokens
_SMALL_SCAN_SECONDS = 0.05


@dataclass(frozen=True)
class Plan:
    method: Method
    guaranteed_recall: float
    estimates: tuple[Estimate, ...]  # of the methods that were tried


def allowed_methods(measure: Measure, strategy: Strategy) -> list[str]:
    """The names of the methods that can serve `measure` and that `strategy` permits."""
    able = ["allpairs", *(name for name, (_, serves) in APPROXIMATE.items() if serves(measure))]
    forced = strategy.forced_method
    if forced and forced not in able:
        raise OptionError(f"--method {forced} cannot serve {measure.name}; use {' or '.join(able)}")
    return [forced] if forced else ["allpairs"] if strategy.recall == 1 else able


def plan_join(dataset: Dataset, measure: Measure, strategy: Strategy, thorough: bool = False) -> Plan:
    """The plan for `dataset`. `thorough` estimates every variant of every method, for fitting the costs."""
    names, selector = allowed_methods(measure, strategy), PlanSelector(thorough)
    if isinstance(dataset, DenseVectors) and not (names := [name for name in names if name != "chosen-path"]):
        raise OptionError("--method chosen-path cannot serve packed bits; use allpairs, lsh or cpsjoin")
    if "allpairs" in names:
        entrants, for_small_jobs = _exact_methods(dataset, measure)
        if _is_small(dataset, measure):
            return _with_test(for_small_jobs, dataset, measure, strategy, ())
        selector.admit(entrants(ExactProblem.of_dataset(dataset, measure, strategy.seed), selector))
    if approximate := [APPROXIMATE[name][0] for name in names if name != "allpairs"]:
        problem = HashingProblem.of_dataset(dataset, measure, strategy)
        selector.admit(entrant(problem, selector) for entrant in approximate)
    if (best := selector.winner()) is None:
        raise OptionError(
            f"{names[0]} cannot reach a recall of {strategy.recall} at this threshold; "
            "use --method auto, or lower --recall"
        )
    return _with_test(best.method, dataset, measure, strategy, tuple(selector.estimates))


def plan_prefix_index(dataset: Dataset, measure: Measure, seed: int) -> Method:
    """The best exact method among those that filter by prefixes through an index, where there are such."""
    if isinstance(dataset, DenseVectors) or isinstance(measure, Distance):
        return plan_join(dataset, measure, Strategy(recall=1, seed=seed)).method
    entrants, selector = _exact_methods(dataset, measure)[0], PlanSelector()
    selector.admit(entrants(ExactProblem.of_dataset(dataset, measure, seed), selector)[:1])
    return min(selector.estimates, key=lambda estimate: (not estimate.complete, estimate.seconds)).method


def _exact_methods(
    dataset: Dataset, measure: Measure
) -> tuple[Callable[[Any, PlanSelector], list[PlanCandidate]], Method]:
    """Their entrants, any prefix index first, and the method for an input that is too small to be worth a trial."""
    if isinstance(dataset, DenseVectors):
        return row_entrants, TileScan.whole(dataset)
    if isinstance(measure, Distance):
        return row_entrants, PositionalPrefixIndex()
    return (
        (set_entrants, SetScan()) if isinstance(measure, SetMeasure) else (cosine_entrants, CosineIndex(0.9))
    )


def _is_small(dataset: Dataset, measure: Measure) -> bool:
    if isinstance(dataset, DenseVectors):
        return count_pairs(dataset) == 0 or whole_scan_seconds(dataset, measure) <= _SMALL_SCAN_SECONDS
    return dataset.records * int(dataset.sizes.sum()) <= _SMALL_JOB


def _with_test(
    method: Method, dataset: Dataset, measure: Measure, strategy: Strategy, estimates: tuple[Estimate, ...]
) -> Plan:
    """The plan for `method` and for a test that was asked for by name, unless the method has it built in."""
    is_exact, budget = method.name == "allpairs", 1 - strategy.recall
    if strategy.test not in (None, "none") and (is_exact or strategy.test != "calibrated"):
        if measure.family is None:
            raise OptionError(
                f"{measure.name} has no hashes for --test {strategy.test} to compare; leave it out"
            )
        from lshjoin.methods.hashing.tested import Tested

        method = Tested.within(
            budget * (1 if is_exact else TEST_SHARE),
            method,
            strategy.test or "",
            strategy.seed,
            dataset,
            measure,
        )
    return Plan(method, method.guaranteed_recall(measure), estimates)
