"""Sketching records as they stream in."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from lshjoin.errors import InputError, OptionError
from lshjoin.jobs.budget import within_budget
from lshjoin.jobs.frequencies import Frequencies
from lshjoin.jobs.load import spill
from lshjoin.jobs.prepare import Overview, prepare
from lshjoin.measures.base import Measure
from lshjoin.measures.distances import Distance
from lshjoin.measures.table import MEASURES
from lshjoin.options import MOST_HASHES, Similarity, check_range
from lshjoin.pairs import Pairs
from lshjoin.records.batch import Batch, within_blocks
from lshjoin.records.collect import collect
from lshjoin.records.dense import CommonForm
from lshjoin.records.files import rereadable
from lshjoin.records.fingerprint import Fingerprint
from lshjoin.records.model import Form, Labels, Records
from lshjoin.records.read import Source, stream_batches, warn_of_skipped
from lshjoin.runtime.jit import Array
from lshjoin.runtime.run import Run
from lshjoin.runtime.threads import split_by_work
from lshjoin.settings import Settings
from lshjoin.sketches.base import HashFamily, SketchInput, round_up_hashes
from lshjoin.sketches.rows import samples_bits, sketch_rows
from lshjoin.stored.header import Header
from lshjoin.stored.sketch_file import Sketches, SketchRows, gather_sketches, write_sketches

if TYPE_CHECKING:
    from lshjoin.tasks.runner import Runner
    from lshjoin.tasks.sketches import SketchShards

_DEFAULT_HASHES = {16: 512, 1: 2048}  # by the bits of a hash: half for finding pairs, half for estimates
_HASHED_TOKENS_PER_CALL = 1 << 26
_SCALING_RECORDS = 64
_TYPICAL_RADII = 6  # a guessed radius goes so many times into a typical distance
_RECORD_OVERHEAD = 32  # in tokens; it bounds what one call returns


def write_sketch(
    left: Sequence[Source], right: Sequence[Source], settings: Settings, path: Path, run: Run
) -> dict[str, Any]:
    """Returns the report."""

    def write(rows: Iterator[SketchRows], family: HashFamily, id_types: list[Any], header: Any) -> None:
        try:
            with run.phase("write"):
                write_sketches(path, rows, family.hashes * family.hash_bits // 8, id_types, header)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError) as error:
            raise InputError(f"the ids change type within the input ({error}); give them one type") from None

    def in_memory(left: Sequence[Source], right: Sequence[Source]) -> tuple[Overview, HashFamily]:
        with open_sketcher(left, right, settings, run) as sketcher:
            write(sketcher.rows(), sketcher.family, sketcher.id_types, sketcher.header)
        return sketcher.overview(), sketcher.family

    def as_tasks(
        runner: "Runner", left: Sequence[Source], right: Sequence[Source]
    ) -> tuple[Overview, HashFamily]:
        sketches, overview = sketch_by_tasks(left, right, settings, runner)
        family = choose_family(overview.measure, settings)
        write(
            sketches.rows(),
            family,
            [side.ids and side.ids.type for side in overview.labels],
            lambda: sketches.header,
        )
        return overview, family

    with within_budget("sketch", [left, right], settings, run, in_memory, as_tasks, streams=True) as (
        overview,
        family,
    ):
        return overview.report() | {
            "family": family.name,
            "hashes": family.hashes,
            "seed": family.seed,
        }


def sketch_by_tasks(
    left: Sequence[Source], right: Sequence[Source], settings: Settings, runner: "Runner"
) -> tuple["SketchShards", Overview]:
    from lshjoin.tasks.sketches import sketch_spilled

    spilled = spill(left, right, settings.unbounded(), runner)
    first = [
        shard.fetch(np.arange(min(shard.records, _SCALING_RECORDS)))
        for shard in spilled.weighed[0].shards[:1]
    ]
    spilled.measure = _with_scale(spilled.measure, first, spilled.weighed[1], runner.run)
    overview = spilled.overview(None)
    return sketch_spilled(
        spilled, _header(overview, choose_family(overview.measure, settings), spilled.form, settings)
    ), overview


def choose_family(measure: Measure, settings: Settings) -> HashFamily:
    check_range("--hashes", settings.get("hashes"), 1, MOST_HASHES)
    if measure.family is None:
        raise OptionError(
            f"{measure.name} has no hash family; use `lshjoin join`, or `candidates --method allpairs`"
        )
    return measure.hash_family(
        round_up_hashes(settings.get("hashes") or _DEFAULT_HASHES[measure.family.hash_bits]),
        settings.strategy().seed,
    )


def _with_scale(measure: Measure, first: list[Batch], similarity: Similarity, run: Run) -> Measure:
    """Hashes for a distance suit one radius. Where none is given, it is guessed from the `first` records."""
    if not isinstance(measure, Distance) or measure.bits or measure.threshold != measure.loosest:
        return measure
    sample = prepare(
        collect([[replace(batch, blocks=None) for batch in first]]), similarity, Run(1, "silent")
    )
    pairs = Pairs(*np.array(np.triu_indices(sample.layout.records, 1), np.uint32))
    distances = -sample.measure.verifier(sample.layout)(pairs).scores
    scale = float(f"{np.median(distances) / _TYPICAL_RADII:.2g}") if len(distances) else 1.0
    run.warn(
        f"these hashes suit a radius of about {scale or 1:g}, and find many candidates at a far "
        "smaller one; give --radius"
    )
    return replace(measure, scale=scale or 1.0)


def _header(overview: Overview, family: HashFamily, form: Form | None, settings: Settings) -> Header:
    counts = (
        [overview.records]
        if overview.right_start is None
        else [overview.right_start, overview.records - overview.right_start]
    )
    options = settings.to_store(measure=overview.measure.name, seed=family.seed)
    return Header(
        "sketch",
        options,
        overview.fingerprint,
        1.0,
        {"family": family.name, "hashes": family.hashes, "records": counts}
        | overview.measure.hashing()
        | ({"width": form.width} if form else {}),
    )


def sketch_parts(
    batch: Batch, measure: Measure, scheme: str, idf: Array | None, family: HashFamily, run: Run
) -> Iterator[Array]:
    """The batch's sketches, in parts of a modest size. `idf` has a factor for each entry."""
    if batch.form is not None or samples_bits(family):
        step = max(_HASHED_TOKENS_PER_CALL // family.hashes // (batch.form.width if batch.form else 1), 1)
        parts = (batch.part(start, start + step) for start in range(0, len(batch), step))
        return run.map(lambda part: sketch_rows(measure.weigh_batch(part), family), parts)
    tokens = np.arange(len(batch.keys), dtype=np.uint32)
    weights = measure.weigh(
        Records(batch.offsets, tokens, batch.weights, batch.keys, places=(batch.places,)), scheme, idf, run
    )
    keys, starts, ends = within_blocks(batch).keys, batch.offsets[:-1], batch.offsets[1:]
    spans = split_by_work(ends - starts + _RECORD_OVERHEAD, _HASHED_TOKENS_PER_CALL // family.hashes)
    return run.map(
        lambda span: family.sketch(
            SketchInput(starts[slice(*span)], ends[slice(*span)], tokens, weights, keys)
        ),
        spans,
    )


@contextlib.contextmanager
def open_sketcher(
    left: Sequence[Source], right: Sequence[Source], settings: Settings, run: Run
) -> Iterator["Sketcher"]:
    """It takes one pass over the sources, or two for tf-idf."""
    readable: Any = rereadable if settings.get("weights") == "tfidf" else contextlib.nullcontext
    with readable(left) as left, readable(right) as right:
        yield Sketcher([left, right] if right else [left], settings, run)


class Sketcher:
    def __init__(self, sides: Sequence[Sequence[Source]], settings: Settings, run: Run) -> None:
        self._settings, self._run = settings, run
        self._similarity = settings.unbounded().similarity()
        self._idf = (
            Frequencies.of_sources(sides, settings, run) if self._similarity.weights == "tfidf" else None
        )
        streams = [run.timed("read", stream_batches(side, settings.reading, run)) for side in sides]
        firsts = [list(itertools.islice(stream, 1)) for stream in streams]
        self._streams = list(map(itertools.chain, firsts, streams))
        self.id_types = [
            next((batch.labels.ids.type for batch in first if batch.labels.ids is not None), None)
            for first in firsts
        ]
        weighted = any(batch.carries_weights for first in firsts for batch in first)
        measure = MEASURES[self._similarity.measure_for(weighted)](self._similarity.threshold)
        self._common = CommonForm()
        for batch in (batch for first in firsts for batch in first if len(batch.keys)):
            self._common.add(batch.form, batch.places)
        sample = [batch.part(0, _SCALING_RECORDS) for batch in firsts[0]]
        self._measure = _with_scale(measure.fitted(self._common.form), sample, self._similarity, run)
        self.family = choose_family(self._measure, settings)
        self._fingerprints = [Fingerprint() for _ in sides]
        self._counts, self._empty, self._skipped = [0] * len(sides), 0, 0

    def rows(self) -> Iterator[SketchRows]:
        yield from self._run.timed("join", self._run.stream(self._sketch, self._batches()))
        warn_of_skipped(self._skipped, self._run)

    def collect(self) -> Sketches:
        return gather_sketches(
            "the input's sketch", self.rows(), self.header, self.family.hash_bits, self._run
        )

    def overview(self) -> Overview:
        """Of the rows so far."""
        right_start = self._counts[0] if len(self._counts) == 2 else None
        fingerprint = [digest.hex() for digest in self._fingerprints]
        return Overview(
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
        return _header(self.overview(), self.family, self._common.form, self._settings)

    def _batches(self) -> Iterator[tuple[int, Batch, Array | None]]:
        for side, stream in enumerate(self._streams):
            for batch in stream:
                self._fingerprints[side].add(batch)
                if len(batch.keys):
                    self._common.add(batch.form, batch.places)
                self._counts[side] += len(batch)
                self._empty += int(np.count_nonzero(np.diff(batch.offsets) == 0))
                self._skipped += batch.skipped
                yield side, batch, self._idf.idf_of(batch) if self._idf else None

    def _sketch(self, task: tuple[int, Batch, Array | None]) -> Iterator[SketchRows]:
        side, batch, idf = task
        sizes, start = np.diff(batch.offsets).astype(np.uint32), 0
        for values in sketch_parts(batch, self._measure, self._similarity.weights, idf, self.family, Run(1)):
            part, start = slice(start, start + len(values)), start + len(values)
            yield SketchRows(
                side, sizes[part], values, None if batch.labels.ids is None else batch.labels.ids[part]
            )
