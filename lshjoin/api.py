"""The Python interface: the commands' jobs, on paths or on data in memory."""

import contextlib
import os
from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Unpack

from lshjoin.errors import InputError, LshjoinError, OptionError
from lshjoin.options.spec import JobSpec
from lshjoin.options.table import keywords_of
from lshjoin.options.wording import for_python
from lshjoin.runtime.forks import fork_lock
from lshjoin.runtime.limits import check_address_space
from lshjoin.runtime.steering import steering
from lshjoin.storage.location import locate, locate_source
from lshjoin.storage.publishing import check_outputs, publishing_together

if TYPE_CHECKING:
    import pyarrow as pa

    from lshjoin.commands.lookup import Lookup
    from lshjoin.runtime.context import Context
    from lshjoin.stores.index.saved import SavedIndex

from lshjoin.keywords import IndexOptions, Options, ReviewOptions, SearchOptions

Threshold = float | str | Fraction
# This is a path, a list of `Path`s, a matrix, a table, a column, or an iterable of records. See docs/python.md.
Data = Any

_FEW_QUERIES = 32  # With more queries than this, the engine is worth its fixed cost.
_LOOKUP_OPTIONS = frozenset({"threads", "recall", "exact"})
_MAX_LOOKUPS = 8


def join(
    data: Data,
    threshold: Threshold | None = None,
    *,
    right: Data = None,
    top_k: int | None = None,
    one_to_one: bool = False,
    sort: bool = False,
    **options: Unpack[SearchOptions],
) -> "pa.Table":
    """Every pair of similar records, as a table of `left`, `right` and `similarity` or `distance`.

    The schema's metadata holds, as JSON under `lshjoin`, the options and the guaranteed recall.
    """
    with _importing():
        import pyarrow as pa

    schema, batches = _join(
        data, right, options, threshold=threshold, top_k=top_k, one_to_one=one_to_one, sort=sort
    )
    return pa.Table.from_batches(batches, schema)


def join_batches(
    data: Data,
    threshold: Threshold | None = None,
    *,
    right: Data = None,
    top_k: int | None = None,
    one_to_one: bool = False,
    sort: bool = False,
    **options: Unpack[SearchOptions],
) -> Iterator["pa.RecordBatch"]:
    """The rows of `join` as they are found, up to 262,144 at a time, for results too big to hold."""
    return _join(data, right, options, threshold=threshold, top_k=top_k, one_to_one=one_to_one, sort=sort)[1]


def dedup(
    data: Data,
    threshold: Threshold | None = None,
    *,
    right: Data = None,
    linkage: Literal["greedy", "components"] = "greedy",
    output: str | os.PathLike[str] | None = None,
    keep: str = "first",
    dropped: str | os.PathLike[str] | None = None,
    **options: Unpack[SearchOptions],
) -> "pa.Table":
    """A table of `id` and `cluster` with a row for each record; it is kept where the two are equal.

    With `output`, the kept records of the files in `data` are written there, in their own format. If it ends in a
    slash, it is a folder that gets a file for each. `dropped` names a file that says why each other record went.
    """
    given = {"threshold": threshold, "linkage": linkage, "output": output, "keep": keep, "dropped": dropped}
    with _call("dedup", options, **given) as (spec, context):
        with _importing():
            import pyarrow as pa

            from lshjoin.commands.dedup import deduplicate
            from lshjoin.io.output.formats import output_format

        sides, outputs = _sides(data, right, bool(spec.review)), [spec.output, spec.dropped, spec.review]
        output_format(spec.dropped)
        check_outputs(outputs[spec.writes_folder :], [*sides[0], *sides[1], spec.pairs])
        context.outputs = [path.path for path in outputs if path]
        with publishing_together(outputs), deduplicate(*sides, spec, context, output is not None) as result:
            table = pa.Table.from_batches(result.clusters.batches())
            return table.replace_schema_metadata(result.header.metadata())


