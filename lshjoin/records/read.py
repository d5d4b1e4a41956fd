"""From sources to batches, and from batches to `Records`."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lshjoin.errors import OptionError
from lshjoin.records.batch import Batch
from lshjoin.records.formats import file_batches
from lshjoin.records.labels import join_labels
from lshjoin.records.memory import memory_batches
from lshjoin.records.model import Records
from lshjoin.records.options import ReadOptions
from lshjoin.records.vocabulary import Vocabulary
from lshjoin.runtime.run import Run

Source = Any  # a path, "-", or the data that `memory_batches` takes


def stream_batches(sources: Sequence[Source], options: ReadOptions, run: Run) -> Iterator[Batch]:
    """The records of `sources` in order. Only edge lists and matrix files are held whole."""
    with run.progress("reading", None, "B") as advance:
        for source in sources:
            if isinstance(source, str | os.PathLike):
                yield from file_batches(os.fspath(source), options, run, advance)
                continue
            if (options.id_column or options.show or options.block_by) and not hasattr(source, "schema"):
                raise OptionError("id_column, show and block_by need a table")
            yield from memory_batches(source, options, run)


def read_records(left: Sequence[Source], right: Sequence[Source], options: ReadOptions, run: Run) -> Records:
    """All records of both sides. With no `right`, those of a self-join."""
    vocabulary = Vocabulary()
    sizes, tokens, weights = [np.zeros(1, np.int64)], [], []
    carries_weights, skipped, side_start = False, 0, 0
    labelled: tuple[list[Batch], list[Batch]] = ([], [])
    for side, kept in zip((left, right), labelled, strict=True):
        side_start = sum(map(len, sizes)) - 1
        for batch in stream_batches(side, options, run):
            sizes.append(np.diff(batch.offsets))
            tokens.append(vocabulary.number(batch.keys))
            weights.append(batch.weights)
            carries_weights |= batch.carries_weights
            skipped += batch.skipped
            kept.append(replace(batch, keys=np.empty(0, np.uint64), weights=None))
    blocks = [batch.blocks for side in labelled for batch in side if batch.blocks is not None]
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
        join_labels(labelled[0]),
        join_labels(labelled[1]),
        np.concatenate(blocks) if blocks else None,
        skipped,
    )
