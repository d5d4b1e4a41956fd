"""The join of one field's distinct values, by the exact method that suits them."""

import dataclasses
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from lshjoin.data.dataset import SEARCH_BYTES, Dataset
from lshjoin.data.fields import MISSING, FieldRecords
from lshjoin.data.pairs import ScoredPairs
from lshjoin.measures.base import Measure
from lshjoin.measures.fields import FieldMeasure
from lshjoin.methods.base import AnyMethod, Memory
from lshjoin.methods.exact import ExactProblem
from lshjoin.methods.plan_selector import PlanSelector
from lshjoin.methods.registry import methods_for
from lshjoin.runtime.context import Context


class ValueJoin:
    """Joins the distinct values that `records` have in the field `number`. A value is on the side of its record."""

    def __init__(self, records: FieldRecords, number: int, field: FieldMeasure) -> None:
        values, self._field = records.fields[number], field
        sides = (records.values[number, span] for span, _ in records.sides())
        used = [np.flatnonzero(np.bincount(side[side != MISSING])) for side in sides]
        self.values = values.across(*used) if records.two_sided else values.take(used[0])

    def plan(self, threshold: float) -> tuple[AnyMethod, float]:
        """The quickest method for this least score, and its seconds."""
        values, measure = self._at(threshold)
        methods, selector = list(methods_for(values.kind, measure, "exact")), PlanSelector()
        for method in methods:
            if untried := method.for_small_job(values, measure):
                return untried, 0.0
        problem = ExactProblem(values, measure, seed=0)
        selector.admit(method.estimate(problem, selector) for method in methods)
        best = selector.winner()
        assert best is not None  # The first trial has no time to beat, and so is complete.
        return best.method, best.seconds

    def memory(self, method: AnyMethod, threshold: float) -> Memory:
        """What a join by this method takes beside the values."""
        values, measure = self._at(threshold)
        held, per_thread = method.memory_under(values, measure)
        return Memory(held + SEARCH_BYTES * values.records, per_thread)

    def pairs(self, method: AnyMethod, threshold: float, context: Context) -> Iterator[ScoredPairs]:
        """The pairs of different values that reach this score, by their positions among all of the field's.

        Each starts with a value of the left side. A self-join has each in both orders.
        """
        values, measure = self._at(threshold)
        search, verify = method.search(values, measure, context), measure.verifier(values)
        found = context.stream(
            lambda item: (verify(batch.pairs) for batch in search.candidates(item)), search.work_items
        )
        for left, right, scores in found:
            lower, higher = values.groups[np.minimum(left, right)], values.groups[np.maximum(left, right)]
            pairs = ScoredPairs(lower, higher, scores)
            yield pairs.part(pairs.left != pairs.right)
            if not values.two_sided:
                yield ScoredPairs(pairs.right, pairs.left, scores)

    def _at(self, threshold: float) -> tuple[Dataset, Measure]:
        """Return the values that can have a partner at this threshold, and the field's measure with that threshold."""
        # A short decimal keeps the sums of the set measures within 64 bits. It must not lie above the threshold.
        least = max(Fraction(int(threshold * 10**6), 10**6), self._field.measure.loosest)
        measure = dataclasses.replace(self._field.measure, threshold=least)
        return self.values.take(np.flatnonzero(measure.can_pair(self.values))), measure