def evaluate(
    pairs: Data,
    data: Data = None,
    threshold: Threshold | None = None,
    *,
    right: Data = None,
    truth: Data = None,
    sample: int | None = None,
    top_k: int | None = None,
    one_to_one: bool = False,
    **options: Unpack[Options],
) -> dict[str, Any]:
    """Judge a file or table of `pairs` by exact search on `data`, or by the known pairs in `truth`."""
    limits = {"top_k": top_k, "one_to_one": one_to_one}
    call = _call("evaluate", options, threshold=threshold, truth=truth, sample=sample, **limits)
    with call as (spec, context):
        with _importing():
            from lshjoin.commands.evaluate import evaluate_pairs

        return evaluate_pairs(locate_source(pairs), _sources(data), _sources(right), spec, context)


def review(
    result: Data,
    data: Data,
    *,
    output: str | os.PathLike[str],
    right: Data = None,
    **options: Unpack[ReviewOptions],
) -> None:
    """Write the review page of a file or a table of pairs or clusters, which was made from `data`."""
    with _call("review", options, output=output) as (spec, context):
        with _importing():
            from lshjoin.commands.review import review_result

        sides = _sides(data, right, reads_twice=True)
        check_outputs([spec.output], [source := locate_source(result), *sides[0], *sides[1]])
        review_result(source, *sides, spec, locate(output).normalised(), context)


class Index:
    """A saved index. Each call sees the file as it is then, whoever has changed it. Threads may share one."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        """Open the index at `path`. It is mapped, not loaded."""
        self.path, self._location = Path(path), locate(path).normalised()
        self._state: tuple[SavedIndex, dict[str, Lookup | None]] | None = None
        with _naming_keywords():
            self._current()

    @classmethod
    def build(
        cls,
        data: Data,
        path: str | os.PathLike[str],
        threshold: Threshold | None = None,
        **options: Unpack[IndexOptions],
    ) -> "Index":
        """Save `data` at `path`, for queries at this threshold or above, and open it."""
        with _call("index", options, threshold=threshold) as (spec, context):
            with _importing():
                from lshjoin.commands.index import build_index

            check_outputs([index := locate(path).normalised()], sources := _required(data))
            build_index(sources, spec, index, context)
        return cls(path)

    def add(self, data: Data, **options: Unpack[IndexOptions]) -> None:
        """Append the records, all or none. They are numbered on from the last one that was ever added."""
        with _call("index", options) as (spec, context):
            with _importing():
                from lshjoin.commands.index import change_index

            change_index(self._location, spec, context, _required(data))

    def remove(self, ids: Iterable[object] | os.PathLike[str], **options: Unpack[IndexOptions]) -> None:
        """Forget the records with these ids, all or none. Without an id column, a record's id is its number."""
        with _call("index", options) as (spec, context):
            with _importing():
                from lshjoin.commands.index import change_index
                from lshjoin.stores.index.removal import IdList

            change_index(self._location, spec, context, ids=IdList.of(ids, context))

    def compact(self, **options: Unpack[IndexOptions]) -> None:
        """Write the index anew, with nothing of the records that have been removed."""
        with _call("index", options, compact=True) as (spec, context):
            with _importing():
                from lshjoin.commands.index import change_index

            change_index(self._location, spec, context)

    def query(
        self,
        data: Data,
        threshold: Threshold | None = None,
        *,
        top_k: int | None = None,
        one_to_one: bool = False,
        sort: bool = False,
        **options: Unpack[IndexOptions],
    ) -> "pa.Table":
        """What `join(data, right=...)` gives: `left` is the query, and `right` the indexed record."""
        arguments = {"threshold": threshold, "top_k": top_k, "one_to_one": one_to_one, "sort": sort}
        is_few = type(data) in (list, tuple) and len(data) <= _FEW_QUERIES
        if is_few and not (one_to_one or steering().routes) and _LOOKUP_OPTIONS.issuperset(options):
            with _naming_keywords():
                lookup = self._lookup(options, arguments)
                if lookup and (table := lookup.rows(data)) is not None:
                    return table
        with _call("query", options, **arguments) as (spec, context):
            with _importing():
                import pyarrow as pa

                from lshjoin.commands.query import open_query

            with open_query(self._current()[0], _required(data), spec, context) as result:
                schema = result.columns.schema.with_metadata(result.header().metadata())
                return pa.Table.from_batches(result.rows(), schema)

    def __len__(self) -> int:
        """The number of records that the index holds, without the removed ones."""
        return self._current()[0].records

    def close(self) -> None:
        """Unmap the file, until it is next used."""
        self._state = None

    def __enter__(self) -> "Index":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _current(self) -> tuple["SavedIndex", dict[str, "Lookup | None"]]:
        """Return the open index and its lookups by their options. Reopen the file if it has changed."""
        if (state := self._state) is None or not state[0].file.is_current():
            with _importing():
                from lshjoin.stores.index.saved import SavedIndex

            state = self._state = SavedIndex.open(self._location), {}
        return state

    def _lookup(self, options: Mapping[str, object], arguments: Mapping[str, object]) -> "Lookup | None":
        """Return the cached fast path for a few queries with these options, or None if they need the engine."""
        (saved, lookups), key = self._current(), repr((options, arguments))
        if key not in lookups:
            with _call("query", options, **arguments) as (spec, _), _importing():
                from lshjoin.commands.lookup import Lookup

            if len(lookups) >= _MAX_LOOKUPS:
                lookups.clear()
            lookups[key] = lookup = Lookup.of(saved, spec)
            return lookup
        return lookups.get(key)


