"""An index that is open: its segments, and the rules by which further records are read and weighed for it."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lshjoin.data.batch import Batch, within_blocks
from lshjoin.data.dense import as_sparse
from lshjoin.data.model import Labels, Records, VectorType
from lshjoin.data.weights import inverse_frequencies
from lshjoin.errors import InputError
from lshjoin.io.files import InputFile, is_path, stamp
from lshjoin.io.formats.guess import format_by_name
from lshjoin.io.formats.registry import FORMATS, PARTICULAR_OPTIONS, identify
from lshjoin.io.read import Source, list_files
from lshjoin.measures.base import Measure
from lshjoin.options.spec import Settings, spell
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.stores.index.file import IndexFile
from lshjoin.stores.index.labels import StoredLabel, decode_schema, labels_of
from lshjoin.stores.index.segment import Segment
from lshjoin.stores.index.table import find_keys

_CHECKED_AT_ONCE = 1 << 24  # a file up to this size is checked whole when it is opened
_FIXED = ("measure", "weights", "seed", "tokens")  # a source may have its own other options
_OF_A_FILE = ("format", "encoding", "delimiter", "skip_rows", "no_header")


class SavedIndex:
    def __init__(self, path: Path) -> None:
        self.file = file = IndexFile(path)
        self.name, self.header, details = file.name, file.header, file.header.details
        with file.decoding():
            self.segments = [Segment(entry, file.pages(entry["place"])) for entry in file.segments]
            self.vector_type: VectorType | None = details["form"] and VectorType(*details["form"])
            self.schema = None if details["labels"] is None else decode_schema(details["labels"])
            self.settings = (
                Settings()
                .inherit(self.header.options, self.name)
                .replace(recall=self.header.options["recall"])
            )
            self.measure = self.measure_at(self.settings)
            self._idf = file.idf and file.pages(file.idf)
            self.records = sum(segment.records for segment in self.segments)
        if file.size <= _CHECKED_AT_ONCE:
            self.check()

    @property
    def is_sparse(self) -> bool:
        """Whether it holds tokens. An index with no content yet is neither sparse nor dense."""
        return self.vector_type is None and any(segment.entries for segment in self.segments)

    def check(self) -> None:
        for pages in self._all_pages():
            pages.check_all()

    def limit_mapping(self, capacity: float, threads: int = 1) -> None:
        """Keep no more than so many bytes of the file mapped."""
        for pages in self._all_pages():
            pages.capacity = np.inf if self.file.size <= capacity else min(capacity / threads, pages.size - 1)

    def _all_pages(self) -> list[Any]:
        return [*(segment.pages for segment in self.segments), *filter(None, [self._idf])]

    def measure_at(self, settings: Settings) -> Measure:
        return self.header.measure(settings.similarity().threshold)

    def labels(self, segments: Sequence[Segment] | None = None) -> Labels:
        """Labels that stay in the file until they are taken."""
        places = [(segment.first, segment.pages) for segment in segments or self.segments]
        return labels_of(
            {field.name: StoredLabel(places, field.name, field.type) for field in self.schema or ()}
        )

    def settings_for(self, sources: Sequence[Source], given: Settings) -> Settings:
        """`given`, completed by the options that the index was read with, as far as they apply to these sources."""
        options, own_kind = self.header.options, self.header.details["source"]
        try:
            kind = source_kind(sources, given) or own_kind
        except InputError:  # the content alone does not tell, so the index's own options do
            kind = "sets" if options["tokens"] and own_kind != "csv" else own_kind
            given = given.replace(format="csv") if kind == "csv" else given
        given = given.inherit({name: options[name] for name in _FIXED}, self.name)
        usual = {
            name: options.get(name)
            for name in (*PARTICULAR_OPTIONS, *_OF_A_FILE, "on_error")
            if name != "show"
        }
        particular = FORMATS[kind].options if kind in FORMATS else ("tokens",)
        unfit = {name for name in PARTICULAR_OPTIONS if name not in particular}
        unfit |= set() if kind == own_kind else set(_OF_A_FILE)
        settings = given.replace(
            **{
                name: None if name in unfit else value
                for name, value in usual.items()
                if name == "tokens" or given.get(name) is None
            }
        )
        blocks = self.settings.reading.block_by
        if len(settings.reading.block_by) != len(blocks):
            made = f"with --block-by {spell(blocks)}" if blocks else "without --block-by"
            raise InputError(f"{self.name}: was made {made}; give records that are read alike")
        return settings.replace(legacy_keys=self.header.version == 1)

    def idf_of(self, keys: Array) -> Array | None:
        """The frozen idf. A token that the first records lacked counts as in none of them."""
        if not self._idf:
            return None
        places, counts = find_keys(self._idf, "keys", keys), np.zeros(len(keys))
        counts[places >= 0] = self._idf.rows("counts", places[places >= 0])
        return inverse_frequencies(counts, self.header.details["weighed_records"])

    def fitting(self, batches: Iterator[Batch], measure: Measure, context: Context) -> Iterator[Batch]:
        """The batches, weighed, in the form of the index's own records."""
        for batch in batches:
            if self.vector_type is not None and len(batch.keys):
                check_vector_type(batch, self.vector_type, self.name)
            batch = as_sparse(batch) if self.is_sparse else batch
            yield weighed(batch, measure, self.header.options["weights"], self.idf_of(batch.keys), context)


def source_kind(sources: Sequence[Source], settings: Settings) -> str | None:
    """The format of the first source: "items" for a list in memory, and None for a stream that may be any."""
    source = list_files(sources)[0]
    if not is_path(source):
        return (
            "npy" if isinstance(source, np.ndarray) else "parquet" if hasattr(source, "columns") else "items"
        )
    if named := settings.get("format") or format_by_name(str(source)):
        return str(named)
    if not stamp(source):
        return None
    with InputFile(source) as file:
        return identify(file, settings.reading, Context(1, "silent"))[0]


def check_vector_type(batch: Batch, vector_type: VectorType, name: str) -> None:
    if batch.vector_type is None or (batch.vector_type.is_bits, batch.vector_type.width) != (
        vector_type.is_bits,
        vector_type.width,
    ):
        own = "tokens" if batch.vector_type is None else f"rows of {batch.vector_type.describe()}"
        raise InputError(
            f"{batch.locations.describe(0)} on: has {own}, but {name} has rows of {vector_type.describe()}; "
            "give all rows one length"
        )


def weighed(batch: Batch, measure: Measure, scheme: str, idf: Array | None, context: Context) -> Batch:
    """The batch with the weights that the measure compares, so that a merge never has to weigh it again."""
    if batch.vector_type is not None:
        return measure.weigh_batch(batch)
    records = Records(
        batch.offsets,
        np.arange(len(batch.keys), dtype=np.uint32),
        batch.weights,
        batch.keys,
        locations=(batch.locations,),
    )
    weights = (
        measure.weigh(records, scheme, idf, context).astype(np.float64) if measure.reads_weights else None
    )
    return within_blocks(dataclasses.replace(batch, weights=weights))
