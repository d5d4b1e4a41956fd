"""From sources to batches, and from batches to `Records`."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lshjoin.errors import InputError
from lshjoin.records.batch import Batch
from lshjoin.records.files import InputFile, is_path, stamp
from lshjoin.records.formats.table import file_batches
from lshjoin.records.labels import join_labels
from lshjoin.records.model import MAX_RECORDS, Labels, Places, Records
from lshjoin.records.options import ReadOptions
from lshjoin.records.vocabulary import Vocabulary
from lshjoin.runtime.jit import Array
from lshjoin.runtime.memory import join_bytes
from lshjoin.runtime.messages import counted
from lshjoin.runtime.run import Run

Source = Any  # a path, "-", or the data that `memory_batches` takes


def list_files(sources: Sequence[Source]) -> list[Source]:
    """`sources`, with each folder replaced by its Parquet files."""
    files = []
    for source in sources:
        if is_path(source) and source != "-" and Path(source).is_dir():
            from lshjoin.records.formats.parquet import parquet_files

            files += parquet_files(Path(source))
        else:
            files.append(source)
    return files


def stream_batches(sources: Sequence[Source], options: ReadOptions, run: Run) -> Iterator[Batch]:
    """The records of `sources` in order. Only sparse matrices are held whole."""
    sources, records = list_files(sources), 0
    stamps = list(map(stamp, sources))
    with run.progress(
        "reading", sum(file[1] for file in stamps if file) if all(stamps) else None, "B"
    ) as advance:
        for source in sources:
            for batch in _source_batches(source, options, run, advance):
                records += len(batch)
                if records > MAX_RECORDS:
                    raise InputError(
                        f"{batch.places.name}: has over {MAX_RECORDS:,} records, which is the limit; split it"
                    )
                yield batch


def _source_batches(source: Source, options: ReadOptions, run: Run, advance: Any) -> Iterator[Batch]:
    if is_path(source):
        with InputFile(source, advance) as file:
            yield from file_batches(file, options, run)
    else:
        from lshjoin.records.formats.memory import memory_batches

        yield from memory_batches(source, options, run)


def read_records(
    left: Sequence[Source], right: Sequence[Source], options: ReadOptions, run: Run, weighted: bool = False
) -> Records:
    """All records of both sides. With no `right`, those of a self-join.

    Reading stops once a join of them, with weights if they have any or will be `weighted`, passes the budget.
    """
    with run.phase("read"):
        records = collect(
            [stream_batches(side, options, run) for side in ([left, right] if right else [left])],
            run,
            weighted,
        )
    warn_of_skipped(records.skipped, run)
    return records


def warn_of_skipped(skipped: int, run: Run) -> None:
    if skipped:
        run.warn(f"skipped {counted(skipped, 'bad record')}; each keeps its number, and is in no pair")


def label_bytes(labels: Labels) -> int:
    """The memory that labels take while they are joined and checked."""
    return sum(
        3 * column.nbytes + 40 * len(column)
        for column in (labels.ids, *labels.shown.values())
        if column is not None
    )


def collect(sides: Sequence[Iterable[Batch]], run: Run | None = None, weighted: bool = False) -> Records:
    """The batches of one side or two, gathered."""
    vocabulary = Vocabulary()
    sizes, blocks, tokens, weights = (
        _Column(np.int64),
        _Column(np.uint64),
        _Column(np.uint32),
        _Column(np.float64),
    )
    sizes.extend(np.zeros(1, np.int64))
    labels, places = [Labels(), Labels()], list[Places]()
    carries_weights, skipped, side_start, labels_held = False, 0, 0, 0
    for side, batches in enumerate(sides):
        side_start, first_place, parts = sizes.length - 1, len(places), []
        for batch in batches:
            if batch.weights is not None or weights.length:
                weights.extend(np.ones(tokens.length - weights.length))
                weights.extend(np.ones(len(batch.keys)) if batch.weights is None else batch.weights)
            sizes.extend(np.diff(batch.offsets))
            tokens.extend(vocabulary.number(batch.keys))
            if batch.blocks is not None:
                blocks.extend(batch.blocks)
            carries_weights |= batch.carries_weights
            skipped += batch.skipped
            places.append(batch.places)
            parts.append(batch.labels)
            if run:
                labels_held += label_bytes(batch.labels)
                distinct = tokens.length if blocks.length else len(vocabulary)
                run.check_memory(
                    join_bytes(sizes.length, tokens.length, distinct, weighted or weights.length > 0)
                    + labels_held,
                    "the records",
                )
        labels[side] = join_labels(parts, places[first_place:])
    return Records(
        np.cumsum(sizes.values()),
        tokens.values(),
        weights.values() if weights.length else None,
        vocabulary.keys(),
        carries_weights,
        side_start if len(sides) == 2 else None,
        labels[0],
        labels[1],
        blocks.values() if blocks.length else None,
        skipped,
        tuple(places),
    )


class _Column:
    """An array that grows. Its untouched room costs no memory, where gathering parts would cost it twice."""

    def __init__(self, dtype: type) -> None:
        self._values: Array = np.empty(0, dtype)
        self.length = 0

    def extend(self, values: Array) -> None:
        end = self.length + len(values)
        if end > len(self._values):
            grown = np.empty(
                max(4 * len(self._values), end) if end < 1 << 26 else 2 * end, self._values.dtype
            )
            grown[: self.length] = self.values()
            self._values = grown
        self._values[self.length : end] = values
        self.length = end

    def values(self) -> Array:
        return self._values[: self.length]
