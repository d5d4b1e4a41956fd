"""Planning and running searches on a layout, or on parts of one, and keeping count of them."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from lshjoin.candidates.base import PAIRS_PER_CALL, Search
from lshjoin.measures.base import Measure, Verifier
from lshjoin.options import Strategy
from lshjoin.pairs import ScoredPairs
from lshjoin.planning.planner import Plan, plan_join
from lshjoin.records.points import Arranged
from lshjoin.runtime.messages import percent_down
from lshjoin.runtime.run import Run

_MOST_MERGED = 16  # a thread notices that the job has stopped only when it hands over a result
_Verified = tuple[int, int, ScoredPairs]  # the candidates, the pairs verified, and those that passed


class Searcher:
    """The searches of one job. Its report names the plan with the weakest guarantee, or else the first."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.candidates = 0  # pairs proposed; hashing methods count a pair each time that it meets
        self.verified = 0  # those that passed any sequential test, and were scored
        self.further_loss = 0.0  # what a job may lose beside any approximate search
        self._weakest: Plan | None = None

    def plan(self, layout: Arranged, measure: Measure, strategy: Strategy) -> tuple[Arranged, Plan]:
        """The records that can pair at all, and the plan for them."""
        with self.run.phase("plan"):
            layout = layout.take(np.flatnonzero(measure.can_pair(layout)))
            plan = plan_join(layout, measure, strategy)
        if self._weakest is None or plan.guaranteed_recall < self._weakest.guaranteed_recall:
            warn_of_shortfall(plan.guaranteed_recall, strategy, self.run)
        self.adopt(layout, plan)
        return layout, plan

    def adopt(self, layout: Arranged, plan: Plan) -> None:
        """Make room for a plan, and count it in the report."""
        held, per_thread = plan.method.memory(layout)
        self.run.check_memory(
            layout.nbytes + held + per_thread, f"the records and what {plan.method.name} builds on them"
        )
        self.run.limit_threads(layout.nbytes + held, per_thread)
        if self._weakest is None or plan.guaranteed_recall < self._weakest.guaranteed_recall:
            self._weakest = plan

    def carry_out(
        self, layout: Arranged, measure: Measure, plan: Plan, scorer: Measure | None = None
    ) -> Iterator[ScoredPairs]:
        """The similar pairs as numbers of groups, in an order that no thread count changes.

        `scorer` verifies the candidates in place of `measure`, if given.
        """
        with self.run.phase("join"):
            search, verify = (
                plan.method.search(layout, measure, self.run),
                (scorer or measure).verifier(layout),
            )
        return self.verify(layout, search, verify)

    def pairs(
        self, layout: Arranged, measure: Measure, strategy: Strategy, scorer: Measure | None = None
    ) -> Iterator[ScoredPairs]:
        """`plan`, then `carry_out`."""
        layout, plan = self.plan(layout, measure, strategy)
        return self.carry_out(layout, measure, plan, scorer)

    def verify(self, layout: Arranged, search: Search, verify: Verifier) -> Iterator[ScoredPairs]:
        def verified(task: object) -> Iterator[_Verified]:
            for found in search.propose(task):
                left, right, scores = verify(found.pairs)
                if layout.two_sided:  # the left side's record first
                    left, right = np.minimum(left, right), np.maximum(left, right)
                yield (
                    found.candidates,
                    len(found.pairs.left),
                    ScoredPairs(layout.groups[left], layout.groups[right], scores),
                )

        def work(task: object) -> Iterator[_Verified | None]:
            yield from _merged(verified(task))
            yield None  # the task is done

        with self.run.progress("joining", len(search.tasks)) as advance:
            for result in self.run.timed("join", self.run.stream(work, search.tasks)):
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
        if waiting and (result is None or pairs >= PAIRS_PER_CALL // 2 or len(waiting) == _MOST_MERGED):
            candidates, verified, batches = zip(*waiting, strict=True)
            yield (
                sum(candidates),
                sum(verified),
                batches[0] if len(batches) == 1 else ScoredPairs.concatenate(batches),
            )
            waiting, pairs = [], 0


def warn_of_shortfall(guaranteed_recall: float, strategy: Strategy, run: Run) -> None:
    """Only parameters that the user fixed can fall short of the recall."""
    if guaranteed_recall < strategy.recall - 1e-12:
        what, options = (
            ("bands", "--bands and --rows") if strategy.bands else ("repetitions", "--repetitions")
        )
        share = f"{guaranteed_recall:.0%}" if guaranteed_recall < 0.9 else percent_down(guaranteed_recall)
        run.warn(
            f"these {what} find only {share} of the pairs on the threshold; "
            f"leave out {options} to get {strategy.recall:g}"
        )
