"""Locality-sensitive hashing: pairs that agree in a band of hashes."""

from dataclasses import dataclass
from typing import Any

from lshjoin.candidates.banding import Banding
from lshjoin.candidates.base import Search
from lshjoin.candidates.buckets import Bands, band_masks, search_buckets
from lshjoin.candidates.hashing import HashingMethod
from lshjoin.candidates.screen import Screen, make_screen
from lshjoin.measures.base import Measure
from lshjoin.records.points import Arranged
from lshjoin.runtime.run import Run
from lshjoin.sketches.packed import PackedSketches, sketch_layout


@dataclass(frozen=True)
class Lsh(HashingMethod):
    banding: Banding
    hash_bits: int

    name = "lsh"
    strategy = "banded hashes"

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "Lsh":
        """The inverse of `dataclasses.asdict`."""
        return cls(**fields | {"banding": Banding(**fields["banding"])})

    def miss(self, measure: Measure) -> float:
        return self.banding.miss(measure.match_probability(self.hash_bits))

    def parameters(self) -> dict[str, Any]:
        return {"bands": self.banding.bands, "rows": self.banding.rows, **super().parameters()}

    def search_sketches(
        self, sketches: PackedSketches, right_start: int, measure: Measure, run: Run
    ) -> Search:
        return search_buckets(*self._banded(sketches, measure), right_start)

    def banded(self, layout: Arranged, measure: Measure, run: Run) -> tuple[Bands, Screen]:
        family = measure.hash_family(self.hashes, self.seed)
        return self._banded(sketch_layout(layout, family, self.hash_bits, run), measure)

    def _banded(self, sketches: PackedSketches, measure: Measure) -> tuple[Bands, Screen]:
        return band_masks(sketches, self.banding.members(self.seed)), make_screen(
            sketches.bits, self.limits(measure)
        )
