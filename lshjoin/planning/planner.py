"""Picking the method that should be fastest. It decides from counts, never from a clock."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from lshjoin.candidates.base import Method
from lshjoin.candidates.cosine_index import CosineIndex
from lshjoin.candidates.set_scan import SetScan
from lshjoin.errors import OptionError
from lshjoin.measures.base import Measure
from lshjoin.measures.overlap import SetMeasure
from lshjoin.measures.sets import BraunBlanquet
from lshjoin.measures.weighted import WeightedMeasure
from lshjoin.options import Strategy
from lshjoin.planning.bands import lsh_entrant
from lshjoin.planning.contest import Entrant, Standings
from lshjoin.planning.costs import Estimate
from lshjoin.planning.exact import ExactProblem, cosine_entrants, set_entrants
from lshjoin.planning.hashing import TEST_SHARE, HashingProblem
from lshjoin.planning.trees import chosen_path_entrant, cpsjoin_entrant
from lshjoin.records.layout import Layout

# For each kind of measure: its exact methods, the prefix index first, and the one to use on inputs
# that are too small to be worth a trial.
_EXACT: list[tuple[type, Callable[[Any, Standings], list[Entrant]], Method]] = [
    (SetMeasure, set_entrants, SetScan()),
    (WeightedMeasure, cosine_entrants, CosineIndex(0.9)),
]
# Each approximate method, with the test of whether it can serve a measure.
APPROXIMATE: dict[str, tuple[Callable[[HashingProblem, Standings], Entrant], Callable[[Measure], bool]]] = {
    "lsh": (lsh_entrant, lambda measure: measure.family is not None),
    "cpsjoin": (cpsjoin_entrant, lambda measure: measure.family is not None and measure.family.hash_bits > 1),
    "chosen-path": (chosen_path_entrant, lambda measure: isinstance(measure, BraunBlanquet)),
}
_SMALL_JOB = 1 << 26  # records times tokens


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


def plan_join(layout: Layout, measure: Measure, strategy: Strategy, thorough: bool = False) -> Plan:
    """The plan for `layout`. `thorough` estimates every variant of every method, for fitting the costs."""
    names, standings = allowed_methods(measure, strategy), Standings(thorough)
    if "allpairs" in names:
        entrants, for_small_jobs = next(entry[1:] for entry in _EXACT if isinstance(measure, entry[0]))
        if layout.records * int(layout.sizes.sum()) <= _SMALL_JOB:
            return _with_test(for_small_jobs, layout, measure, strategy, ())
        standings.admit(entrants(ExactProblem.of_layout(layout, measure, strategy.seed), standings))
    if approximate := [APPROXIMATE[name][0] for name in names if name != "allpairs"]:
        problem = HashingProblem.of_layout(layout, measure, strategy)
        standings.admit(entrant(problem, standings) for entrant in approximate)
    if (best := standings.winner()) is None:
        raise OptionError(
            f"{names[0]} cannot reach a recall of {strategy.recall} at this threshold; "
            "use --method auto, or lower --recall"
        )
    return _with_test(best.method, layout, measure, strategy, tuple(standings.estimates))


def plan_prefix_index(layout: Layout, measure: Measure, seed: int) -> Method:
    """The best exact method among those that filter by prefixes through an index."""
    entrants, standings = next(entry[1] for entry in _EXACT if isinstance(measure, entry[0])), Standings()
    standings.admit(entrants(ExactProblem.of_layout(layout, measure, seed), standings)[:1])
    return min(standings.estimates, key=lambda estimate: (not estimate.complete, estimate.seconds)).method


def _with_test(
    method: Method, layout: Layout, measure: Measure, strategy: Strategy, estimates: tuple[Estimate, ...]
) -> Plan:
    """The plan for `method` and for a test that was asked for by name, unless the method has it built in."""
    is_exact, budget = method.name == "allpairs", 1 - strategy.recall
    if strategy.test not in (None, "none") and (is_exact or strategy.test != "calibrated"):
        if measure.family is None:
            raise OptionError(
                f"{measure.name} has no hashes for --test {strategy.test} to compare; leave it out"
            )
        from lshjoin.planning.tested import Tested

        method = Tested.within(
            budget * (1 if is_exact else TEST_SHARE),
            method,
            strategy.test or "",
            strategy.seed,
            layout,
            measure,
        )
    return Plan(method, method.guaranteed_recall(measure), estimates)
