"""Picking the method that should be fastest. It decides from counts, never from a clock."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from lshjoin.candidates.base import Method
from lshjoin.candidates.cosine_index import CosineIndex
from lshjoin.candidates.first_token import FirstToken
from lshjoin.candidates.set_scan import SetScan
from lshjoin.candidates.tile_scan import TileScan
from lshjoin.errors import OptionError
from lshjoin.measures.base import Measure
from lshjoin.measures.distances import Distance
from lshjoin.measures.overlap import SetMeasure
from lshjoin.measures.sets import BraunBlanquet
from lshjoin.options import Strategy
from lshjoin.planning.bands import lsh_entrant
from lshjoin.planning.contest import Entrant, Standings
from lshjoin.planning.costs import Estimate
from lshjoin.planning.exact import ExactProblem, cosine_entrants, set_entrants
from lshjoin.planning.hashing import TEST_SHARE, HashingProblem
from lshjoin.planning.rows import count_pairs, row_entrants, whole_scan_seconds
from lshjoin.planning.trees import chosen_path_entrant, cpsjoin_entrant
from lshjoin.records.points import Arranged, Points

# Each approximate method, with the test of whether it can serve a measure.
APPROXIMATE: dict[str, tuple[Callable[[HashingProblem, Standings], Entrant], Callable[[Measure], bool]]] = {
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


def plan_join(layout: Arranged, measure: Measure, strategy: Strategy, thorough: bool = False) -> Plan:
    """The plan for `layout`. `thorough` estimates every variant of every method, for fitting the costs."""
    names, standings = allowed_methods(measure, strategy), Standings(thorough)
    if isinstance(layout, Points) and not (names := [name for name in names if name != "chosen-path"]):
        raise OptionError("--method chosen-path cannot serve packed bits; use allpairs, lsh or cpsjoin")
    if "allpairs" in names:
        entrants, for_small_jobs = _exact_methods(layout, measure)
        if _is_small(layout, measure):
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


def plan_prefix_index(layout: Arranged, measure: Measure, seed: int) -> Method:
    """The best exact method among those that filter by prefixes through an index, where there are such."""
    if isinstance(layout, Points) or isinstance(measure, Distance):
        return plan_join(layout, measure, Strategy(recall=1, seed=seed)).method
    entrants, standings = _exact_methods(layout, measure)[0], Standings()
    standings.admit(entrants(ExactProblem.of_layout(layout, measure, seed), standings)[:1])
    return min(standings.estimates, key=lambda estimate: (not estimate.complete, estimate.seconds)).method


def _exact_methods(
    layout: Arranged, measure: Measure
) -> tuple[Callable[[Any, Standings], list[Entrant]], Method]:
    """Their entrants, any prefix index first, and the method for an input that is too small to be worth a trial."""
    if isinstance(layout, Points):
        return row_entrants, TileScan.whole(layout)
    if isinstance(measure, Distance):
        return row_entrants, FirstToken()
    return (
        (set_entrants, SetScan()) if isinstance(measure, SetMeasure) else (cosine_entrants, CosineIndex(0.9))
    )


def _is_small(layout: Arranged, measure: Measure) -> bool:
    if isinstance(layout, Points):
        return count_pairs(layout) == 0 or whole_scan_seconds(layout, measure) <= _SMALL_SCAN_SECONDS
    return layout.records * int(layout.sizes.sum()) <= _SMALL_JOB


def _with_test(
    method: Method, layout: Arranged, measure: Measure, strategy: Strategy, estimates: tuple[Estimate, ...]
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
