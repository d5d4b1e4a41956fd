"""Hashing records as they are scanned."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from lshjoin.data.batch import Batch
from lshjoin.data.collect import collect
from lshjoin.data.dense import vector_type_of
from lshjoin.data.model import Labels
from lshjoin.data.pairs import Pairs
from lshjoin.measures.abilities import HashedMeasure, as_hashed
from lshjoin.measures.base import Measure
from lshjoin.options.spec import JobSpec
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.threads import split_by_work
from lshjoin.sketches.base import HashFamily, round_up_hashes
from lshjoin.stage_files.header import Header
from lshjoin.stage_files.sketch_file import SketchRows
from lshjoin.stores.prepared import prepare
from lshjoin.stores.sketch_store import RowSource
from lshjoin.stores.source_store import Scan, Scannable

_DEFAULT_HASHES = {16: 512, 1: 2048}  # The keys are a hash's bits. Half find pairs, and half give estimates.
_HASHED_TOKENS_PER_CALL = 1 << 26
_RECORD_OVERHEAD = 32  # This is in tokens. It bounds what one call returns.
_SCALING_RECORDS = 64
_TYPICAL_RADII = 6  # A guessed radius is a typical distance divided by this.


class Sketcher:
    """The sketch of some records: its measure, its rows and its header."""

    def __init__(self, store: Scannable, spec: JobSpec, context: Context) -> None:
        self._store, self._spec = store, spec
        measure = as_hashed(store.measure)
        self.measure = as_hashed(_with_scale(store, context)) if measure.needs_scale else measure
        hashes = round_up_hashes(spec.hashes or _DEFAULT_HASHES[self.measure.family.hash_bits])
        self.family = self.measure.hash_family(hashes, spec.seed)

    def parts(self) -> list[RowSource]:
        """The sources of the sketch's rows, in order."""
        hashing = self.measure, self.family.hashes, self.family.seed
        return [functools.partial(_sketch_part, scan, *hashing) for scan in self._store.scan()]

    def header(self) -> Header:
        """The header of the sketch, once its rows have been drawn."""
        stats, vector_type = self._store.stats, self._store.input.vector_type
        sides = [stats.left_records, stats.records - stats.left_records][: len(stats.digests)]
        details: Report = {"family": self.family.name, "hashes": self.family.hashes, "records": sides}
        details |= self.measure.hashing() | ({"width": vector_type.width} if vector_type else {})
        return Header("sketch", self._spec.to_store(measure=self.measure.name), stats.digests, 1.0, details)


def _sketch_part(
    scan: Scan, measure: HashedMeasure, hashes: int, seed: int, context: Context
) -> Iterator[SketchRows]:
    rows = sketch_batches(scan(context), measure, measure.hash_family(hashes, seed), context)
    return context.timed("join", rows)


def sketch_batches(
    batches: Iterable[tuple[int, Batch]], measure: HashedMeasure, family: HashFamily, context: Context
) -> Iterator[SketchRows]:
    """Yield the sketches of (side, batch) pairs, in parts of a modest size."""

    def tasks() -> Iterator[tuple[int, Batch, slice]]:
        for side, batch in batches:
            vector_type = vector_type_of(batch)
            values_per_word = vector_type.width / vector_type.words if vector_type else 1
            work = batch.sizes * values_per_word + _RECORD_OVERHEAD
            for span in split_by_work(work, _HASHED_TOKENS_PER_CALL // family.hashes):
                yield side, batch, slice(*span)

    def sketch(task: tuple[int, Batch, slice]) -> SketchRows:
        side, batch, span = task
        part = batch.part(span.start, span.stop)
        values = family.sketch_batch(measure.weigh_batch(part))
        return SketchRows(side, part.sizes.astype(np.uint32), values, part.labels.ids)

    return context.map(sketch, tasks())


def _with_scale(store: Scannable, context: Context) -> Measure:
    """The store's measure, with hashes for a radius that is guessed from the first records."""
    first = [replace(batch, blocks=None, labels=Labels()) for batch in store.first_records(_SCALING_RECORDS)]
    sample = prepare(collect([first]), store.measure, Context(1, "silent"))
    pairs = Pairs(*np.array(np.triu_indices(sample.dataset.records, 1), np.uint32))
    distances = -sample.measure.verifier(sample.dataset)(pairs).scores
    scale = (float(f"{np.median(distances) / _TYPICAL_RADII:.2g}") if len(distances) else 0) or 1.0
    context.warn(
        f"these hashes suit a radius of about {scale:g}, and find many candidates at a far smaller one; give --radius"
    )
    return store.measure.with_hashing({"scale": scale})
