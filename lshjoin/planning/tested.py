"""Any method, followed by any sequential test: `join --test`."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lshjoin.candidates.base import Method, Proposal, Search
from lshjoin.candidates.hashing import HashingMethod
from lshjoin.measures.base import Measure
from lshjoin.pairs import Pairs
from lshjoin.planning.sample import draw_sample
from lshjoin.pruning.apply import agreement_shares, apply_table
from lshjoin.pruning.choose import tightened_table
from lshjoin.pruning.table import Question, Table
from lshjoin.records.points import Arranged
from lshjoin.runtime.run import Run
from lshjoin.sketches.packed import PackedSketches, sketch_layout

_HASHES = 256
_PRIOR_SAMPLE_PER_ROOT = 3


@dataclass(frozen=True)
class Tested(Method):
    inner: Method
    test: str
    seed: int
    hash_bits: int
    table: Table = field(compare=False)

    @classmethod
    def within(
        cls, budget: float, inner: Method, test: str, seed: int, layout: Arranged, measure: Measure
    ) -> "Tested":
        """`inner`, then `test`, tightened until it loses at most `budget`."""
        assert measure.family is not None
        question = Question(measure.collision_law(), _HASHES, measure.family.hash_bits == 1)
        if test == "bayes" and not question.single_bits:
            question = question._replace(prior=_sampled_prior(inner, layout, measure, seed))
        return cls(inner, test, seed, measure.family.hash_bits, tightened_table(test, question, budget))

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.inner.name

    @property
    def strategy(self) -> str:  # type: ignore[override]
        return self.inner.strategy

    def guaranteed_recall(self, measure: Measure) -> float:
        return max(
            self.inner.guaranteed_recall(measure) - self.table.worst_loss(measure.collision_law()), 0.0
        )

    def memory(self, layout: Arranged) -> tuple[float, float]:
        held, per_thread = self.inner.memory(layout)
        hashes = max(self.inner.hashes, _HASHES) if isinstance(self.inner, HashingMethod) else _HASHES
        return held + layout.records * hashes * (self.hash_bits + 1) / 8, per_thread

    def parameters(self) -> dict[str, Any]:
        return {**self.inner.parameters(), "test": self.test}

    def search(self, layout: Arranged, measure: Measure, run: Run) -> Search:
        if isinstance(self.inner, HashingMethod):  # one sketch serves both
            sketches = _whole_sketches(layout, measure, max(self.inner.hashes, _HASHES), self.seed, run)
            search = self.inner.search_sketches(
                sketches.first(self.inner.hashes, self.inner.hash_bits), layout.right_start, measure, run
            )
        else:
            sketches, search = (
                _whole_sketches(layout, measure, _HASHES, self.seed, run),
                self.inner.search(layout, measure, run),
            )

        def propose(task: object) -> Iterator[Proposal]:
            for found in search.propose(task):
                kept = apply_table(self.table, sketches, found.pairs).kept
                yield found._replace(pairs=Pairs(found.pairs.left[kept], found.pairs.right[kept]))

        return Search(search.tasks, propose)


def _whole_sketches(layout: Arranged, measure: Measure, hashes: int, seed: int, run: Run) -> PackedSketches:
    family = measure.hash_family(hashes, seed)
    return sketch_layout(layout, family, family.hash_bits, run)


def _sampled_prior(method: Method, layout: Arranged, measure: Measure, seed: int) -> tuple[float, float]:
    """Fitted to the candidates among a sample, in hashes that the join does not use."""
    from lshjoin.pruning.bayes import fit_prior

    sample, run = draw_sample(layout, _PRIOR_SAMPLE_PER_ROOT, seed).layout, Run(1)
    sketches, search = (
        _whole_sketches(sample, measure, _HASHES, seed + 1, run),
        method.search(sample, measure, run),
    )
    shares = [
        agreement_shares(sketches, found.pairs) for task in search.tasks for found in search.propose(task)
    ]
    return fit_prior(np.concatenate([np.empty(0), *shares]), _HASHES)
