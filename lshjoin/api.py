"""The Python interface: the commands' jobs, on paths or on data in memory."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack

from lshjoin.errors import InputError, OptionError
from lshjoin.options.choices import MAX_THREADS, check_range
from lshjoin.options.spec import Settings
from lshjoin.runtime.atomic import check_outputs, publishing_together
from lshjoin.runtime.forks import fork_lock
from lshjoin.runtime.limits import check_address_space

if TYPE_CHECKING:
    import pyarrow as pa

    from lshjoin.runtime.context import Context
    from lshjoin.stores.index.saved import SavedIndex

Threshold = float | str | Fraction
# A path, a list of `Path`s, a SciPy or NumPy matrix, a table, or an iterable of texts or token collections.
Data = Any


class Options(TypedDict, total=False):
    """The keywords that every function takes. Each is the command line's option of that name."""

    measure: str | None
    radius: Threshold | None
    weights: Literal["raw", "binary", "tfidf"] | None
    seed: int | None
    format: str | None
    column: str | Sequence[str] | None
    id_column: str | None
    show: str | Sequence[str] | None
    block_by: str | Sequence[str] | None
    tokens: str | None
    undirected: bool
    packed_bits: bool
    encoding: str | None
    delimiter: str | None
    skip_rows: int | None
    no_header: bool
    on_error: Literal["stop", "skip"] | None
    threads: int | None
    progress: bool  # print progress and notices to standard error


class IndexOptions(Options, total=False):
    """The further keywords of an `Index`'s methods."""

    recall: float | None
    exact: bool
    memory: str | int | None


class SearchOptions(IndexOptions, total=False):
    """The further keywords of `join`, `join_batches` and `dedup`."""

    method: str | None
    bands: int | None
    rows: int | None
    repetitions: int | None
    test: str | None
    pairs: Data
    work_dir: str | os.PathLike[str] | None
    scheduler: str | None


def join(
    data: Data,
    threshold: Threshold | None = None,
    *,
    right: Data = None,
    top_k: int | None = None,
    sort: bool = False,
    **options: Unpack[SearchOptions],
) -> "pa.Table":
    """Every pair of similar records, as a table of `left`, `right` and `similarity` or `distance`.

    The schema's metadata holds, as JSON under `lshjoin`, the options and the guaranteed recall.
    """
    with _importing():
        import pyarrow as pa

    schema, batches = _join(data, right, {"threshold": threshold, "top_k": top_k, "sort": sort}, options)
    return pa.Table.from_batches(batches, schema)


def join_batches(
    data: Data,
    threshold: Threshold | None = None,
    *,
    right: Data = None,
    top_k: int | None = None,
    sort: bool = False,
    **options: Unpack[SearchOptions],
) -> Iterator["pa.RecordBatch"]:
    """The rows of `join` as they are found, about a million at a time, for results too big to hold."""
    return _join(data, right, {"threshold": threshold, "top_k": top_k, "sort": sort}, options)[1]


def dedup(
    data: Data,
    threshold: Threshold | None = None,
    *,
    right: Data = None,
    linkage: Literal["greedy", "components"] = "greedy",
    output: str | os.PathLike[str] | None = None,
    **options: Unpack[SearchOptions],
) -> "pa.Table":
    """A table of `id` and `cluster` with a row for each record; it is kept where the two are equal.

    With `output`, the kept records of the files in `data` are written there, in their own format.
    """
    with _importing():
        from lshjoin.commands.dedup import deduplicate

    settings, context = _start({"threshold": threshold, "linkage": linkage}, options, SearchOptions)
    left, right, path = _required(data), _sources(right), None if output is None else Path(output)
    check_outputs([path], [*left, *right, settings.get("pairs")])
    with (
        publishing_together([path]),
        deduplicate(left, right, settings, context, path, writes_records=path is not None) as (
            clusters,
            header,
            _,
        ),
    ):
        return clusters.table().replace_schema_metadata(header.metadata())


def evaluate(
    pairs: Data,
    data: Data = None,
    threshold: Threshold | None = None,
    *,
    right: Data = None,
    truth: Data = None,
    sample: int | None = None,
    top_k: int | None = None,
    **options: Unpack[Options],
) -> dict[str, Any]:
    """Judge a file or table of `pairs` by exact search on `data`, or by the known pairs in `truth`."""
    with _importing():
        from lshjoin.commands.evaluate import evaluate_pairs

    settings, context = _start(
        {"threshold": threshold, "truth": truth, "sample": sample, "top_k": top_k}, options, Options
    )
    return evaluate_pairs(pairs, _sources(data), _sources(right), settings, context)


