"""What the methods that index a prefix of each record have in common."""

import functools
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar, Self

from lshjoin.data.token_sets import TokenSets
from lshjoin.methods.base import MeasureType, Memory
from lshjoin.methods.costs import Estimate, spill
from lshjoin.methods.exact import ExactMethod, ExactProblem, count_search, may_gain_by_tightening
from lshjoin.methods.plan_selector import PlanCandidate, PlanSelector
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array

_END_MARK_BYTES = 12


class PrefixIndex(ExactMethod[TokenSets, MeasureType]):
    """An inverted index of each record's rarest tokens."""

    strategy = "prefix index"
    cost_model: ClassVar[str]
    posting_bytes: ClassVar[int]
    cursor_bytes: ClassVar[int]  # A thread has these for each shared token and each side.

    @classmethod
    @abstractmethod
    def variants(cls) -> Sequence[Self]:
        """The parameters worth trying, from the quickest search to the fewest candidates."""

    @abstractmethod
    def prefix_lengths(self, dataset: TokenSets, measure: MeasureType) -> Array:
        """How many of each record's shared tokens are indexed."""

    def memory(self, dataset: TokenSets) -> Memory:
        return self._memory(dataset, dataset.lengths)

    def memory_under(self, dataset: TokenSets, measure: MeasureType) -> Memory:
        return self._memory(dataset, self.prefix_lengths(dataset, measure))

    def _memory(self, dataset: TokenSets, prefixes: Array) -> Memory:
        shared, entries = len(dataset.keys) - dataset.singleton_tokens, int(prefixes.sum())
        # Each list has a start, and an end mark unless it is empty.
        held = self.posting_bytes * entries + _END_MARK_BYTES * min(shared, entries) + 8 * shared
        cursors = self.cursor_bytes * len(dataset.sides()) * shared
        return Memory(held, cursors + 4 * len(dataset.keys) + 12 * dataset.records)

    @classmethod
    def estimate(cls, problem: ExactProblem[TokenSets, MeasureType], selector: PlanSelector) -> PlanCandidate:
        dataset, sample = problem.dataset, problem.sample

        @functools.cache
        def building(method: Self) -> Estimate:
            prefix_tokens = sample.total(method.prefix_lengths(sample.dataset, problem.measure))
            counts = {
                "records": dataset.records,
                "tokens": sample.total(sample.dataset.lengths),
                "vocabulary": len(dataset.keys) - dataset.singleton_tokens,
                "prefix_tokens": prefix_tokens,
                "far_prefix_tokens": prefix_tokens * spill(12 * prefix_tokens),
            }
            return Estimate(method, cls.cost_model, counts)

        def trial() -> Iterator[Estimate]:
            per_step = {"steps": 1.0, "far_steps": spill(16 * dataset.records)}
            for method in cls.variants():
                if building(method).seconds >= (limit := selector.seconds_to_beat):
                    return
                search = method.search(sample.dataset, problem.measure, Context(1))
                estimate = count_search(
                    limit, building(method), search, sample.dataset, sample.pair_scale, per_step
                )
                yield estimate
                if not may_gain_by_tightening(selector, estimate):
                    return

        return PlanCandidate(building(cls.variants()[0]).seconds, trial)
