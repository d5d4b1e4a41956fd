"""Running searches on a dataset in memory, or on parts of one, and keeping count of them."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lshjoin.data.dataset import Dataset
from lshjoin.data.pairs import Pairs, ScoredPairs
from lshjoin.measures.base import Measure, Verifier
from lshjoin.methods.base import PAIRS_PER_CALL, Memory, Search
from lshjoin.planning.planner import Plan
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.threads import stream_in_order

# This is small, since a thread notices that the job has stopped only when it hands over a result.
_MAX_MERGED = 16
_FLYING_BYTES = 16 << 20


class _Verified(NamedTuple):
    candidates: int
    verified: int
    passed: ScoredPairs


class Searcher:
    """The searches of one task. It counts their pairs, and keeps their plans for the report."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.candidates = 0  # pairs proposed; hashing methods count a pair each time that it meets
        self.verified = 0  # those that passed any sequential test, and were scored
        self._plans: list[Plan] = []
        self.results_bytes = 0.0  # what `hold` has set aside
        self._memory = Memory(0, 0)  # that of the latest search, with the records and the results

    def hold(self, dataset: Dataset, size: float, what: str) -> None:
        """Set `size` bytes aside for results that outlast each search. They must fit beside the `dataset`."""
        self.context.check_memory(dataset.nbytes + size, what)
        self.results_bytes = size

    @property
    def spare_bytes(self) -> float:
        """What the budget leaves beside the latest search on one thread."""
        return self.context.capacity - sum(self._memory)

    def borrow(self, size: float) -> bool:
        """Whether the latest search can have `size` more bytes. It uses fewer threads if that makes room."""
        if fits := size <= self.spare_bytes:
            self._limit_threads(size)
        return fits

    def adopt(self, dataset: Dataset, plan: Plan) -> None:
        """Check that a plan fits in memory, limit the threads to what it leaves, and count it in the report."""
        held, per_thread = plan.memory or plan.method.memory(dataset)
        held += dataset.nbytes + self.results_bytes
        self._memory = Memory(held, per_thread)
        self.context.check_memory(
            held + per_thread, f"the records and what {plan.method.name} builds on them"
        )
        self._limit_threads(0)
        self._plans.append(plan)

    def _limit_threads(self, borrowed: float) -> None:
        """Use no more threads than fit, each with the pairs that it has in flight. The overhead holds those of one."""
        held, per_thread = self._memory
        self.context.limit_threads(held + borrowed - _FLYING_BYTES, per_thread + _FLYING_BYTES)

    def planned_pairs(
        self, dataset: Dataset, measure: Measure, plan: Plan, scorer: Measure | None = None
    ) -> Iterator[ScoredPairs]:
        """Start a search now, and yield its pairs as `verify` does. A `scorer` verifies in place of `measure`."""
        with self.context.phase("join"):
            search = plan.method.search(dataset, measure, self.context)
            verifier = (scorer or measure).verifier(dataset)
        return self.verify(dataset, search, verifier)

    def verify(self, dataset: Dataset, search: Search, verifier: Verifier) -> Iterator[ScoredPairs]:
        """The candidates that pass, as numbers of groups, in an order that no thread count changes."""

        def verify(pairs: Pairs) -> ScoredPairs:
            left, right, scores = verifier(pairs)
            if dataset.two_sided:  # The left side's record comes first.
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
            yield None  # This marks the end of the item.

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
        """The method that did the most work, the weakest promise of any, and the counts so far."""
        main = max(self._plans, key=lambda plan: (plan.seconds, -plan.guaranteed_recall))
        report = main.method.describe() | {"candidates": self.candidates, "verified": self.verified}
        report["guaranteed_recall"] = min(plan.guaranteed_recall for plan in self._plans)
        certified = [plan.certified_recall for plan in self._plans if plan.certified_recall is not None]
        return report | ({"certified_recall": min(certified)} if certified else {})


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
