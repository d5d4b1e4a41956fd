"""`join --explain`: the route and the plan of a join, and a forecast of its pairs, without running it."""

import contextlib
import secrets
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

from lshjoin.commands.finding import with_promise, with_records
from lshjoin.engine.all_pairs import plan_all_pairs
from lshjoin.engine.partition import Goal
from lshjoin.engine.routes import Route, follow_route
from lshjoin.engine.searcher import Searcher
from lshjoin.engine.top_k import TopK
from lshjoin.execution.executor import Executor, PairStream
from lshjoin.io.files import Source
from lshjoin.measures.base import Measure
from lshjoin.options.spec import JobSpec
from lshjoin.planning.forecast import Forecast, forecast_pairs
from lshjoin.planning.planner import Plan
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.memory import TooLargeError
from lshjoin.stores.base import InputStore, Partition
from lshjoin.stores.memory_store import MemoryStore
from lshjoin.stores.prepared import PreparedRecords

_BY_PARTITIONS: Report = {"method": None, "strategy": None, "parameters": {}, "guaranteed_recall": None}


class Explanation(NamedTuple):
    """What `join --explain` shows. Only records that are searched together have a `plan`."""

    report: Report
    measure: Measure
    route: Route
    plan: Plan | None
    forecasts: Sequence[Forecast]


def explain_join(
    left: Sequence[Source], right: Sequence[Source], spec: JobSpec, context: Context
) -> Explanation:
    """Read the sides as the join would, and plan it. Any tasks run in this process."""
    spec.bound(required=True)
    with contextlib.ExitStack() as stack:
        if spec.work_dir:
            # The tasks get a folder of their own, so that they leave an unfinished run alone.
            stack.callback((folder := spec.work_dir / f"lshjoin-explain-{secrets.token_hex(4)}").remove)
            spec = spec.replace(work_dir=folder, scheduler=None)
        goal = Goal(spec, spec.top_k)
        return stack.enter_context(with_records("join", [left, right, []], spec, goal, context, _explain))


def _explain(store: InputStore, goal: Goal) -> Explanation:
    spec, context = store.input.spec, store.executor.context
    routes, plans, forecasts = list[Route](), list[Plan](), list[Forecast]()

    def plan_on(route: Route) -> PairStream:
        """Stand in for the search: note the route and any plan, and find no pairs."""
        routes.append(route)
        if route.name == "partitions":
            return PairStream((), _BY_PARTITIONS.copy)
        if route.bands:
            from lshjoin.engine.by_bands import describe_bands

            facts = describe_bands(route.bands, store.stats.measure)
            return with_promise(PairStream((), facts.copy), spec, context)
        prepared, searcher = cast(Partition, store.whole()).load(context), Searcher(context)
        plans.append(_plan(prepared, spec, searcher))
        forecasts[:] = _forecasts(prepared, spec, context)
        return with_promise(PairStream((), searcher.report), spec, context)

    report = store.stats.report() | {"pairs": 0} | follow_route(store, goal, plan_on).report()
    report |= {"top_k": spec.top_k} if spec.top_k else {}
    if routes[-1].name == "streamed":
        with contextlib.suppress(TooLargeError):  # A forecast needs all records in memory.
            held = MemoryStore.read(replace(store.input, keying="usual"), Executor(context))
            forecasts = _forecasts(held.prepared, spec, context)
    return Explanation(report, store.stats.measure, routes[-1], next(iter(plans), None), forecasts)


def _plan(prepared: PreparedRecords, spec: JobSpec, searcher: Searcher) -> Plan:
    dataset, measure, groups = prepared.dataset, prepared.measure, prepared.groups
    if not spec.top_k:
        return plan_all_pairs(dataset, measure, groups, spec, searcher)[1]
    first = TopK(dataset, measure, groups, spec.top_k, spec, searcher.context).plan_round()
    searcher.adopt(first.dataset, first.plan)
    return first.plan


def _forecasts(prepared: PreparedRecords, spec: JobSpec, context: Context) -> list[Forecast]:
    if not spec.has_bound:
        return []
    with context.phase("plan"):
        return forecast_pairs(prepared.dataset, prepared.groups, prepared.measure, spec.seed, context)
