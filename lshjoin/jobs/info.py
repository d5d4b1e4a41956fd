"""What an input or a stored file holds."""

from pathlib import Path
from typing import Any

import numpy as np

from lshjoin.options import default_measure
from lshjoin.records.dense import sparse_parts
from lshjoin.records.files import InputFile, name_of, rereadable, stamp
from lshjoin.records.fingerprint import Fingerprint
from lshjoin.records.formats.guess import INDEX_MAGIC
from lshjoin.records.formats.parquet import open_parquet, parquet_batches
from lshjoin.records.formats.table import identify
from lshjoin.records.read import list_files, stream_batches
from lshjoin.records.vocabulary import Vocabulary
from lshjoin.runtime.run import Run
from lshjoin.settings import Settings
from lshjoin.stored.header import stored_header


def _describe_index(path: Path) -> dict[str, Any]:
    from lshjoin.index.saved import SavedIndex

    index = SavedIndex(path)
    index.limit_mapping(0)
    index.check()
    facts = {name: value for name, value in index.header.to_json().items() if name != "details"}
    methods = sorted({segment.access.describe()["strategy"] for segment in index.segments})
    rows = {"row_type": index.form.kind, "row_length": index.form.width} if index.form else {}
    sizes = {"records": index.records, "segments": len(index.segments), "bytes": index.file.size}
    return {"file": index.name, **facts, **rows, **sizes, "searched_by": methods}


def describe_file(source: str, settings: Settings, run: Run) -> dict[str, Any]:
    if stamp(source):
        with InputFile(source) as stream:
            if stream.start == INDEX_MAGIC:
                return _describe_index(Path(source))
    if header := stored_header(source):
        with InputFile(source) as stream, open_parquet(stream.name, stream.seekable()) as file:
            rows = sum(map(len, parquet_batches(stream.name, file)))  # reading them checks every page
            return {"file": stream.name, **header.to_json(), "rows": rows, "columns": file.schema_arrow.names}
    with rereadable([source]) as sources:
        with InputFile(list_files(sources)[0]) as stream:
            kind = identify(stream, settings.reading, Run(1, "silent"))[0]
        vocabulary, fingerprint, sizes = Vocabulary(), Fingerprint(), [np.empty(0, np.uint32)]
        weighted = named = False
        skipped = 0
        form = None
        for batch in stream_batches(sources, settings.reading, run):
            form = form or batch.form
            for part in sparse_parts(batch):
                vocabulary.number(part.keys)
                fingerprint.add(part)
                sizes.append(np.diff(part.offsets).astype(np.uint32))
            weighted, named, skipped = (
                weighted or batch.carries_weights,
                batch.labels.ids is not None,
                skipped + batch.skipped,
            )
    lengths = np.concatenate(sizes)
    summaries: dict[str, Any] = {"least": np.min, "median": np.median, "mean": np.mean, "most": np.max}
    return {
        "file": name_of(source),
        "kind": "input",
        "format": kind,
        **({"row_type": form.kind, "row_length": form.width} if form else {}),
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
        "default_measure": default_measure(weighted, "raw"),
        "fingerprint": [fingerprint.hex()],
    }
