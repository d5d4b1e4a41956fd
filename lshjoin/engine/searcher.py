"""Planning and running searches on a dataset in memory, or on parts of one, and keeping count of them."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lshjoin.data.dataset import Dataset
from lshjoin.data.pairs import Pairs, ScoredPairs
from lshjoin.measures.base import Measure, Verifier
from lshjoin.methods.base import PAIRS_PER_CALL, Search
from lshjoin.options.table import Strategy
from lshjoin.planning.planner import Plan, plan_join
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.threads import stream_in_order

_MAX_MERGED = 16  # a thread notices that the job has stopped only when it hands over a result

Planner = Callable[[Dataset, Measure, Strategy], Plan]


class _Verified(NamedTuple):
    candidates: int
    verified: int
    passed: ScoredPairs


class Searcher:
    """The searches of one task. Its report names the plan with the weakest guarantee, or else the first."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.candidates = 0  # pairs proposed; hashing methods count a pair each time that it meets
        self.verified = 0  # those that passed any sequential test, and were scored
        self._weakest: Plan | None = None

    def plan(
        self, dataset: Dataset, measure: Measure, strategy: Strategy, planner: Planner = plan_join
    ) -> tuple[Dataset, Plan]:
        """The records that can pair at all, and the plan for them."""
        with self.context.phase("plan"):
            dataset = dataset.take(np.flatnonzero(measure.can_pair(dataset)))
            plan = planner(dataset, measure, strategy)
        self.adopt(dataset, plan)
        return dataset, plan

    def adopt(self, dataset: Dataset, plan: Plan) -> None:
        """Make room for a plan, and count it in the report."""
        held, per_thread = plan.method.memory(dataset)
        what = f"the records and what {plan.method.name} builds on them"
        self.context.check_memory(dataset.nbytes + held + per_thread, what)
        self.context.limit_threads(dataset.nbytes + held, per_thread)
        if self._weakest is None or plan.guaranteed_recall < self._weakest.guaranteed_recall:
            self._weakest = plan

    def pairs(
        self, dataset: Dataset, measure: Measure, strategy: Strategy, scorer: Measure | None = None
    ) -> Iterator[ScoredPairs]:
        """Plan a search now, and yield its pairs as `verify` does. A `scorer` verifies in place of `measure`."""
        dataset, plan = self.plan(dataset, measure, strategy)
        with self.context.phase("join"):
            search = plan.method.search(dataset, measure, self.context)
            verifier = (scorer or measure).verifier(dataset)
        return self.verify(dataset, search, verifier)

    def verify(self, dataset: Dataset, search: Search, verifier: Verifier) -> Iterator[ScoredPairs]:
        """The candidates that pass, as numbers of groups, in an order that no thread count changes."""

        def verify(pairs: Pairs) -> ScoredPairs:
            left, right, scores = verifier(pairs)
            if dataset.two_sided:  # the left side's record first
                left, right = np.minimum(left, right), np.maximum(left, right)
            return ScoredPairs(dataset.groups[left], dataset.groups[right], scores)

        return self.passing(search, verify)

    def passing(self, search: Search, verifier: Verifier) -> Iterator[ScoredPairs]:
        """Run the search's work items on threads, and yield what `verifier` makes of their candidates, in order."""

        def verified(item: object) -> Iterator[_Verified]:
            for found in search.candidates(item):
                yield _Verified(found.candidates, len(found.pairs.left), verifier(found.pairs))

        def work(item: object) -> Iterator[_Verified | None]:
            yield from _merged(verified(item))
            yield None  # the item is done

        with self.context.progress("joining", len(search.work_items)) as advance:
            threads = self.context.threads if len(search.work_items) > 1 else 1
            for result in self.context.timed("join", stream_in_order(work, search.work_items, threads)):
                if result is None:
                    advance(1)
                    continue
                self.candidates += result.candidates
                self.verified += result.verified
                yield result.passed

    def report(self) -> Report:
        """The weakest plan, and the counts so far."""
        assert self._weakest is not None
        counts = {"candidates": self.candidates, "verified": self.verified}
        return self._weakest.method.describe() | {
            "guaranteed_recall": self._weakest.guaranteed_recall,
            **counts,
        }


def _merged(results: Iterator[_Verified]) -> Iterator[_Verified]:
    """Merge small results, since a thread idles once it is a few results ahead of the consumer."""
    waiting, pairs = [], 0
    for result in itertools.chain(results, [None]):
        if result is not None:
            waiting.append(result)
            pairs += len(result.passed.left)
        if waiting and (result is None or pairs >= PAIRS_PER_CALL // 2 or len(waiting) == _MAX_MERGED):
            candidates, verified, batches = zip(*waiting, strict=True)
            passed = batches[0] if len(batches) == 1 else ScoredPairs.concatenate(batches)
            yield _Verified(sum(candidates), sum(verified), passed)
            waiting, pairs = [], 0
