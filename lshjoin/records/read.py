"""From sources to batches, and from batches to `Records`."""

import itertools
import os
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from lshjoin.errors import InputError, OptionError
from lshjoin.records.batch import Batch
from lshjoin.records.lines import Chunk, read_chunks
from lshjoin.records.model import Records
from lshjoin.records.options import ReadOptions
from lshjoin.records.sets import parse_sets
from lshjoin.records.svmlight import parse_svmlight
from lshjoin.records.vocabulary import Vocabulary
from lshjoin.runtime.run import Run

Source = str | os.PathLike[str]

_PARSERS: dict[str, Callable[[Chunk, ReadOptions], Batch]] = {"sets": parse_sets, "svmlight": parse_svmlight}
_SUFFIXES = {".sets": "sets", ".svm": "svmlight", ".libsvm": "svmlight"}
_OTHER_KINDS = {".csv", ".tsv", ".jsonl", ".json", ".parquet", ".mtx", ".npz", ".npy", ".clu", ".edges"}
_UNUSED_OPTIONS = (
    "columns",
    "id_column",
    "show",
    "block_by",
    "tokens",
    "undirected",
    "delimiter",
    "no_header",
)
_SVMLIGHT_LINE = re.compile(rb"^(?:[-+\d.,eE]*[ \t]+)?(?:qid:\d+[ \t]+)?\d+:[-+.\d]", re.MULTILINE)


def stream_batches(sources: Sequence[Source], options: ReadOptions, run: Run) -> Iterator[Batch]:
    """The records of `sources` in order, in memory that does not grow with them."""
    for name in _UNUSED_OPTIONS:
        if getattr(options, name):
            raise OptionError(f"the option {name} does not apply to sets or svmlight input")
    with run.progress("reading", None, "B") as advance:
        for source in sources:
            if not isinstance(source, str | os.PathLike):
                raise InputError(f"cannot read a {type(source).__name__}; give a path")
            chunks = read_chunks(os.fspath(source), options, advance)
            if first := next(chunks, None):
                parse = partial(_PARSERS[options.format or _guess_format(first)], options=options)
                yield from run.map(parse, itertools.chain([first], chunks))


def read_records(left: Sequence[Source], right: Sequence[Source], options: ReadOptions, run: Run) -> Records:
    """All records of both sides. With no `right`, those of a self-join."""
    vocabulary = Vocabulary()
    sizes, tokens, weights = [np.zeros(1, np.int64)], [], []
    carries_weights, skipped, side_start = False, 0, 0
    for side in (left, right):
        side_start = sum(map(len, sizes)) - 1
        for batch in stream_batches(side, options, run):
            sizes.append(np.diff(batch.offsets))
            tokens.append(vocabulary.number(batch.keys))
            weights.append(batch.weights)
            carries_weights |= batch.carries_weights
            skipped += batch.skipped
    all_weights = None
    if any(part is not None for part in weights):
        parts = zip(tokens, weights, strict=True)
        all_weights = np.concatenate([np.ones(len(held)) if part is None else part for held, part in parts])
    return Records(
        np.cumsum(np.concatenate(sizes)),
        np.concatenate([np.empty(0, np.uint32), *tokens]),
        all_weights,
        vocabulary.keys(),
        carries_weights,
        side_start if right else None,
        skipped=skipped,
    )


def _guess_format(first: Chunk) -> str:
    name = re.sub(r"\.(gz|bz2|xz|zst|zstd)$", "", first.name.lower())
    suffix = Path(name).suffix
    if suffix in _OTHER_KINDS or Path(name).name.startswith("docword."):
        raise InputError(
            f"{first.name}: its name is not that of a sets or svmlight file; if it is one, give --format"
        )
    lines = [line for line in first.text[: 1 << 16].split(b"\n") if line.strip() and line[:1] != b"#"][:20]
    has_features = 2 * sum(bool(_SVMLIGHT_LINE.match(line)) for line in lines) > len(lines)
    return _SUFFIXES.get(suffix, "svmlight" if has_features else "sets")
