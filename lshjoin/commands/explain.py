"""`join --explain`: the route and the plan of a join, and a forecast of its pairs, without running it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

from lshjoin.commands.finding import with_promise, with_records
from lshjoin.engine.all_pairs import plan_all_pairs
from lshjoin.engine.partition import Goal
from lshjoin.engine.routes import Route, choose_route, divisible, follow_route
from lshjoin.engine.searcher import Searcher
from lshjoin.engine.top_k import TopK
from lshjoin.execution.executor import PairStream
from lshjoin.io.files import Source
from lshjoin.measures.base import Measure
from lshjoin.options.spec import JobSpec
from lshjoin.planning.forecast import Forecast, forecast_pairs
from lshjoin.planning.planner import Plan
from lshjoin.runtime.context import Context, Report
from lshjoin.stores.base import InputStore, Partition
from lshjoin.stores.prepared import PreparedRecords

_BY_PARTITIONS = {"method": "auto", "strategy": "planned for each two partitions", "parameters": {}}


class Explanation(NamedTuple):
    """What `join --explain` shows. Records that do not fit in memory together have no plan and no forecasts."""

    report: Report
    measure: Measure
    route: Route
    plan: Plan | None = None
    forecasts: Sequence[Forecast] = ()


def explain_join(
    left: Sequence[Source], right: Sequence[Source], spec: JobSpec, context: Context
) -> Explanation:
    """Read the sides and plan their join. Any tasks run in this process, and leave `--work-dir` alone."""
    spec.bound(required=True)

    def job(store: InputStore, goal: Goal) -> Explanation:
        routes, plans = list[Route](), list[tuple[Plan, Sequence[Forecast]]]()

        def plan_on(route: Route) -> PairStream:
            """Stand in for the search: note the route and any plan, and find no pairs."""
            routes.append(route)
            if route.name not in ("memory", "whole"):
                facts = route.bands.describe() if route.bands else _BY_PARTITIONS
                return PairStream((), (facts | {"guaranteed_recall": divisible(spec).recall}).copy)
            searcher = Searcher(context)
            plans.append(_plan(cast(Partition, store.whole()).load(context), spec, searcher))
            return PairStream((), searcher.report)

        found = with_promise(follow_route(store, goal, plan_on), spec, context)
        # The records are held here even if the join itself would stream them, or would write them to shards.
        route = choose_route(replace(store.input, spec=spec), goal, context)
        if route.name != "streamed" and store.place != "memory":
            route = routes[-1]
        report = store.stats.report() | {"pairs": 0} | found.report() | {"route": route.name}
        report |= {"top_k": spec.top_k} if spec.top_k else {}
        return Explanation(report, store.stats.measure, route, *(plans[0] if plans else ()))

    here, goal = spec.replace(work_dir=None, scheduler=None), Goal(spec, spec.top_k)
    with with_records("join", [left, right, []], here, goal, context, job, may_stream=False) as explanation:
        return explanation


def _plan(prepared: PreparedRecords, spec: JobSpec, searcher: Searcher) -> tuple[Plan, Sequence[Forecast]]:
    dataset, measure, groups, context = prepared.dataset, prepared.measure, prepared.groups, searcher.context
    if spec.top_k:
        first = TopK(dataset, measure, groups, spec.top_k, spec, context).plan_round()
        searcher.adopt(first.dataset, plan := first.plan)
    else:
        plan = plan_all_pairs(dataset, measure, groups, spec, searcher)[1]
    if not spec.has_bound:
        return plan, ()
    with context.phase("plan"):
        return plan, forecast_pairs(dataset, groups, measure, spec.seed, context)
