"""What a join needs to know about a similarity measure."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar

from lshjoin.errors import OptionError
from lshjoin.pairs import Pairs, ScoredPairs
from lshjoin.records.layout import NO_WEIGHTS, Layout
from lshjoin.records.model import Records
from lshjoin.runtime.jit import Array
from lshjoin.runtime.run import Run
from lshjoin.sketches.base import HashFamily

Verifier = Callable[[Pairs], ScoredPairs]


@dataclass(frozen=True)
class Measure(ABC):
    """A measure, with the threshold that pairs must reach."""

    threshold: Fraction

    name: ClassVar[str]
    directed: ClassVar[bool] = False  # whether the score of (a, b) may differ from that of (b, a)
    family: ClassVar[type[HashFamily] | None] = None

    def weigh(self, records: Records, scheme: str, idf: Array | None, run: Run) -> Array:
        """The float32 weights that this measure compares."""
        return NO_WEIGHTS

    def complete(self, layout: Layout) -> Layout:
        """`layout` with whatever else this measure's filters read."""
        return layout

    def hash_family(self, hashes: int, seed: int) -> HashFamily:
        assert self.family is not None
        return self.family(hashes, seed)

    def collision_law(self) -> float:
        """The least chance that a whole hash of `family` agrees on a pair that reaches the threshold."""
        raise TypeError(f"{self.name} has no hash family")

    def similarity_at(self, probabilities: Array) -> Array:
        """The inverse of the collision law, for measures that hashes can estimate."""
        raise OptionError(
            f"sketches cannot estimate {self.name}; leave out --estimate, and verify with `join --pairs`"
        )

    def match_probability(self, bits: int) -> float:
        """`collision_law` for hashes cut to `bits` bits."""
        assert self.family is not None
        return self.family.narrowed_probability(self.collision_law(), bits)

    @abstractmethod
    def can_pair(self, layout: Layout) -> Array:
        """Whether each record could reach the threshold on its shared tokens alone."""

    def largest_partners(self, layout: Layout) -> Array | None:
        """The size of the largest partner that each record can have, if the measure bounds it."""
        return None

    @abstractmethod
    def verifier(self, layout: Layout) -> Verifier:
        """A function, safe on any thread, that keeps the pairs that reach the threshold and scores them.

        A directed measure puts each pair in its direction.
        """