def _join(
    data: Data, right: Data, options: SearchOptions, **arguments: object
) -> tuple["pa.Schema", Iterator["pa.RecordBatch"]]:
    """Plan a join, and return its schema and an iterator that finds its rows."""
    stack = contextlib.ExitStack()
    with _call("join", options, **arguments) as (spec, context):
        with _importing():
            from lshjoin.commands.join import open_join
            from lshjoin.runtime.blas import pause_blas_limit, resume_blas_limit

        sides = _sides(data, right, bool(spec.review))
        check_outputs([spec.review], [*sides[0], *sides[1], spec.pairs])
        result = stack.enter_context(open_join(*sides, spec, context, with_digests=True))

    def batches() -> Iterator["pa.RecordBatch"]:
        with stack, _naming_keywords():  # The files of any tasks must last until the last row is read.
            for batch in result.rows():
                pause_blas_limit(context)
                yield batch
                resume_blas_limit(context)

    return result.columns.schema.with_metadata(result.header().metadata()), batches()


def _importing() -> contextlib.AbstractContextManager[object]:
    """Guard the import of the heavy libraries, which a call puts off until it needs them."""
    check_address_space()
    return fork_lock()


@contextlib.contextmanager
def _call(
    command: str, options: Mapping[str, object], **arguments: object
) -> Iterator[tuple[JobSpec, "Context"]]:
    """Yield the checked spec and the context of one call. `arguments` are its explicit parameters."""
    with _importing():
        from lshjoin.runtime.context import Context

    names = {keyword: name for keyword, name in keywords_of(command).items() if keyword != "right"}
    if unknown := options.keys() - names.keys():
        raise OptionError(f"unknown option {min(unknown)!r}; the options are {', '.join(sorted(names))}")
    with _naming_keywords():
        spec = JobSpec.of(**{names[keyword]: value for keyword, value in options.items()}, **arguments)
        yield spec, Context(spec.threads, "full" if spec.progress else "library", reword=for_python)


@contextlib.contextmanager
def _naming_keywords() -> Iterator[None]:
    """Have errors name options as keywords, which is how the caller writes them."""
    try:
        yield
    except LshjoinError as error:
        error.args = (for_python(str(error)),)
        raise


def _sides(data: Data, right: Data, reads_twice: bool) -> tuple[list[Data], list[Data]]:
    """The sources of both sides. An iterator can be read only once, so for a review it becomes a list."""
    if reads_twice:
        data, right = (list(side) if isinstance(side, Iterator) else side for side in (data, right))
    return _required(data), _sources(right)


def _required(data: Data) -> list[Data]:
    if data is None:
        raise InputError("the data is None; pass a path, a matrix, a table or a list of records")
    return _sources(data)


def _sources(data: Data) -> list[Data]:
    """Return the sources in `data`. A list of strings holds texts, so several files must be `Path`s."""
    if data is None:
        return []
    is_list = isinstance(data, list | tuple) and len(data) > 0
    is_paths = is_list and all(isinstance(item, os.PathLike) for item in data)
    return list(map(locate_source, data if is_paths else [data]))
