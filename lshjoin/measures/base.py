"""What a measure declares: the records that it takes, its direction, its bounds, its hashes and its verifier."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np

from lshjoin.data.batch import Batch, NumberedTokens, TokenBatch
from lshjoin.data.dataset import Dataset
from lshjoin.data.dense import VectorBatch
from lshjoin.data.model import Kind, VectorType
from lshjoin.data.pairs import Pairs, ScoredPairs
from lshjoin.data.token_sets import NO_WEIGHTS, TokenSets
from lshjoin.errors import OptionError
from lshjoin.options.choices import MIN_THRESHOLD, PARAMETERS
from lshjoin.options.table import Expectation
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.sketches.base import HASH_VERSION, HashFamily

Verifier = Callable[[Pairs], ScoredPairs]
# A bound is what a pair that reaches the threshold must satisfy. A method serves the measures that have its bound.
#   overlap:            enough common tokens for the two sizes
#   share of larger:    the common tokens are at least the threshold's share of the larger record
#   cosine:             a least cosine of `TokenSets.units`
#   least cosine:       a least cosine for any score, as `least_cosines` gives it
#   differences:        a greatest sum of the differences, raised to `power`
#   differing bits:     a greatest number of bits or tokens that only one record has
#   edits:              a greatest number of edits for the two lengths
#   common characters:  enough characters that both strings have, for the two lengths
#   fields:             a least weighted mean of the scores of several fields
Bound = Literal[
    "overlap", "share of larger", "cosine", "least cosine", "differences", "differing bits", "edits",
    "common characters", "fields",
]  # fmt: skip
SLACK = 1e-6  # a bound in floating point is loosened by this much
_NEARBY_RADII = [Fraction(quarters, 4) for quarters in range(6)]
_USUAL_THRESHOLDS = [Fraction(percent, 100) for percent in (30, 40, 50, 60, 70, 80, 90, 95, 100)]


class Ratio(NamedTuple):
    """The coefficients of a set measure's formula.

    score = above * overlap / (smaller * |smaller| + larger * |larger| + left * |left| - below * overlap)
    """

    above: int = 1
    smaller: int = 0
    larger: int = 0
    left: int = 0
    below: int = 0

    def of_sizes(self, left: Array, right: Array) -> Array:
        """The terms of the denominator that depend only on the sizes of the two records."""
        return np.asarray(
            self.smaller * np.minimum(left, right) + self.larger * np.maximum(left, right) + self.left * left
        )


@dataclass(frozen=True)
class Measure(ABC):
    """A measure, with the threshold that pairs must reach and the weighting of its records.

    A higher score is always better: the score of a distance is minus the distance. What only some measures can do is
    declared by the classes of `abilities.py`.
    """

    threshold: Fraction
    weights: str = "raw"  # as `--weights` takes it
    parameter: float = field(default=1.0, kw_only=True)  # any `--power` or `--bandwidth`
    # The version is an older one only where the hashes must match those of a stored file.
    hash_version: int = field(default=HASH_VERSION, kw_only=True)

    name: ClassVar[str]
    kinds: ClassVar[frozenset[Kind]]  # those that it has a verifier for; any other is compared as tokens
    bounds: ClassVar[frozenset[Bound]]
    family: ClassVar[type[HashFamily] | None] = None  # Only a `HashedMeasure` has one.
    directed: ClassVar[bool] = False  # whether the score of (a, b) may differ from that of (b, a)
    is_distance: ClassVar[bool] = False
    # The score follows from a distance, so a row of zeros is a record too.
    compares_points: ClassVar[bool] = False
    reads_weights: ClassVar[bool] = False
    weighing_bytes: ClassVar[int] = 0  # Weighing a token and sorting its weight take this much memory.
    best_means_equal: ClassVar[bool] = True  # A record inside a larger one does not get the best score.
    best_score: ClassVar[float] = 1.0  # the score of identical records
    loosest: ClassVar[Fraction] = MIN_THRESHOLD  # the threshold where none was given

    @classmethod
    def expectation(cls) -> Expectation:
        """What the measure compares. A reader goes by it where values can be read in several ways."""
        if cls.compares_points:
            return "coordinates" if cls.reads_weights else "bits"
        return "weights" if cls.reads_weights else "sets"

    @classmethod
    def form_for(cls, threshold: Fraction) -> type["Measure"]:
        """The class to use at this threshold. It is `cls` unless one name stands for a similarity and a distance."""
        return cls

    @property
    def score_column(self) -> str:
        """The name of the output's column of scores."""
        return "distance" if self.is_distance else "similarity"

    def reported_bound(self) -> dict[str, float | None]:
        """The threshold or the radius, and any parameter, as a report states them."""
        bound = None if self.threshold == self.loosest else float(abs(self.threshold))
        parameter = {PARAMETERS[self.name]: self.parameter} if self.name in PARAMETERS else {}
        if self.is_distance:
            return {"threshold": None, "radius": bound, **parameter}
        return {"threshold": bound, **parameter}

    def nearby_thresholds(self) -> list[Fraction]:
        """This threshold and the usual ones near or above it, ascending. Far lower ones would cost far more."""
        if self.is_distance:
            return sorted({self.threshold * share for share in _NEARBY_RADII})
        lowest = self.threshold - Fraction(1, 5)
        return sorted({self.threshold, *(usual for usual in _USUAL_THRESHOLDS if usual >= lowest)})

    # Weights

    def check_values(self, batch: Batch) -> None:  # noqa: B027 (Most measures take any value.)
        """Refuse a record, as it is read, whose values this measure cannot compare."""

    def weigh(self, records: NumberedTokens, idf: Array | None, context: Context) -> Array:
        """The weight that this measure compares for each entry of `records`. `idf` has a factor for each token."""
        return NO_WEIGHTS

    def weigh_rows(self, records: VectorBatch, context: Context) -> VectorBatch:
        """The rows with the values that this measure compares. It may overwrite `records`."""
        return records

    def weigh_batch(self, batch: Batch) -> Batch:
        """A copy of the batch with the values that this measure compares. The caller applies any idf first."""
        if isinstance(batch, VectorBatch):
            return self.weigh_rows(replace(batch, words=batch.words.copy()), Context(1))
        if not isinstance(batch, TokenBatch):
            return batch
        entries = np.arange(batch.entries, dtype=np.uint32)
        records = NumberedTokens(batch.offsets, entries, batch.weights, batch.keys, locations=batch.locations)
        return replace(batch, weights=self.weigh(records, None, Context(1)) if self.reads_weights else None)

    @property
    def columns(self) -> Sequence["Measure"]:
        """The measure of each of a batch's `columns`."""
        return (self,)

    def after_idf(self) -> Self:
        """This measure for records whose weights hold any idf already."""
        return replace(self, weights="raw") if self.weights == "tfidf" else self

    def complete(self, dataset: TokenSets) -> TokenSets:
        """The dataset with any further arrays that this measure's bounds read."""
        return dataset

    # Bounds

    def can_pair(self, dataset: Dataset) -> Array:
        """Whether each record could reach the threshold on the tokens that it shares with any other."""
        return np.ones(dataset.records, np.bool_)

    @property
    def min_size_ratio(self) -> float:
        """A lower bound on the smaller record's size divided by the larger's, in a pair that passes."""
        return 0.0

    def least_step(self, dataset: Dataset) -> float:
        """A lower bound on the gap between two different scores of these records, or 0 if none is known."""
        return 0.0

    def sizes_allow(self, left: Array, right: Array) -> Array:
        """Whether left and right records with these numbers of tokens may pass."""
        return np.ones(len(left), np.bool_)

    def ratio_for(self, dataset: Dataset) -> Ratio:
        """The formula that gives a score from an overlap. If `above` is 0, the score is minus the Hamming distance."""
        return Ratio(above=0)

    def max_differing_tokens(self, sizes: Array) -> Array:
        """For records of these sizes, the most tokens that only one record of a pair can hold."""
        return np.full(len(sizes), np.inf)

    # Hashes

    def fitted(self, vector_type: VectorType | None) -> Self:
        """This measure with its hashes set up for this vector type, or for sparse records if that is None."""
        return self

    def hashing(self) -> dict[str, float]:
        """The parameters that a stored file needs, besides the seed and the version, to reproduce the hashes."""
        return {}

    def with_hashing(self, details: Mapping[str, float]) -> Self:
        """This measure set up to reproduce stored hashes. `details` includes what `hashing` returned for them."""
        return self

    @classmethod
    def refuse_without_hashes(cls) -> None:
        """Raise the error of a stage that needs sketches, unless the measure has a hash family."""
        if cls.family is None:
            takes_tokens = "tokens" in cls.kinds
            cause = "has no hash family" if takes_tokens else "needs no sketch, as its search is exact"
            raise OptionError(f"{cls.name} {cause}; use `lshjoin join`, or `candidates --method allpairs`")

    # Verification

    @abstractmethod
    def verifier(self, dataset: Dataset) -> Verifier:
        """A function, safe on any thread, that keeps the pairs that reach the threshold and scores them.

        A directed measure puts each pair in its direction.
        """
