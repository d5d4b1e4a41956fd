"""Which columns of a table make up its records."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pyarrow as pa

from lshjoin.data.column_types import is_list, is_text
from lshjoin.errors import InputError
from lshjoin.io.column_paths import (
    ColumnPath,
    ShapeOf,
    find_column,
    find_path,
    list_columns,
    matching_columns,
    shape_of_type,
)
from lshjoin.io.parts import DefaultColumn
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.arrow_arrays import is_binary


class Candidates(NamedTuple):
    """The columns that could be a table's content, if none is named."""

    textual: Sequence[str] = ()  # These hold texts or lists.
    hashes: Sequence[str] = ()  # These hold unsigned 64-bit integers or bytes.
    integers: Sequence[str] = ()
    floats: Sequence[str] = ()  # A data frame turns hashes into these as soon as one is missing.

    @classmethod
    def of_types(cls, fields: Sequence[tuple[str, pa.DataType]]) -> "Candidates":
        """The candidates among columns of these names and Arrow types."""
        return cls(
            [name for name, kind in fields if is_text(kind) or is_list(kind)],
            [name for name, kind in fields if kind == pa.uint64() or is_binary(kind)],
            [name for name, kind in fields if pa.types.is_integer(kind)],
            [name for name, kind in fields if kind == pa.float64()],
        )


class Chosen(NamedTuple):
    """The columns that were chosen in one file: the content, then the id, the blocks and the shown ones."""

    options: ReadOptions
    paths: tuple[ColumnPath, ...]
    # These are the columns that the file's folders name, and that it lacks.
    constants: Mapping[str, pa.Scalar]
    default_column: DefaultColumn | None = None
    caveat: str | None = None
    names: Sequence[str] = ()  # These are all the columns that there were to choose from.

    @property
    def stored(self) -> list[ColumnPath]:
        """The paths that a reader must fetch from the file, each once."""
        return [path for path in dict.fromkeys(self.paths) if path.column not in self.constants]

    @property
    def stored_columns(self) -> list[str]:
        """The columns that those paths start from, each once."""
        return list(dict.fromkeys(path.column for path in self.stored))


class Selection:
    """Chooses the columns of one file by the options. `partitions` are the columns that its folders name."""

    def __init__(self, options: ReadOptions, partitions: Mapping[str, pa.Scalar] | None = None) -> None:
        self.options, self.partitions = options, partitions or {}

    @property
    def expected(self) -> list[str]:
        """The column names that the options lead one to expect, by which a header can be recognised."""
        return [*(self.options.columns or ["text"]), *self.options.label_names]

    def must_guess(self, names: Sequence[str]) -> bool:
        """Whether `choose` has to find the content by the types of the columns."""
        return not (self.options.columns or matching_columns(names, "text"))

    def choose(
        self, table: str, names: Sequence[str], candidates: Candidates, shape_of: ShapeOf | None = None
    ) -> Chosen:
        """Choose among the columns `names` of a `table`. Pass `shape_of=None` for flat tables such as CSV."""
        constants = added_partitions(self.partitions, names)
        every = [*names, *constants]

        def stored_shape(name: str) -> object:
            return shape_of(name) if shape_of and name not in constants else None

        def find(wanted: str) -> ColumnPath:
            path = find_path(wanted, every, stored_shape)
            return path or ColumnPath(find_column(table, every, wanted, stored_shape if shape_of else None))

        labels = list(map(find, self.options.label_names))
        if self.options.columns:
            return Chosen(self.options, (*map(find, self.options.columns), *labels), constants, names=every)
        caveat = None
        if self.must_guess(every):
            spoken_for = list(map(str, labels[: len(labels) - len(self.options.show)]))
            free = Candidates(*([name for name in group if name not in spoken_for] for group in candidates))
            content, caveat = self._guess_content(table, every, free)
        else:
            content = find("text").column
        default = DefaultColumn(table, content, names)
        return Chosen(self.options, (ColumnPath(content), *labels), constants, default, caveat, every)

    def choose_in_schema(self, table: str, schema: pa.Schema) -> Chosen:
        """Choose among the columns of an Arrow schema."""
        if b"lshjoin" in (schema.metadata or {}) and self.expected[0] == "text":
            raise InputError(
                f"{table}: was written by lshjoin, and holds no records; give the input that it was made from"
            )
        names = schema.names
        fields = list(zip(names, schema.types, strict=True)) if self.must_guess(names) else []
        candidates = Candidates.of_types(fields)
        return self.choose(table, names, candidates, lambda name: shape_of_type(schema.field(name).type))

    def _guess_content(self, table: str, names: Sequence[str], free: Candidates) -> tuple[str, str | None]:
        """The only column that can be the content, and a warning if another may have been meant."""
        wants_bits = self.options.stated_kind == "bits" or self.options.expectation == "bits"
        groups = [free.textual, free.hashes, free.integers] if wants_bits else [free.textual]
        if self.options.kind and self.options.stated_kind == "bits":
            groups.insert(0, free.hashes)
        content = next(filter(None, groups), ())
        if len(content) != 1:
            raise InputError(f"{table}: choose what to compare with --column; {list_columns(names)}")
        rivals = free.hashes or (free.floats if content[0] in free.integers else ())
        if wants_bits and rivals and content[0] not in rivals:
            doubt = f"its column {content[0]!r} is compared, and not {rivals[0]!r}; choose with --column"
            return content[0], doubt
        return content[0], None


def added_partitions(partitions: Mapping[str, pa.Scalar], names: Sequence[str]) -> dict[str, pa.Scalar]:
    """The `partitions` that the file has no column for. Case is ignored, since Hive writes names in lower case."""
    taken = {name.strip().casefold() for name in names} if partitions else ()
    return {name: value for name, value in partitions.items() if name.casefold() not in taken}
