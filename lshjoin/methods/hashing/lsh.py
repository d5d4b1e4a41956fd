"""Locality-sensitive hashing: pairs that agree in a band of hashes."""

from dataclasses import dataclass
from typing import Any

from lshjoin.data.dense_vectors import Dataset
from lshjoin.measures.base import Measure
from lshjoin.methods.base import Search
from lshjoin.methods.hashing.banding import Banding
from lshjoin.methods.hashing.base import HashingMethod
from lshjoin.methods.hashing.buckets import Bands, band_masks, search_buckets
from lshjoin.methods.hashing.sketch_filter import SketchFilter, make_filter
from lshjoin.runtime.context import Context
from lshjoin.sketches.packed import PackedSketches, sketch_dataset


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
        self, sketches: PackedSketches, right_start: int, measure: Measure, context: Context
    ) -> Search:
        return search_buckets(*self._banded(sketches, measure), right_start)

    def banded(self, dataset: Dataset, measure: Measure, context: Context) -> tuple[Bands, SketchFilter]:
        family = measure.hash_family(self.hashes, self.seed)
        return self._banded(sketch_dataset(dataset, family, self.hash_bits, context), measure)

    def _banded(self, sketches: PackedSketches, measure: Measure) -> tuple[Bands, SketchFilter]:
        return band_masks(sketches, self.banding.members(self.seed)), make_filter(
            sketches.bits, self.limits(measure)
        )
