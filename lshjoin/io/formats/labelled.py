"""Giving the records of a format that has no columns the labels that their folders name."""

import functools
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Self

import pyarrow as pa

from lshjoin.data.batch import Batch
from lshjoin.io.formats.table_rows import with_labels
from lshjoin.io.parts import Decoded, Part, Value
from lshjoin.io.values.reading import Reading, Storage
from lshjoin.options.table import ReadOptions


def labelled(
    parts: Iterable[Part | Decoded], values: Sequence[pa.Scalar], options: ReadOptions
) -> Iterator[Part | Decoded]:
    """The parts of one file, whose records all have these values for the options' `label_names`."""
    for part in parts:
        if isinstance(part, Part):  # Only a `Part` knows its length before it is decoded.
            columns = [pa.repeat(value, len(part.locations.numbers)) for value in values]
            yield _Labelled(part, columns, options)
        else:
            yield part._replace(batches=functools.partial(_labelled_batches, part, values, options))


def _labelled_batches(part: Decoded, values: Sequence[pa.Scalar], options: ReadOptions) -> Iterator[Batch]:
    for batch in part.batches():
        yield with_labels(batch, [pa.repeat(value, len(batch)) for value in values], options)


class _Labelled(Part):
    def __init__(self, part: Part, labels: list[pa.Array], options: ReadOptions) -> None:
        self._part, self._labels, self._options = part, labels, options
        self.locations, self.subject, self.reading = part.locations, part.subject, part.reading

    @property
    def storage(self) -> Storage:
        return self._part.storage

    @property
    def size(self) -> int:
        return self._part.size

    @property
    def merge_key(self) -> Hashable:
        return "labelled", self._part.merge_key

    def values(self) -> Iterator[tuple[int, object]]:
        return self._part.values()

    @classmethod
    def merged(cls, parts: Sequence[Self]) -> Self:
        labels = list(map(pa.concat_arrays, zip(*(part._labels for part in parts), strict=True)))
        return cls(parts[0]._part.merged([part._part for part in parts]), labels, parts[0]._options)

    def batch(self, reading: Reading) -> Batch:
        return with_labels(self._part.batch(reading), self._labels, self._options)

    def originals(self, rows: Sequence[int], reading: Reading) -> list[list[Value]]:
        shown = list(zip(self._options.show[::-1], self._labels[::-1], strict=False))[::-1]
        return [
            [*record, *(Value(name, str(column[row].as_py()), "text") for name, column in shown)]
            for row, record in zip(rows, self._part.originals(rows, reading), strict=True)
        ]
