"""The weighted mean of the similarities of several fields."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple, Self

import numpy as np

from lshjoin.data.batch import Batch
from lshjoin.data.dataset import Dataset
from lshjoin.data.fields import MISSING, FieldRecords
from lshjoin.data.pairs import Pairs, ScoredPairs
from lshjoin.measures.base import Measure, Verifier
from lshjoin.measures.registry import measure_type
from lshjoin.measures.weighted import ROUNDING
from lshjoin.options.choices import EQUAL, MIN_THRESHOLD
from lshjoin.options.fields import Field
from lshjoin.runtime.jit import Array, kernel

_DECIMALS = 12  # Further digits of a mean would depend on the order of the sum.

Scorer = Callable[[Pairs], Array]  # It gives the score of each pair of positions.


class FieldMeasure(NamedTuple):
    """How one field is compared. A value that must be equal is one token, which Jaccard scores as 0 or 1."""

    name: str  # This is the output's column for the field's score.
    measure: Measure  # Its threshold is the loosest.
    share: float  # This is the field's weight, divided by the sum of all.
    must_be_equal: bool

    def scorer(self, values: Dataset, positions: Array) -> Scorer:
        """A function that scores pairs of records, whose `values` are at these `positions`."""
        everyone = np.arange(values.records * self.measure.directed)
        verify = self.measure.verifier(values.across(everyone, everyone) if len(everyone) else values)

        def score(pairs: Pairs) -> Array:
            left, right = positions.take(pairs.left), positions.take(pairs.right)
            scores = ((left == right) & (left != MISSING)).astype(np.float64)
            if not self.must_be_equal:
                differing = np.flatnonzero((left != right) & (np.minimum(left, right) != MISSING))
                partners = right[differing] + len(everyone)
                asked = Pairs(left[differing].view(np.uint32), partners.view(np.uint32))
                _place_scores(asked, verify(asked), differing, scores)
            return scores

        return score


@dataclass(frozen=True)
class FieldMean(Measure):
    """The weighted mean of the fields' similarities. A field that either record lacks scores 0."""

    fields: tuple[FieldMeasure, ...] = ()

    name = "fields"
    kinds = frozenset({"fields"})
    bounds = frozenset({"fields"})
    reads_weights = True

    @classmethod
    def of(cls, threshold: Fraction, fields: Sequence[Field]) -> Self:
        """The measure for the fields of a job."""
        total, measures, names = sum(field.weight for field in fields), [], list[str]()
        for field in fields:
            measure = measure_type(None if field.measure == EQUAL else field.measure, "raw", False)
            name = f"similarity_{field.column}"
            while name in names:  # One column may be compared in several ways.
                name += "_again"
            names.append(name)
            comparison = measure(MIN_THRESHOLD, field.weights if measure.reads_weights else "raw")
            measures.append(FieldMeasure(name, comparison, field.weight / total, field.measure == EQUAL))
        weights = "tfidf" if any(field.weights == "tfidf" for field in fields) else "raw"
        return cls(threshold, weights, tuple(measures))

    @property
    def floor(self) -> float:
        """The least computed mean that passes, which allows for the rounding of each field's score."""
        rounding = 2 * ROUNDING * sum(field.share for field in self.fields if field.measure.reads_weights)
        # The floor must stay above 0, which any two records reach.
        return max(float(self.threshold) - rounding - 10.0**-_DECIMALS, float(self.threshold) / 2)

    @property
    def columns(self) -> Sequence[Measure]:
        return [field.measure for field in self.fields]

    def check_values(self, batch: Batch) -> None:
        for measure, values in zip(self.columns, batch.columns, strict=True):
            measure.check_values(values)

    def after_idf(self) -> Self:
        fields = tuple(field._replace(measure=field.measure.after_idf()) for field in self.fields)
        return replace(self, weights="raw", fields=fields)

    def can_pair(self, dataset: Dataset) -> Array:
        return self.weighted_sums(dataset, np.ones(len(self.fields))) >= self.floor

    def weighted_sums(self, dataset: Dataset, scores: Array) -> Array:
        """Each record's weighted mean of `scores`, which has one for each field. A field that it lacks counts as 0."""
        sums = np.zeros(dataset.records)
        for field, positions, score in zip(self.fields, _records(dataset).values, scores, strict=True):
            sums += field.share * score * (positions != MISSING)
        return sums

    def scorers(self, dataset: Dataset) -> list[Scorer]:
        """For each field, a function that scores pairs of the dataset's records. It is safe on any thread."""
        records = _records(dataset)
        return list(map(FieldMeasure.scorer, self.fields, records.fields, records.values))

    def verifier(self, dataset: Dataset) -> Verifier:
        blocks, floor = dataset.block_keys(), self.floor
        # The cheap fields and the heavy ones rule most pairs out, before the others are scored.
        steps = sorted(
            zip(self.fields, self.scorers(dataset), strict=True),
            key=lambda step: (not step[0].must_be_equal, -step[0].share),
        )

        def verify(pairs: Pairs) -> ScoredPairs:
            left, right = (np.minimum(*pairs), np.maximum(*pairs)) if dataset.two_sided else pairs
            found = ScoredPairs(left, right, np.ones(len(left)))
            if len(blocks):
                found = found.part(blocks[left] == blocks[right])
            for field, score in steps:
                found.scores[:] -= field.share * (1 - score(Pairs(found.left, found.right)))
                found = found.part(np.flatnonzero(found.scores >= floor))
            return found._replace(scores=np.maximum(found.scores.round(_DECIMALS), float(self.threshold)))

        return verify


def _records(dataset: Dataset) -> FieldRecords:
    assert isinstance(dataset, FieldRecords)  # It is the only kind that this measure takes.
    return dataset


@kernel
def _place_scores(asked: Pairs, passed: ScoredPairs, places: Array, scores: Array) -> None:
    """Write the score of each `asked` pair that has `passed` to its place. A verifier keeps the order of its pairs."""
    done = 0
    for pair in range(len(places)):
        if (
            done < len(passed.left)
            and asked.left[pair] == passed.left[done]
            and asked.right[pair] == passed.right[done]
        ):
            scores[places[pair]] = passed.scores[done]
            done += 1
