"""An index that is open: its segments, and the rules by which further records are read and weighed for it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from lshjoin.data.batch import Batch, TokenBatch, as_tokens, within_blocks
from lshjoin.data.dense import vector_type_of
from lshjoin.data.model import Labels, VectorType
from lshjoin.data.tfidf import TokenCounts
from lshjoin.errors import InputError
from lshjoin.io.files import InputFile, Source, is_path, stamp
from lshjoin.io.formats.detection import format_by_name
from lshjoin.io.formats.registry import FORMATS, PARTICULAR_OPTIONS, identify
from lshjoin.io.listing import list_files
from lshjoin.io.schema import InputSchema
from lshjoin.measures.base import Measure
from lshjoin.options.spec import JobSpec
from lshjoin.options.table import READ_OPTIONS, TEXT_OPTIONS, ReadOptions
from lshjoin.options.wording import spell
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.jit import Array
from lshjoin.storage.location import Location
from lshjoin.stores.index.file import NUMBERED, IndexFile
from lshjoin.stores.index.key_table import find_keys
from lshjoin.stores.index.pages import Pages
from lshjoin.stores.index.segment import AnySegment, open_segment
from lshjoin.stores.index.stored_labels import StoredLabel, decode_schema, labels_of
from lshjoin.stores.input import InputRequest
from lshjoin.stores.source_store import SourceStore, refuse_fields

_CHECKED_AT_ONCE = 1 << 24  # A file up to this size is checked whole when it is opened.
STRATEGY = ("recall", "method", "tradeoff")  # These hold for every segment that is ever written.
# A source may have its own values of the other options.
_FIXED = ("measure", "power", "bandwidth", "weights", "seed", *TEXT_OPTIONS)
_OF_ANY_SOURCE, _OF_THE_KIND = ("on_error", "reads_as_first_release"), ("kind", "packed_bits")
# Every other reading option, such as the delimiter, is handed down to files of the index's own format.
_OF_A_FILE = [
    name for name in READ_OPTIONS if name not in (*PARTICULAR_OPTIONS, *_OF_ANY_SOURCE, *_OF_THE_KIND)
]


@dataclass
class RecordType:
    """The one type of an index's records. It is undecided until the index has any content."""

    vector_type: VectorType | None = None
    is_sparse: bool = False

    def conform(self, batch: Batch, measure: Measure, index: str) -> Batch:
        """Convert the batch to this type, and weigh it for the measure, so that no later merge has to."""
        if "tokens" not in measure.kinds:  # Only tokens and rows have several types, or weights.
            return batch
        found = vector_type_of(batch)
        if batch.entries and not (self.is_sparse or self.vector_type):
            self.vector_type, self.is_sparse = found, found is None
        wanted = self.vector_type
        shape = found and (found.kind, found.width)
        if wanted and batch.entries and shape != (wanted.kind, wanted.width):
            raise InputError(
                f"{batch.locations.describe(0)} on: has {f'rows of {found.describe()}' if found else 'tokens'}, but "
                f"{index} has rows of {wanted.describe()}; give all rows one length"
            )
        weighed = measure.weigh_batch(as_tokens(batch) if self.is_sparse else batch)
        return within_blocks(weighed) if isinstance(weighed, TokenBatch) else weighed