class Index:
    """A saved index. Each call sees the file as it is then, whoever has added to it."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        """Open the index at `path`. It is mapped, not loaded."""
        self.path = Path(path)
        self._saved: SavedIndex | None = None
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
        with _importing():
            from lshjoin.commands.index import build_index

        settings, context = _start({"threshold": threshold}, options, IndexOptions)
        check_outputs([Path(path)], sources := _required(data))
        build_index(sources, settings, Path(path), context)
        return cls(path)

    def add(self, data: Data, **options: Unpack[IndexOptions]) -> None:
        """Append the records, all or none. They are numbered on from `len(self)`."""
        with _importing():
            from lshjoin.commands.index import add_to_index

        settings, context = _start({}, options, IndexOptions)
        add_to_index(_required(data), settings, self.path, context)

    def query(
        self,
        data: Data,
        threshold: Threshold | None = None,
        *,
        top_k: int | None = None,
        sort: bool = False,
        **options: Unpack[IndexOptions],
    ) -> "pa.Table":
        """What `join(data, right=...)` gives: `left` is the query, and `right` the indexed record."""
        with _importing():
            import pyarrow as pa

            from lshjoin.commands.query import Query

        settings, context = _start({"threshold": threshold, "top_k": top_k}, options, IndexOptions)
        job = Query(self._current(), _required(data), settings, context)
        return pa.Table.from_batches(
            job.rows(sort), job.columns.schema.with_metadata(job.header(job.settings).metadata())
        )

    def __len__(self) -> int:
        return self._current().records

    def close(self) -> None:
        """Unmap the file, until it is next used."""
        self._saved = None

    def __enter__(self) -> "Index":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _current(self) -> "SavedIndex":
        with _importing():
            from lshjoin.stores.index.saved import SavedIndex

        if (saved := self._saved) is None or not saved.file.is_current():
            saved = self._saved = SavedIndex(self.path)
        return saved


def _join(
    data: Data, right: Data, arguments: dict[str, Any], options: SearchOptions
) -> tuple["pa.Schema", Iterator["pa.RecordBatch"]]:
    with _importing():
        from lshjoin.commands.open_join import open_join
        from lshjoin.runtime.blas import pause_blas_limit, resume_blas_limit

    settings, context = _start(arguments, options, SearchOptions)
    stack = contextlib.ExitStack()
    job, settings = stack.enter_context(
        open_join(_required(data), _sources(right), settings, context, fingerprinted=True)
    )

    def batches() -> Iterator["pa.RecordBatch"]:
        with stack:  # the files of any tasks last until the rows are drawn
            for batch in job.rows(settings.get("sort", False)):
                pause_blas_limit(context)
                yield batch
                resume_blas_limit(context)

    return job.columns.schema.with_metadata(job.header(settings).metadata()), batches()


def _importing() -> contextlib.AbstractContextManager[object]:
    """Guard the import of the heavy libraries, which a call puts off until it needs them."""
    check_address_space()
    return fork_lock()


def _start(arguments: dict[str, Any], options: Options, allowed: Any) -> tuple[Settings, "Context"]:
    from lshjoin.runtime.context import Context

    if unknown := options.keys() - allowed.__optional_keys__:
        raise OptionError(
            f"unknown option {min(unknown)!r}; the options are {', '.join(sorted(allowed.__optional_keys__))}"
        )
    values: dict[str, Any] = {**options, **arguments}
    check_range("threads", values.get("threads"), 1, MAX_THREADS)
    return Settings(columns=values.pop("column", None), **values), Context(
        values.get("threads"), "full" if values.get("progress") else "library"
    )


def _required(data: Data) -> list[Data]:
    if data is None:
        raise InputError("the data is None; pass a path, a matrix, a table or a list of records")
    return _sources(data)


def _sources(data: Data) -> list[Data]:
    """A list of strings is a list of texts, so several files must be given as `Path`s."""
    if data is None:
        return []
    is_paths = (
        isinstance(data, list | tuple)
        and len(data) > 0
        and all(isinstance(item, os.PathLike) for item in data)
    )
    return list(data) if is_paths else [data]
