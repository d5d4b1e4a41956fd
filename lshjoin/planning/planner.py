"""Picking the method that should be fastest. It decides from counts, never from a clock."""

from dataclasses import dataclass

from lshjoin.data.dataset import Dataset
from lshjoin.data.model import RECORD_KINDS, Kind
from lshjoin.errors import OptionError
from lshjoin.measures.abilities import HashedMeasure, as_hashed
from lshjoin.measures.base import Measure
from lshjoin.methods.base import AnyMethod, Memory
from lshjoin.methods.costs import Estimate
from lshjoin.methods.exact import ExactProblem
from lshjoin.methods.learned import LearnedMethod
from lshjoin.methods.plan_selector import PlanSelector
from lshjoin.methods.registry import Role, listings, methods_for
from lshjoin.options.table import Strategy


@dataclass(frozen=True)
class Plan:
    """The method that was chosen for a search."""

    method: AnyMethod
    guaranteed_recall: float
    estimates: tuple[Estimate, ...] = ()  # of the methods that were tried
    certified_recall: float | None = None  # A method that learns from the data has this, and no guarantee.
    memory: Memory | None = None  # Where the measure is known, this may be less than the method's own bound.

    @property
    def seconds(self) -> float:
        """The least estimate, or 0 for a job that was too small to be estimated."""
        return min((estimate.seconds for estimate in self.estimates if estimate.complete), default=0.0)


def allowed_methods(kind: Kind, measure: Measure, strategy: Strategy) -> list[str]:
    """The names of the methods that can search this kind under `measure`, and that `strategy` permits."""
    learned: list[Role] = ["learned"] if strategy.is_average else []
    able = _names(kind, measure, "exact", "approximate", *learned)
    if not (forced := strategy.forced_method):
        return _names(kind, measure, "exact") if strategy.recall == 1 else able
    if forced not in able:
        of_any_kind = {name for k in RECORD_KINDS for name in _names(k, measure, "approximate", "learned")}
        subject = RECORD_KINDS[kind][0] if forced in of_any_kind else measure.name
        raise OptionError(f"--method {forced} cannot serve {subject}; use {' or '.join(able)}")
    return [forced]


def _names(kind: Kind, measure: Measure, *roles: Role) -> list[str]:
    return list(dict.fromkeys(method.name for method in listings(kind, measure, *roles)))


def plan_join(dataset: Dataset, measure: Measure, strategy: Strategy, thorough: bool = False) -> Plan:
    """The plan for `dataset`. `thorough` estimates every variant of every method, for fitting the costs."""
    allowed_methods(dataset.kind, measure, strategy)  # This checks `--method` as the user gave it.
    strategy = strategy.for_each_pair()
    names, selector = allowed_methods(dataset.kind, measure, strategy), PlanSelector(thorough)
    exact = [method for method in listings(dataset.kind, measure, "exact") if method.name in names]
    for method in exact:
        if untried := method.load().for_small_job(dataset, measure):
            return _with_test(untried, dataset, measure, strategy, ())
    exact_problem = ExactProblem(dataset, measure, strategy.seed)
    selector.admit(method.load().estimate(exact_problem, selector) for method in exact)
    approximate = [
        method
        for method in listings(dataset.kind, measure, "approximate")
        if method.name in names and (method.can_win or strategy.forced_method)
    ]
    if approximate:
        from lshjoin.methods.hashing.problem import HashingProblem

        problem = HashingProblem.of_dataset(dataset, as_hashed(measure), strategy)
        selector.admit(method.load().estimate(problem, selector) for method in approximate)
    if (best := selector.winner()) is None:
        raise OptionError(
            f"{names[0]} cannot reach a recall of {strategy.recall:.12g} at this threshold; "
            "use --method auto, or lower --recall"
        )
    return _with_test(best.method, dataset, measure, strategy, tuple(selector.estimates))


def plan_candidates(dataset: Dataset, measure: Measure, strategy: Strategy) -> Plan:
    """The plan for the `candidates` stage. An exact search uses a method with a prefix filter, if there is one."""
    by_prefix = [method for method in methods_for(dataset.kind, measure, "exact") if method.filters_by_prefix]
    if not (by_prefix and allowed_methods(dataset.kind, measure, strategy) == [by_prefix[0].name]):
        return plan_join(dataset, measure, strategy)
    problem, selector = ExactProblem(dataset, measure, strategy.seed), PlanSelector()
    selector.admit(method.estimate(problem, selector) for method in by_prefix)
    best = min(selector.estimates, key=lambda estimate: (not estimate.complete, estimate.seconds))
    return Plan(best.method, 1.0)


def plan_top_k(dataset: Dataset, measure: Measure, wanted: int) -> Plan | None:
    """The plan for finding `wanted` partners of each record exactly and in one pass, or None if no method can."""
    variants = (method.for_top_k(dataset) for method in methods_for(dataset.kind, measure, "top-k"))
    estimates = tuple(method.estimate_top_k(dataset, measure, wanted) for method in variants if method)
    if not estimates:
        return None
    return Plan(min(estimates, key=lambda estimate: estimate.seconds).method, 1.0, estimates)


def learned_method(
    dataset: Dataset, measure: Measure, strategy: Strategy
) -> type[LearnedMethod[Dataset, Measure]] | None:
    """The method that learns from the data, or None if `strategy` permits none or none can serve the search."""
    names = allowed_methods(dataset.kind, measure, strategy)
    learned = listings(dataset.kind, measure, "learned") if strategy.test in (None, "none") else []
    return next((method.load() for method in learned if method.name in names), None)


def _with_test(
    method: AnyMethod, dataset: Dataset, measure: Measure, strategy: Strategy, estimates: tuple[Estimate, ...]
) -> Plan:
    """The plan for `method` and for a test that was asked for by name, unless the method has it built in."""
    test = strategy.test
    if test and test != "none" and (method.is_exact or test != "calibrated"):
        from lshjoin.methods.hashing.problem import TEST_SHARE
        from lshjoin.methods.hashing.tested import Tested

        if not isinstance(measure, HashedMeasure):
            raise OptionError(f"{measure.name} has no hashes for --test {test} to compare; leave it out")
        budget = (1 - strategy.recall) * (1 if method.is_exact else TEST_SHARE)
        method = Tested.within(budget, method, test, strategy.seed, dataset, measure)
    memory = method.memory_under(dataset, measure)
    return Plan(method, method.guaranteed_recall(measure), estimates, memory=memory)
