"""Any method, followed by any sequential test: `join --test`."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from lshjoin.data.dataset import Dataset
from lshjoin.data.pairs import Pairs
from lshjoin.measures.abilities import HashedMeasure
from lshjoin.methods.base import AnyMethod, CandidateBatch, Memory, Method, Parameters, Search
from lshjoin.methods.sample import draw_sample
from lshjoin.pruning.apply import agreement_shares, apply_table
from lshjoin.pruning.choose import tightened_table
from lshjoin.pruning.decision_table import DecisionTable, SequentialTestSpec
from lshjoin.runtime.context import Context
from lshjoin.sketches.packed import PackedSketches, sketch_dataset

_HASHES = 256
_PRIOR_SAMPLE_PER_ROOT = 3


@dataclass(frozen=True)
class Tested(Method[Dataset, HashedMeasure]):
    """The candidates of an `inner` method that also pass a sequential test."""

    inner: AnyMethod
    test: str
    seed: int
    hash_bits: int
    table: DecisionTable = field(compare=False)

    is_exact = False

    @classmethod
    def within(
        cls, budget: float, inner: AnyMethod, test: str, seed: int, dataset: Dataset, measure: HashedMeasure
    ) -> "Tested":
        """The method `inner` followed by `test`, which is tightened until it loses at most `budget`."""
        test_spec = SequentialTestSpec(measure.collision_law(), _HASHES, measure.family.hash_bits == 1)
        if test == "bayes" and not test_spec.single_bits:
            test_spec = test_spec._replace(prior=_sampled_prior(inner, dataset, measure, seed))
        return cls(inner, test, seed, measure.family.hash_bits, tightened_table(test, test_spec, budget))

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.inner.name

    @property
    def strategy(self) -> str:  # type: ignore[override]
        return self.inner.strategy

    def guaranteed_recall(self, measure: HashedMeasure) -> float:
        loss = self.table.worst_loss(measure.collision_law())
        return max(self.inner.guaranteed_recall(measure) - loss, 0.0)

    def memory(self, dataset: Dataset) -> Memory:
        inner, hashes = self.inner.memory(dataset), max(self.inner.shared_hashes, _HASHES)
        return inner._replace(held=inner.held + dataset.records * hashes * (self.hash_bits + 1) / 8)

    def parameters(self) -> Parameters:
        return {**self.inner.parameters(), "test": self.test}

    def search(self, dataset: Dataset, measure: HashedMeasure, context: Context) -> Search:
        hashes = max(self.inner.shared_hashes, _HASHES)
        sketches = _whole_sketches(dataset, measure, hashes, self.seed, context)
        search = self.inner.search_sharing(sketches, dataset, measure, context)

        def candidates(item: object) -> Iterator[CandidateBatch]:
            for found in search.candidates(item):
                kept = apply_table(self.table, sketches, found.pairs).kept
                yield found._replace(pairs=Pairs(found.pairs.left[kept], found.pairs.right[kept]))

        return Search(search.work_items, candidates)


def _whole_sketches(
    dataset: Dataset, measure: HashedMeasure, hashes: int, seed: int, context: Context
) -> PackedSketches:
    family = measure.hash_family(hashes, seed)
    return sketch_dataset(dataset, family, family.hash_bits, context)


def _sampled_prior(
    method: AnyMethod, dataset: Dataset, measure: HashedMeasure, seed: int
) -> tuple[float, float]:
    """Fit a Beta prior to the method's candidates in a sample, using hashes that the join does not use."""
    from lshjoin.pruning.bayes import fit_prior

    sample, context = draw_sample(dataset, _PRIOR_SAMPLE_PER_ROOT, seed).dataset, Context(1)
    sketches = _whole_sketches(sample, measure, _HASHES, seed + 1, context)
    search = method.search(sample, measure, context)
    batches = (found for item in search.work_items for found in search.candidates(item))
    shares = [agreement_shares(sketches, found.pairs) for found in batches]
    return fit_prior(np.concatenate([np.empty(0), *shares]), _HASHES)
