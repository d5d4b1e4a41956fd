"""What an input or a stored file holds."""

from typing import Any

import numpy as np

from lshjoin.data.dense import vector_type_of
from lshjoin.data.digest import ContentDigest
from lshjoin.data.model import VectorType
from lshjoin.data.vocabulary import Vocabulary
from lshjoin.io.files import InputFile, rereadable, stamp
from lshjoin.io.formats.detection import INDEX_MAGIC
from lshjoin.io.formats.parquet import open_parquet, parquet_batches
from lshjoin.io.formats.registry import identify
from lshjoin.io.listing import list_files
from lshjoin.measures.registry import measure_type
from lshjoin.options.spec import JobSpec
from lshjoin.runtime.context import Context, Report
from lshjoin.stage_files.header import stored_header
from lshjoin.storage.location import Location
from lshjoin.stores.index.saved import SavedIndex
from lshjoin.stores.input import InputRequest


def _describe_vectors(vector_type: VectorType | None) -> Report:
    return {"row_type": vector_type.element, "row_length": vector_type.width} if vector_type else {}


def _describe_index(path: Location) -> Report:
    index = SavedIndex.open(path).mapping_at_most(0)
    index.check()
    facts = {name: value for name, value in index.header.to_json().items() if name != "details"}
    methods = sorted({segment.access.describe()["strategy"] for segment in index.segments})
    facts["version"] = index.file.version
    return {
        "file": index.name,
        **facts,
        "compared": index.input_schema.description,
        **_describe_vectors(index.vector_type),
        "records": index.records,
        "removed_but_stored": sum(segment.numbering.removed for segment in index.segments),
        "segments": len(index.segments),
        "bytes": index.file.size,
        "searched_by": methods,
    }


def describe_file(source: Location, spec: JobSpec, context: Context) -> Report:
    """The facts that `info` prints about an index, a stage file or an input."""
    if stamp(source):
        with InputFile(source) as stream:
            if stream.start.startswith(INDEX_MAGIC):
                return _describe_index(source)
    if header := stored_header(source):
        with InputFile(source) as stream, open_parquet(stream.name, stream.seekable()) as file:
            rows = sum(map(len, parquet_batches(stream.name, file)))  # Reading the rows checks every page.
            return {"file": stream.name, **header.to_json(), "rows": rows, "columns": file.schema_arrow.names}
    with rereadable(list_files([source], spec, context)) as sources:
        with InputFile(sources[0]) as stream:
            kind = identify(stream, spec, Context(1, "silent"))[0]
        request = InputRequest([sources], spec)
        schema = request.new_schema(spec)
        vocabulary, fingerprint, sizes = Vocabulary(), ContentDigest(), [np.empty(0, np.uint32)]
        weighted = named = False
        skipped = 0
        vector_type = None
        for batch in request.read_side(0, schema, context):
            vector_type = vector_type or vector_type_of(batch)
            for part in batch.token_parts():
                vocabulary.number(part.keys)
                fingerprint.add(part)
                sizes.append(part.sizes.astype(np.uint32))
            weighted = weighted or batch.carries_weights
            named = batch.labels.ids is not None
            skipped += batch.skipped
    lengths = np.concatenate(sizes)
    summaries: dict[str, Any] = {"least": np.min, "median": np.median, "mean": np.mean, "most": np.max}
    return {
        "file": str(source),
        "kind": "input",
        "format": kind,
        "files": len(sources),
        "compared": schema.description,
        **_describe_vectors(vector_type),
        "records": len(lengths),
        "empty_records": int((lengths == 0).sum()) - skipped,
        "skipped_records": skipped,
        "tokens": int(lengths.sum()),
        "distinct_tokens": len(vocabulary),
        "record_length": {
            name: round(summary(lengths).item(), 2) for name, summary in summaries.items() if len(lengths)
        },
        "has_weights": weighted,
        "has_ids": named,
        "default_measure": "fields" if spec.fields else measure_type(None, "raw", weighted).name,
        "fingerprint": [fingerprint.hex()],
    }
