"""What the estimates of all approximate methods start from."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from lshjoin.data.dataset import Dataset
from lshjoin.measures.abilities import HashedMeasure
from lshjoin.methods.costs import Counts
from lshjoin.methods.hashing.agreement import SAMPLED_BYTES, Agreement
from lshjoin.methods.hashing.sketch_filter import HEAD_WORDS, calibrate
from lshjoin.options.choices import MAX_HASHES
from lshjoin.options.table import Strategy
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.sketches.base import HashFamily
from lshjoin.sketches.packed import PackedSketches, hashed_tokens, sketch_dataset

# The test's share of the miss budget. A search's cost grows only with the logarithm of its own share, and the
# test's limits grow still more slowly.
TEST_SHARE = 0.3
TRIAL_SECONDS = 0.01


@dataclass
class HashingProblem:
    """A search to be planned by the approximate methods: its size, its miss budget and the hashes it may use."""

    measure: HashedMeasure
    strategy: Strategy
    records: int
    tokens: int  # still to be hashed
    pools: tuple[int, ...]  # the numbers of hashes to choose from
    hash_bits: int
    miss_budget: float  # the share of the pairs on the threshold that the search may miss
    alpha: float  # the share that the calibrated test inside the search may drop
    measure_agreement: Callable[[], Agreement]
    most_hashes: int | None = None  # the length of the sketches, if they are stored ones
    max_filter_hashes: int = MAX_HASHES  # the most hashes that the test can read
    most_bands: int | None = None
    _passing: dict[tuple[int, float], tuple[Array, Array]] = field(default_factory=dict, init=False)

    @classmethod
    def of_dataset(cls, dataset: Dataset, measure: HashedMeasure, strategy: Strategy) -> "HashingProblem":
        """The problem of searching a dataset that is in memory."""

        def fetch(family: HashFamily, bits: int, rows: Array) -> tuple[PackedSketches, Array]:
            return sketch_dataset(dataset.take(rows), family, bits, Context(1)), dataset.verifying_work[rows]

        tokens = hashed_tokens(dataset, measure.family)
        return cls.of_records(dataset.records, dataset.right_start, tokens, measure, strategy, fetch)

    @classmethod
    def of_records(
        cls,
        records: int,
        right_start: int,
        tokens: int,
        measure: HashedMeasure,
        strategy: Strategy,
        fetch: Callable[[HashFamily, int, Array], tuple[PackedSketches, Array]],
    ) -> "HashingProblem":
        """The problem for records held anywhere. `fetch(family, bits, records)` gives their sketches and sizes."""
        bits, budget = min(measure.family.hash_bits, 8), 1 - strategy.recall

        def measure_agreement() -> Agreement:
            # The guarantee needs a plan that does not depend on the hashes that will carry it out.
            family = measure.hash_family(SAMPLED_BYTES * 8 // bits, strategy.seed + 1)
            return Agreement(records, right_start, functools.partial(fetch, family, bits), strategy.seed)

        return cls(
            measure,
            strategy,
            records,
            tokens,
            pools=(256, 512, 1024, 2048) if bits == 1 else (64, 128, 256, 512),
            hash_bits=bits,
            miss_budget=budget * (1 if strategy.test == "none" else 1 - TEST_SHARE),
            alpha=budget * TEST_SHARE if strategy.test in (None, "calibrated") else 0.0,
            measure_agreement=measure_agreement,
        )

    @functools.cached_property
    def agreement(self) -> Agreement:
        """The histogram of the pairs' agreement, which is measured on first use."""
        return self.measure_agreement()

    def filtered(self) -> "HashingProblem":
        """This problem with part of its budget given to the test. A method that holds its pairs in memory needs one."""
        if self.alpha:
            return self
        alpha = TEST_SHARE * self.miss_budget
        budget = self.miss_budget - alpha
        return replace(self, miss_budget=budget, alpha=alpha, measure_agreement=lambda: self.agreement)

    def hashing_counts(self, hashes: int) -> Counts:
        """The work of computing and storing `hashes` hashes of every record."""
        return {
            f"{self.measure.family.name}_tokens": self.tokens,
            f"{self.measure.family.name}_hashes": self.tokens * hashes,
            "stored_hashes": self.records * hashes * self.hash_bits / 8,
        }

    def meeting_counts(
        self, hashes: int, meetings: Array, met: Array, bit_law: tuple[float, Array] | None = None
    ) -> Counts:
        """The work of filtering and verifying the pairs that meet in a bucket or a node.

        For each level of `agreement`, `meetings` is how often a pair is expected to meet, and `met` is its chance
        of meeting at all. A method that tests bits of its own passes `bit_law`: their least chance of agreeing on the
        threshold, and their chance of differing at each level.
        """
        agreement, hashes = self.agreement, min(hashes, self.max_filter_hashes)
        probability, differing = bit_law or (self.measure.match_probability(bits=1), None)
        if (key := (hashes, probability)) not in self._passing:
            limits = calibrate(probability, self.alpha, hashes)
            self._passing[key] = (
                agreement.pass_chances(min(hashes, 64 * HEAD_WORDS), limits.head, differing),
                agreement.pass_chances(hashes, limits.whole, differing),
            )
        passing_head, passing = self._passing[key]
        second_looks = float((agreement.pairs * meetings * passing_head).sum())
        return {
            "steps": float((agreement.pairs * meetings).sum()),
            "second_looks": second_looks,
            "second_look_words": second_looks * hashes / 64,
            "repeats": float((agreement.pairs * meetings * passing).sum()),
            "candidates": float((agreement.pairs * met * passing).sum()),
            "candidate_tokens": float((agreement.tokens * met * passing).sum()),
        }
