"""Planning and running searches on a layout, or on parts of one, and keeping count of them."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from lshjoin.data.dense_vectors import Dataset
from lshjoin.data.pairs import ScoredPairs
from lshjoin.measures.base import Measure, Verifier
from lshjoin.methods.base import PAIRS_PER_CALL, Search
from lshjoin.options.choices import Strategy
from lshjoin.planning.planner import Plan, plan_join
from lshjoin.runtime.context import Context
from lshjoin.runtime.messages import percent_down

_MAX_MERGED = 16  # a thread notices that the job has stopped only when it hands over a result
_Verified = tuple[int, int, ScoredPairs]  # the candidates, the pairs verified, and those that passed


class Searcher:
    """The searches of one job. Its report names the plan with the weakest guarantee, or else the first."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.candidates = 0  # pairs proposed; hashing methods count a pair each time that it meets
        self.verified = 0  # those that passed any sequential test, and were scored
        self.further_loss = 0.0  # what a job may lose beside any approximate search
        self._weakest: Plan | None = None

    def plan(self, dataset: Dataset, measure: Measure, strategy: Strategy) -> tuple[Dataset, Plan]:
        """The records that can pair at all, and the plan for them."""
        with self.context.phase("plan"):
            dataset = dataset.take(np.flatnonzero(measure.can_pair(dataset)))
            plan = plan_join(dataset, measure, strategy)
        if self._weakest is None or plan.guaranteed_recall < self._weakest.guaranteed_recall:
            warn_of_shortfall(plan.guaranteed_recall, strategy, self.context)
        self.adopt(dataset, plan)
        return dataset, plan

    def adopt(self, dataset: Dataset, plan: Plan) -> None:
        """Make room for a plan, and count it in the report."""
        held, per_thread = plan.method.memory(dataset)
        self.context.check_memory(
            dataset.nbytes + held + per_thread, f"the records and what {plan.method.name} builds on them"
        )
        self.context.limit_threads(dataset.nbytes + held, per_thread)
        if self._weakest is None or plan.guaranteed_recall < self._weakest.guaranteed_recall:
            self._weakest = plan

    def execute(
        self, dataset: Dataset, measure: Measure, plan: Plan, scorer: Measure | None = None
    ) -> Iterator[ScoredPairs]:
        """The similar pairs as numbers of groups, in an order that no thread count changes.

        `scorer` verifies the candidates in place of `measure`, if given.
        """
        with self.context.phase("join"):
            search, verify = (
                plan.method.search(dataset, measure, self.context),
                (scorer or measure).verifier(dataset),
            )
        return self.verify(dataset, search, verify)

    def pairs(
        self, dataset: Dataset, measure: Measure, strategy: Strategy, scorer: Measure | None = None
    ) -> Iterator[ScoredPairs]:
        """`plan`, then `execute`."""
        dataset, plan = self.plan(dataset, measure, strategy)
        return self.execute(dataset, measure, plan, scorer)

    def verify(self, dataset: Dataset, search: Search, verify: Verifier) -> Iterator[ScoredPairs]:
        def verified(task: object) -> Iterator[_Verified]:
            for found in search.candidates(task):
                left, right, scores = verify(found.pairs)
                if dataset.two_sided:  # the left side's record first
                    left, right = np.minimum(left, right), np.maximum(left, right)
                yield (
                    found.candidates,
                    len(found.pairs.left),
                    ScoredPairs(dataset.groups[left], dataset.groups[right], scores),
                )

        def work(task: object) -> Iterator[_Verified | None]:
            yield from _merged(verified(task))
            yield None  # the task is done

        with self.context.progress("joining", len(search.tasks)) as advance:
            for result in self.context.timed("join", self.context.stream(work, search.tasks)):
                if result is None:
                    advance(1)
                    continue
                self.candidates += result[0]
                self.verified += result[1]
                yield result[2]

    def report(self) -> dict[str, Any]:
        assert self._weakest is not None
        recall = self._weakest.guaranteed_recall
        return {
            **self._weakest.method.describe(),
            "guaranteed_recall": recall if recall == 1 else max(recall - self.further_loss, 0.0),
            "candidates": self.candidates,
            "verified": self.verified,
        }


def _merged(results: Iterator[_Verified]) -> Iterator[_Verified]:
    """Small results together. A task may be only so many results ahead of the consumer, and then its thread idles."""
    waiting, pairs = [], 0
    for result in itertools.chain(results, [None]):
        if result is not None:
            waiting.append(result)
            pairs += len(result[2].left)
        if waiting and (result is None or pairs >= PAIRS_PER_CALL // 2 or len(waiting) == _MAX_MERGED):
            candidates, verified, batches = zip(*waiting, strict=True)
            yield (
                sum(candidates),
                sum(verified),
                batches[0] if len(batches) == 1 else ScoredPairs.concatenate(batches),
            )
            waiting, pairs = [], 0


def warn_of_shortfall(guaranteed_recall: float, strategy: Strategy, context: Context) -> None:
    """Only parameters that the user fixed can fall short of the recall."""
    if guaranteed_recall < strategy.recall - 1e-12:
        what, options = (
            ("bands", "--bands and --rows") if strategy.bands else ("repetitions", "--repetitions")
        )
        share = f"{guaranteed_recall:.0%}" if guaranteed_recall < 0.9 else percent_down(guaranteed_recall)
        context.warn(
            f"these {what} find only {share} of the pairs on the threshold; "
            f"leave out {options} to get {strategy.recall:g}"
        )
