"""What the readers note about a side's values, so that a job can judge its whole input once it has been read."""

import json
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from lshjoin.data.keys import value_keys
from lshjoin.runtime.jit import Array
from lshjoin.storage.location import Location

_MAX_VALUES = 1 << 16
_MAX_WAITING, _MAX_PARTS = 4 * _MAX_VALUES, 64
_MAX_LENGTH = 200  # A longer value is cut, so that a column of documents takes little memory.

# A count has a topic, and then any column and value that it is about.
Topic = tuple[str, ...]
FILLED = "filled"
ONE_TOKEN = "one token"
PLACEHOLDER = "placeholder"
OUT_OF_REACH = "out of reach"
LACKING = "lacking"


class DistinctValues(NamedTuple):
    """The distinct texts of a column. Past `_MAX_VALUES`, they are a sample: those with the lowest `ranks`."""

    parts: tuple[pa.Array, ...]  # A text may be in several of these.
    is_sample: bool = False

    @classmethod
    def of(cls, texts: pa.Array) -> "DistinctValues":
        """The distinct ones of these large strings, without the empty one."""
        import pyarrow.compute as pc

        distinct = texts.unique()
        distinct = distinct.filter(pc.greater(pc.binary_length(distinct), 0))
        return cls((pc.utf8_slice_codeunits(distinct, 0, _MAX_LENGTH),))

    def joined(self, other: "DistinctValues") -> "DistinctValues":
        """The values of both."""
        both = DistinctValues(self.parts + other.parts, self.is_sample or other.is_sample)
        is_due = len(both.parts) > _MAX_PARTS or sum(map(len, both.parts)) > _MAX_WAITING
        return both.compacted() if is_due else both

    def compacted(self) -> "DistinctValues":
        """The same values in one part. Which ones it holds does not depend on how the column was cut into parts."""
        texts = pa.concat_arrays(self.parts).unique()
        if len(texts) <= _MAX_VALUES:
            return DistinctValues((texts,), self.is_sample)
        order = ranks(texts)
        return DistinctValues((texts.filter(order <= np.partition(order, _MAX_VALUES)[_MAX_VALUES]),), True)


def ranks(texts: pa.Array) -> Array:
    """A hash of each text. The spellings of one number share it, so that a sample has all of them or none."""
    import pyarrow.compute as pc

    return value_keys(pc.ascii_trim(texts, " +-.0"))


@dataclass(frozen=True)
class Survey:
    """Counts, and the distinct values of the columns that are compared for equality. Surveys add up."""

    counts: Counter[Topic] = field(default_factory=Counter)
    values: Mapping[str, DistinctValues] = field(default_factory=dict)

    def __add__(self, other: "Survey") -> "Survey":
        in_both = (key for key in other.values if key in self.values)
        shared = {key: self.values[key].joined(other.values[key]) for key in in_both}
        return Survey(self.counts + other.counts, {**self.values, **other.values, **shared})

    def save(self, path: Path) -> None:
        """Write the survey of a task to a file, unless it is empty."""
        if self.counts or self.values:
            compact = {key: values.compacted() for key, values in self.values.items()}
            values = {key: (texts.to_pylist(), is_sample) for key, ((texts,), is_sample) in compact.items()}
            path.write_text(json.dumps([list(self.counts.items()), values]))

    @classmethod
    def load(cls, path: Location) -> "Survey":
        """Read what `save` wrote."""
        counts, values = json.loads(path.read_bytes()) if path.exists() else ([], {})
        distinct = {
            key: DistinctValues((pa.array(texts, pa.large_string()),), is_sample)
            for key, (texts, is_sample) in values.items()
        }
        return cls(Counter({tuple(topic): count for topic, count in counts}), distinct)
