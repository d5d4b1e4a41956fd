"""Locality-sensitive hashing: pairs that agree in a band of hashes."""

from dataclasses import dataclass
from typing import Any

from lshjoin.candidates.banding import Banding
from lshjoin.candidates.base import Search
from lshjoin.candidates.buckets import band_masks, search_buckets
from lshjoin.candidates.hashing import HashingMethod
from lshjoin.candidates.screen import make_screen
from lshjoin.measures.base import Measure
from lshjoin.runtime.run import Run
from lshjoin.sketches.packed import PackedSketches


@dataclass(frozen=True)
class Lsh(HashingMethod):
    banding: Banding
    hash_bits: int

    name = "lsh"
    strategy = "banded hashes"

    def miss(self, measure: Measure) -> float:
        return self.banding.miss(measure.match_probability(self.hash_bits))

    def parameters(self) -> dict[str, Any]:
        return {"bands": self.banding.bands, "rows": self.banding.rows, **super().parameters()}

    def search_sketches(
        self, sketches: PackedSketches, right_start: int, measure: Measure, run: Run
    ) -> Search:
        bands = band_masks(sketches, self.banding.members(self.seed))
        return search_buckets(bands, make_screen(sketches.bits, self.limits(measure)), right_start)
