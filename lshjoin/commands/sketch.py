"""Sketching records as they stream in."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from lshjoin.data.batch import Batch, within_blocks
from lshjoin.data.collect import collect
from lshjoin.data.dense import CommonVectorType
from lshjoin.data.digest import ContentDigest
from lshjoin.data.model import Labels, Records, VectorType
from lshjoin.data.pairs import Pairs
from lshjoin.data.tfidf import Frequencies
from lshjoin.errors import InputError, OptionError
from lshjoin.execution.budget import within_budget
from lshjoin.io.files import rereadable
from lshjoin.io.read import Source, stream_batches, warn_of_skipped
from lshjoin.measures.base import Measure
from lshjoin.measures.distances import Distance
from lshjoin.measures.registry import MEASURES
from lshjoin.options.choices import MAX_HASHES, Similarity, check_range
from lshjoin.options.spec import Settings
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.runtime.threads import split_by_work
from lshjoin.sketches.base import HashFamily, SketchInput, round_up_hashes
from lshjoin.sketches.rows import samples_bits, sketch_rows
from lshjoin.stored.header import Header
from lshjoin.stored.sketch_file import Sketches, SketchRows, gather_sketches, write_sketches
from lshjoin.stores.opening import spill
from lshjoin.stores.prepared import InputStats, prepare

if TYPE_CHECKING:
    from lshjoin.execution.durable import Runner
    from lshjoin.stores.sketches import SketchShards

_DEFAULT_HASHES = {16: 512, 1: 2048}  # by the bits of a hash: half for finding pairs, half for estimates
_HASHED_TOKENS_PER_CALL = 1 << 26
_SCALING_RECORDS = 64
_TYPICAL_RADII = 6  # a guessed radius goes so many times into a typical distance
_RECORD_OVERHEAD = 32  # in tokens; it bounds what one call returns


def write_sketch(
    left: Sequence[Source], right: Sequence[Source], settings: Settings, path: Path, context: Context
) -> dict[str, Any]:
    """Returns the report."""

    def write(rows: Iterator[SketchRows], family: HashFamily, id_types: list[Any], header: Any) -> None:
        try:
            with context.phase("write"):
                write_sketches(path, rows, family.hashes * family.hash_bits // 8, id_types, header)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError) as error:
            raise InputError(f"the ids change type within the input ({error}); give them one type") from None

    def in_memory(left: Sequence[Source], right: Sequence[Source]) -> tuple[InputStats, HashFamily]:
        with open_sketcher(left, right, settings, context) as sketcher:
            write(sketcher.rows(), sketcher.family, sketcher.id_types, sketcher.header)
        return sketcher.stats(), sketcher.family

    def as_tasks(
        runner: "Runner", left: Sequence[Source], right: Sequence[Source]
    ) -> tuple[InputStats, HashFamily]:
        sketches, stats = sketch_by_tasks(left, right, settings, runner)
        family = choose_family(stats.measure, settings)
        write(
            sketches.rows(),
            family,
            [side.ids and side.ids.type for side in stats.labels],
            lambda: sketches.header,
        )
        return stats, family

    with within_budget("sketch", [left, right], settings, context, in_memory, as_tasks, streams=True) as (
        stats,
        family,
    ):
        return stats.report() | {
            "family": family.name,
            "hashes": family.hashes,
            "seed": family.seed,
        }


def sketch_by_tasks(
    left: Sequence[Source], right: Sequence[Source], settings: Settings, runner: "Runner"
) -> tuple["SketchShards", InputStats]:
    from lshjoin.stores.sketches import sketch_spilled

    spilled = spill(left, right, settings.unbounded(), runner)
    first = [
        shard.fetch(np.arange(min(shard.records, _SCALING_RECORDS)))
        for shard in spilled.weighed[0].shards[:1]
    ]
    spilled.measure = _with_scale(spilled.measure, first, spilled.weighed[1], runner.context)
    stats = spilled.stats(None)
    return sketch_spilled(
        spilled, _header(stats, choose_family(stats.measure, settings), spilled.vector_type, settings)
    ), stats


def choose_family(measure: Measure, settings: Settings) -> HashFamily:
    check_range("--hashes", settings.get("hashes"), 1, MAX_HASHES)
    if measure.family is None:
        raise OptionError(
            f"{measure.name} has no hash family; use `lshjoin join`, or `candidates --method allpairs`"
        )
    return measure.hash_family(
        round_up_hashes(settings.get("hashes") or _DEFAULT_HASHES[measure.family.hash_bits]),
        settings.strategy().seed,
    )


def _with_scale(measure: Measure, first: list[Batch], similarity: Similarity, context: Context) -> Measure:
    """Hashes for a distance suit one radius. Where none is given, it is guessed from the `first` records."""
    if not isinstance(measure, Distance) or measure.bits or measure.threshold != measure.loosest:
        return measure
    sample = prepare(
        collect([[replace(batch, blocks=None) for batch in first]]), similarity, Context(1, "silent")
    )
    pairs = Pairs(*np.array(np.triu_indices(sample.dataset.records, 1), np.uint32))
    distances = -sample.measure.verifier(sample.dataset)(pairs).scores
    scale = float(f"{np.median(distances) / _TYPICAL_RADII:.2g}") if len(distances) else 1.0
    context.warn(
        f"these hashes suit a radius of about {scale or 1:g}, and find many candidates at a far "
        "smaller one; give --radius"
    )
    return replace(measure, scale=scale or 1.0)


def _header(
    stats: InputStats, family: HashFamily, vector_type: VectorType | None, settings: Settings
) -> Header:
    counts = (
        [stats.records]
        if stats.right_start is None
        else [stats.right_start, stats.records - stats.right_start]
    )
    options = settings.to_store(measure=stats.measure.name, seed=family.seed)
    return Header(
        "sketch",
        options,
        stats.fingerprint,
        1.0,
        {"family": family.name, "hashes": family.hashes, "records": counts}
        | stats.measure.hashing()
        | ({"width": vector_type.width} if vector_type else {}),
    )


def sketch_parts(
    batch: Batch, measure: Measure, scheme: str, idf: Array | None, family: HashFamily, context: Context
) -> Iterator[Array]:
    """The batch's sketches, in parts of a modest size. `idf` has a factor for each entry."""
    if batch.vector_type is not None or samples_bits(family):
        step = max(
            _HASHED_TOKENS_PER_CALL // family.hashes // (batch.vector_type.width if batch.vector_type else 1),
            1,
        )
        parts = (batch.part(start, start + step) for start in range(0, len(batch), step))
        return context.map(lambda part: sketch_rows(measure.weigh_batch(part), family), parts)
    tokens = np.arange(len(batch.keys), dtype=np.uint32)
    weights = measure.weigh(
        Records(batch.offsets, tokens, batch.weights, batch.keys, locations=(batch.locations,)),
        scheme,
        idf,
        context,
    )
    keys, starts, ends = within_blocks(batch).keys, batch.offsets[:-1], batch.offsets[1:]
    spans = split_by_work(ends - starts + _RECORD_OVERHEAD, _HASHED_TOKENS_PER_CALL // family.hashes)
    return context.map(
        lambda span: family.sketch(
            SketchInput(starts[slice(*span)], ends[slice(*span)], tokens, weights, keys)
        ),
        spans,
    )


@contextlib.contextmanager
def open_sketcher(
    left: Sequence[Source], right: Sequence[Source], settings: Settings, context: Context
) -> Iterator["Sketcher"]:
    """It takes one pass over the sources, or two for tf-idf."""
    readable: Any = rereadable if settings.get("weights") == "tfidf" else contextlib.nullcontext
    with readable(left) as left, readable(right) as right:
        yield Sketcher([left, right] if right else [left], settings, context)


class Sketcher:
    def __init__(self, sides: Sequence[Sequence[Source]], settings: Settings, context: Context) -> None:
        self._settings, self._context = settings, context
        self._similarity = settings.unbounded().similarity()
        self._idf = (
            Frequencies.of_sources(sides, settings, context) if self._similarity.weights == "tfidf" else None
        )
        streams = [context.timed("read", stream_batches(side, settings.reading, context)) for side in sides]
        firsts = [list(itertools.islice(stream, 1)) for stream in streams]
        self._streams = list(map(itertools.chain, firsts, streams))
        self.id_types = [
            next((batch.labels.ids.type for batch in first if batch.labels.ids is not None), None)
            for first in firsts
        ]
        weighted = any(batch.carries_weights for first in firsts for batch in first)
        measure = MEASURES[self._similarity.measure_for(weighted)](self._similarity.threshold)
        self._common = CommonVectorType()
        for batch in (batch for first in firsts for batch in first if len(batch.keys)):
            self._common.add(batch.vector_type, batch.locations)
        sample = [batch.part(0, _SCALING_RECORDS) for batch in firsts[0]]
        self._measure = _with_scale(
            measure.fitted(self._common.vector_type), sample, self._similarity, context
        )
        self.family = choose_family(self._measure, settings)
        self._fingerprints = [ContentDigest() for _ in sides]
        self._counts, self._empty, self._skipped = [0] * len(sides), 0, 0

    def rows(self) -> Iterator[SketchRows]:
        yield from self._context.timed("join", self._context.stream(self._sketch, self._batches()))
        warn_of_skipped(self._skipped, self._context)

    def collect(self) -> Sketches:
        return gather_sketches(
            "the input's sketch", self.rows(), self.header, self.family.hash_bits, self._context
        )

    def stats(self) -> InputStats:
        """Of the rows so far."""
        right_start = self._counts[0] if len(self._counts) == 2 else None
        fingerprint = [digest.hex() for digest in self._fingerprints]
        return InputStats(
            self._measure,
            sum(self._counts),
            right_start,
            self._empty,
            self._skipped,
            None,
            (Labels(), Labels()),
            fingerprint,
        )

    def header(self) -> Header:
        return _header(self.stats(), self.family, self._common.vector_type, self._settings)

    def _batches(self) -> Iterator[tuple[int, Batch, Array | None]]:
        for side, stream in enumerate(self._streams):
            for batch in stream:
                self._fingerprints[side].add(batch)
                if len(batch.keys):
                    self._common.add(batch.vector_type, batch.locations)
                self._counts[side] += len(batch)
                self._empty += int(np.count_nonzero(np.diff(batch.offsets) == 0))
                self._skipped += batch.skipped
                yield side, batch, self._idf.idf_of(batch) if self._idf else None

    def _sketch(self, task: tuple[int, Batch, Array | None]) -> Iterator[SketchRows]:
        side, batch, idf = task
        sizes, start = np.diff(batch.offsets).astype(np.uint32), 0
        for values in sketch_parts(
            batch, self._measure, self._similarity.weights, idf, self.family, Context(1)
        ):
            part, start = slice(start, start + len(values)), start + len(values)
            yield SketchRows(
                side, sizes[part], values, None if batch.labels.ids is None else batch.labels.ids[part]
            )
