"""Sketching records as they stream in."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from lshjoin.errors import InputError, OptionError
from lshjoin.measures.table import MEASURES
from lshjoin.options import MOST_HASHES, check_range
from lshjoin.records.batch import Batch
from lshjoin.records.fingerprint import Fingerprint
from lshjoin.records.labels import join_labels
from lshjoin.records.model import Labels, Places, Records
from lshjoin.records.read import Source, stream_batches, warn_of_skipped
from lshjoin.records.vocabulary import Vocabulary
from lshjoin.records.weights import inverse_frequencies
from lshjoin.runtime.hashing import mix_array
from lshjoin.runtime.jit import Array
from lshjoin.runtime.run import Run
from lshjoin.runtime.threads import split_by_work
from lshjoin.settings import Settings
from lshjoin.sketches.base import SketchInput, round_up_hashes
from lshjoin.stored.header import Header
from lshjoin.stored.sketch_file import Sketches, SketchRows, write_sketches

_DEFAULT_HASHES = {16: 512, 1: 2048}  # by the bits of a hash: half for finding pairs, half for estimates
_HASHED_TOKENS_PER_CALL = 1 << 26
_RECORD_OVERHEAD = 32  # in tokens; it bounds what one call returns


class Sketcher:
    """One pass over the sources, or two for tf-idf, which needs them `rereadable`."""

    def __init__(self, sides: Sequence[Sequence[Source]], settings: Settings, run: Run) -> None:
        check_range("--hashes", settings.get("hashes"), 1, MOST_HASHES)
        self._settings, self._run = settings, run
        self._similarity = settings.replace(threshold=1).similarity()
        self._idf = _Frequencies(sides, settings, run) if self._similarity.weights == "tfidf" else None
        streams = [run.timed("read", stream_batches(side, settings.reading, run)) for side in sides]
        self._firsts = [next(stream, None) for stream in streams]
        self._streams = [
            itertools.chain([] if first is None else [first], stream)
            for first, stream in zip(self._firsts, streams, strict=True)
        ]
        self.measure = MEASURES[
            self._similarity.measure_for(
                any(first.carries_weights for first in self._firsts if first is not None)
            )
        ](self._similarity.threshold)
        if self.measure.family is None:
            raise OptionError(
                f"{self.measure.name} has no hash family; use `lshjoin join`, or `candidates --method allpairs`"
            )
        hashes = round_up_hashes(settings.get("hashes") or _DEFAULT_HASHES[self.measure.family.hash_bits])
        self.family = self.measure.hash_family(hashes, settings.strategy().seed)
        self._fingerprints = [Fingerprint() for _ in sides]
        self._counts, self._empty, self._skipped = [0] * len(sides), 0, 0

    def write(self, path: Path) -> None:
        id_types = [
            first.labels.ids.type if first is not None and first.labels.ids is not None else None
            for first in self._firsts
        ]
        try:
            with self._run.phase("write"):
                write_sketches(
                    path,
                    self._rows(),
                    self.family.hashes * self.family.hash_bits // 8,
                    id_types,
                    self._header,
                )
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            raise InputError(f"the ids change type within the input ({error}); give them one type") from None

    def collect(self, name: str) -> Sketches:
        """The same in memory."""
        parts = list(self._rows())
        nothing = np.empty((0, self.family.hashes * self.family.hash_bits // 8), np.uint8)
        nothing = nothing.view(np.uint64 if self.family.hash_bits == 1 else np.uint16)
        sizes = np.concatenate([np.empty(0, np.uint32), *(part.sizes for part in parts)])
        left, right = (
            join_labels(
                [Labels(part.ids) for part in parts if part.side == side],
                [Places("the input", "record", range(len(sizes)))],
            )
            for side in (0, 1)
        )
        right_start = self._counts[0] if len(self._counts) == 2 else None
        return Sketches(
            name,
            self._header(),
            sizes,
            np.concatenate([nothing, *(part.values for part in parts)]),
            (left, right),
            right_start,
        )

    def report(self) -> dict[str, Any]:
        return {
            "records": sum(self._counts),
            "right_records": self._counts[1] if len(self._counts) == 2 else None,
            "empty_records": self._empty - self._skipped,
            "skipped_records": self._skipped,
            "measure": self.measure.name,
            "family": self.family.name,
            "hashes": self.family.hashes,
            "seed": self.family.seed,
        }

    def _header(self) -> Header:
        options = self._settings.to_store(measure=self.measure.name, seed=self.family.seed)
        details = {"family": self.family.name, "hashes": self.family.hashes, "records": self._counts}
        return Header("sketch", options, [digest.hex() for digest in self._fingerprints], 1.0, details)

    def _rows(self) -> Iterator[SketchRows]:
        yield from self._run.timed("join", self._run.stream(self._sketch, self._batches()))
        warn_of_skipped(self._skipped, self._run)

    def _batches(self) -> Iterator[tuple[int, Batch, Array | None]]:
        for side, stream in enumerate(self._streams):
            for batch in stream:
                self._fingerprints[side].add(batch)
                self._counts[side] += len(batch)
                self._empty += int(np.count_nonzero(np.diff(batch.offsets) == 0))
                self._skipped += batch.skipped
                yield side, batch, self._idf.of(batch) if self._idf else None

    def _sketch(self, task: tuple[int, Batch, Array | None]) -> Iterator[SketchRows]:
        side, batch, idf = task
        tokens, sizes = np.arange(len(batch.keys), dtype=np.uint32), np.diff(batch.offsets)
        records = Records(batch.offsets, tokens, batch.weights, batch.keys, places=(batch.places,))
        weights = self.measure.weigh(records, self._similarity.weights, idf, Run(1))
        keys = (
            batch.keys
            if batch.blocks is None
            else mix_array(batch.keys + np.repeat(mix_array(batch.blocks), sizes))
        )
        for start, stop in split_by_work(
            sizes + _RECORD_OVERHEAD, _HASHED_TOKENS_PER_CALL // self.family.hashes
        ):
            values = self.family.sketch(
                SketchInput(
                    batch.offsets[start:stop], batch.offsets[start + 1 : stop + 1], tokens, weights, keys
                )
            )
            ids = None if batch.labels.ids is None else batch.labels.ids[start:stop]
            yield SketchRows(side, sizes[start:stop].astype(np.uint32), values, ids)


class _Frequencies:
    """The idf of every token, from a first pass. Its memory grows with the distinct tokens."""

    def __init__(self, sides: Sequence[Sequence[Source]], settings: Settings, run: Run) -> None:
        self._vocabulary, counts, records = Vocabulary(), np.zeros(0, np.uint32), 0
        for side in sides:
            for batch in run.timed(
                "read", stream_batches(side, settings.reading, Run(run.threads, "silent"))
            ):
                tokens = self._vocabulary.number(batch.keys)
                if len(self._vocabulary) > len(counts):
                    counts = np.pad(counts, (0, len(self._vocabulary)))
                np.add.at(counts, tokens, np.uint32(1))
                records += len(batch)
        self._idf = inverse_frequencies(counts[: len(self._vocabulary)], records)

    def of(self, batch: Batch) -> Array:
        tokens = self._vocabulary.number(batch.keys)
        if len(self._vocabulary) > len(self._idf):
            raise InputError(
                f"{batch.places.name}: changed while it was being read; run again once it is complete"
            )
        return np.asarray(self._idf[tokens])
