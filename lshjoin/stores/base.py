"""What the engine needs of a job's records, wherever they are."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, Protocol

from lshjoin.data.duplicates import DuplicateGroups
from lshjoin.data.model import Labels, SourceLocations
from lshjoin.data.pairs import Pairs
from lshjoin.execution.executor import Executor
from lshjoin.measures.base import Measure
from lshjoin.runtime.context import Context, Report
from lshjoin.stores.input import ResolvedInput
from lshjoin.stores.prepared import PreparedRecords


@dataclass(frozen=True)
class InputStats:
    """What the outputs and the report say of an input."""

    measure: Measure
    records: int
    right_start: int | None  # the right side's first record; None in a self-join
    labels: tuple[Labels, Labels]
    digests: list[str]  # of each side's content; empty unless they were asked for
    empty: int = 0  # the skipped records are among these
    skipped: int = 0
    removed: int = 0  # So many numbers of the right side belong to records that an index has forgotten.
    distinct: int | None = None  # None until something has looked for copies
    compared: Sequence[str | None] = ()  # This says what was compared of each side, and how.

    @property
    def left_records(self) -> int:
        """The number of records on the left side, which in a self-join is all."""
        return self.records if self.right_start is None else self.right_start

    def with_duplicates(self, duplicates: DuplicateGroups | None) -> "InputStats":
        """These stats with the number of distinct records, if a search has found the `duplicates`."""
        if duplicates is None:
            return self
        return replace(self, distinct=self.records - self.empty - duplicates.copies)

    def report(self) -> Report:
        """The input's part of a report."""
        records = self.records - self.removed
        return {
            "records": records,
            "right_records": None if self.right_start is None else records - self.right_start,
            "empty_records": self.empty - self.skipped,
            "skipped_records": self.skipped,
            "distinct_records": self.distinct,
            "compared": list(self.compared),
            "measure": self.measure.name,
            **self.measure.reported_bound(),
        }


class Partition(Protocol):
    """Some records that fit in memory together. A task may be handed one."""

    def load(self, context: Context) -> PreparedRecords:
        """The records, ready for a search."""


class Fetcher(Protocol):
    """Loads the records of given pairs. A task may be handed one."""

    def holding(self, pairs: Pairs, context: Context) -> Iterator[tuple[PreparedRecords, Pairs]]:
        """Yield the pairs in parts, as (records that fit in memory, pairs renumbered within those records)."""


class RecordStore:
    """The records of a search, and the executor that its tasks run on."""

    place: ClassVar[Literal["memory", "shards", "index"]] = "memory"

    def __init__(self, input: ResolvedInput, stats: InputStats, executor: Executor) -> None:
        self.input, self.stats, self.executor = input, stats, executor

    def whole(self, bytes_per_record: float = 0) -> Partition | None:
        """All records as one partition, or None if they do not fit with `bytes_per_record` more for each."""
        return None


class InputStore(RecordStore, ABC):
    """A store that has read both sides of a job, and can give any of their records again."""

    @abstractmethod
    def fetcher(self) -> Fetcher:
        """The object that loads the records of given pairs, so that those can be verified."""

    @abstractmethod
    def locations(self) -> Sequence[SourceLocations]:
        """Where the records were read, in order."""

    def release(self) -> None:
        """Let go of any records in memory, once nothing is left to search or to verify."""
