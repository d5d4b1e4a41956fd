"""Running the real engine on records held in memory, by its own plan or by a given method."""

import functools

import pyarrow as pa

from lshjoin.commands.join import JoinResult
from lshjoin.data.collect import Records
from lshjoin.engine.all_pairs import plan_all_pairs
from lshjoin.engine.partition import Goal
from lshjoin.engine.search import search
from lshjoin.engine.searcher import Searcher
from lshjoin.execution.executor import Executor
from lshjoin.options.spec import JobSpec
from lshjoin.planning.planner import Plan
from lshjoin.runtime.context import Context
from lshjoin.stores.input import InputRequest
from lshjoin.stores.memory_store import MemoryStore
from tests.naive import make_records


class Job:
    def __init__(self, store, spec):
        self.store, self.spec, self.prepared = store, spec, store.prepared

    @functools.cached_property
    def plan(self):
        searcher = Searcher(self.store.executor.context)
        return plan_all_pairs(
            self.prepared.dataset, self.prepared.measure, self.prepared.groups, self.spec, searcher
        )[1]

    def table(self, method=None, sort=False):
        goal = Goal(self.spec, self.spec.top_k)
        if not self.spec.top_k:
            goal = Goal(self.spec, planner=lambda *problem: Plan(method, 1.0) if method else self.plan)
        result = JoinResult(self.store, search(self.store, goal), self.spec.replace(sort=sort))
        self.report = result.report
        return pa.Table.from_batches(result.rows(), result.columns.schema)


def make_join(left, threshold, measure="jaccard", right=None, weights="raw", threads=1, **options):
    """A job on `Records`, or on rows as `tests.naive` makes them."""
    records = left if isinstance(left, Records) else make_records(left, right)
    spec = JobSpec.of(threshold=threshold, measure=measure, weights=weights, **options)
    return Job(
        MemoryStore(InputRequest([], spec).resolved([]), records, Executor(Context(threads)), []), spec
    )


def read_join(left, right=None, **options):
    """A job on data as the Python functions take it."""
    spec, sides = JobSpec.of(**options), [[left]] if right is None else [[left], [right]]
    return Job(MemoryStore.read(InputRequest(sides, spec), Executor(Context(2))), spec)


def rows_of(job, method=None, sort=False):
    """The job's (left, right, score) rows, by its own plan or by `method`."""
    return list(zip(*job.table(method, sort).to_pydict().values(), strict=True))