class SavedIndex:
    """One state of an index file, mapped into memory."""

    def __init__(self, file: IndexFile) -> None:
        self.file = file
        self.name, self.header, details = file.name, file.header, file.header.details
        with file.decoding():
            self._pages: list[Pages] = []
            self.segments = [open_segment(entry, self._pages_at) for entry in file.segments]
            self.vector_type = VectorType.from_json(details["form"])
            self.schema = None if details["labels"] is None else decode_schema(details["labels"])
            strategy = JobSpec.of(**{name: self.header.options.get(name) for name in STRATEGY})
            self.spec = strategy.inherit(self.header.options, self.name)
            self.input_schema = InputSchema.from_json(details, self.spec, "the index")
            self.measure = self.header.measure(self.spec.bound(required=True))
            self._idf = self._pages_at(file.idf) if file.idf else None
            self.records = sum(segment.records for segment in self.segments)
            self.next_number = int(details.get(NUMBERED, self.records))

    @classmethod
    def open(cls, path: Location) -> Self:
        """Map the index at `path`. A small one is checked whole."""
        index = cls(IndexFile(path))
        if index.file.size <= _CHECKED_AT_ONCE:
            index.check()
        return index

    def _pages_at(self, place: Report) -> Pages:
        self._pages.append(self.file.pages(place))
        return self._pages[-1]

    @property
    def has_content(self) -> bool:
        """Whether any stored record is not empty."""
        return any(segment.entries for segment in self.segments)

    def record_type(self) -> RecordType:
        """The type that further records must be brought to."""
        return RecordType(self.vector_type, is_sparse=self.has_content and self.vector_type is None)

    def check(self) -> None:
        """Check every page against its checksum."""
        for pages in self._pages:
            pages.check_all()

    def mapping_at_most(self, capacity: float, threads: int = 1) -> "SavedIndex":
        """This index, or a copy of it that keeps at most `capacity` bytes mapped. The original is not changed."""
        if self.file.size <= capacity:
            return self
        limited = SavedIndex(self.file)
        for pages in limited._pages:
            pages.capacity = min(capacity / threads, pages.size - 1)
        return limited

    def labels(self, segments: Sequence[AnySegment] | None = None) -> Labels:
        """The labels of these segments, or of all. They stay in the file until they are taken."""
        places = [(segment.numbering, segment.pages) for segment in segments or self.segments]
        columns = {field.name: StoredLabel(places, field.name, field.type) for field in self.schema or ()}
        return labels_of(columns)

    def inheriting(self, given: JobSpec) -> JobSpec:
        """`given`, with the options that hold for all records of the index. It must not contradict those."""
        fixed = {name: self.header.options.get(name) for name in _FIXED}
        # Hamming distance on strings is another measure than on tokens or bits, although it has the same name.
        if self.measure.name == "hamming" and "string" in (self.spec.kind, given.kind):
            fixed["kind"] = self.spec.kind or ("bits" if self.vector_type else "tokens")
        return given.inherit(fixed, self.name)

    def spec_for(self, sources: Sequence[Source], given: JobSpec) -> JobSpec:
        """`given`, completed by the options that the index was read with, as far as they apply to these sources."""
        options, index_format = self.header.options, self.header.details["source"]
        refuse_fields(given, "an index")
        try:
            file_format = source_format(sources, given) or index_format
        except InputError:  # The content alone does not tell, so the index's own options do.
            is_text = self.spec.text_flag or self.spec.stated_kind in ("text", "vector")
            file_format = "sets" if is_text and index_format != "csv" else index_format
            given = given.replace(format="csv") if file_format == "csv" else given
        given = self.inheriting(given)
        suited = FORMATS[file_format].options if file_format in FORMATS else (*TEXT_OPTIONS, "missing")
        names = [
            *(name for name in suited if name != "show"),
            *(_OF_A_FILE if file_format == index_format else ()),
            *_OF_ANY_SOURCE,
        ]
        takes_kind = file_format not in FORMATS or self.spec.stated_kind in FORMATS[file_format].kinds
        if takes_kind and not given.stated_kind:
            names += _OF_THE_KIND
        spec = given.replace(**dict.fromkeys(TEXT_OPTIONS)).with_defaults(
            **{name: options.get(name) for name in names}
        )
        if len(spec.block_by) != len(blocks := self.spec.block_by):
            made = f"with --block-by {spell(blocks)}" if blocks else "without --block-by"
            raise InputError(f"{self.name}: was made {made}; give records that are read alike")
        return spec

    def read(
        self, sources: Sequence[Source], spec: JobSpec, context: Context, adds: bool = False
    ) -> SourceStore:
        """Further records, read and keyed as the index's own were, and weighed by its frozen idf."""
        counts = TokenCounts(self.header.details["weighed_records"], self._counts_of) if self._idf else None
        request = InputRequest([sources], spec, keying="legacy" if self.header.version == 1 else "usual")
        schema = request.new_schema(spec, self.input_schema)
        if adds:  # Added records are of the index's own collection, and so must be compared on its column.
            schema.default_column = self.input_schema.default_column
        return SourceStore(request, context, counts, [schema])

    def _counts_of(self, keys: Array) -> Array:
        """How many of the records that gave the idf have each of these tokens. It is 0 for a token that is new."""
        assert self._idf is not None
        places, counts = find_keys(self._idf, "keys", keys), np.zeros(len(keys))
        counts[places >= 0] = self._idf.rows("counts", places[places >= 0])
        return counts


def source_format(sources: Sequence[Source], options: ReadOptions) -> str | None:
    """The format of the first source: "items" for a list in memory, and None for a stream that may be any."""
    source = list_files(sources, options, Context(1, "silent"))[0]
    if isinstance(source, np.ndarray):
        return "npy"
    if not is_path(source):
        from lshjoin.io.formats.python_data import has_columns

        return "parquet" if has_columns(source, options) else "items"
    if named := options.format or format_by_name(str(source)):
        return named
    if not stamp(source):
        return None
    with InputFile(source) as file:
        return identify(file, options, Context(1, "silent"))[0]
