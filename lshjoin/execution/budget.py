"""Choosing a job's executor: inline where the budget allows, and durable where it does not or where asked."""

import contextlib
import hashlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from lshjoin.errors import OptionError
from lshjoin.execution.cluster import Cluster
from lshjoin.execution.durable import DurableExecutor
from lshjoin.execution.executor import Executor
from lshjoin.execution.task import forget_kept
from lshjoin.execution.workdir import claim, locked_folder, reporting_failure
from lshjoin.io.files import Source, is_path, rereadable
from lshjoin.io.listing import list_files
from lshjoin.io.stamps import Stamps
from lshjoin.options.spec import JobSpec
from lshjoin.runtime.context import Context
from lshjoin.runtime.memory import TooLargeError, default_budget, release_memory
from lshjoin.storage.location import Location

Result = TypeVar("Result")
Inputs = Sequence[Sequence[Source]]


@contextlib.contextmanager
def within_budget(
    command: str,
    inputs: Inputs,
    spec: JobSpec,
    context: Context,
    job: Callable[..., Result],
    spools: bool = False,
    needs_tasks: Callable[..., bool] = lambda *inputs: False,
) -> Iterator[Result]:
    """Run `job(executor, *inputs)`, and yield its result. The files of its tasks last until the block ends.

    The job runs inline unless `--work-dir` or `--scheduler` is given, or `needs_tasks(*inputs)` is true. If it
    outgrows the budget, it starts again with a durable executor. A job that `spools` reads its input twice, so a
    pipe is first copied to a file, as under `--memory`, and even an inline executor has the `stamps` of the files.
    """
    with contextlib.ExitStack() as stack:
        inputs, results = [list_files(group, spec, context) for group in inputs], []
        if not (spec.work_dir or spec.scheduler):
            if spec.memory or spools:
                inputs = [stack.enter_context(rereadable(group)) for group in inputs]
            results = _try_inline(inputs, spec, context, job, spools, needs_tasks)
        if not results:
            release_memory(spec.memory or default_budget())
            executor, files = stack.enter_context(_durable_executor(command, inputs, spec, context))
            results = [job(executor, *files)]
        yield results.pop()


def _try_inline(
    inputs: Inputs,
    spec: JobSpec,
    context: Context,
    job: Callable[..., Result],
    spools: bool,
    needs_tasks: Callable[..., bool],
) -> list[Result]:
    """Run the job inline and return `[result]`, or return `[]` if it `needs_tasks` or outgrows the budget.

    A job whose input cannot be read again cannot restart, so it gets no default budget. `within_budget` explains
    `spools`.
    """
    sources = [source for group in inputs for source in group]
    can_restart = all(is_path(source) and not source.is_stream() for source in sources)
    context.keep_within(spec.memory or (default_budget() if can_restart else None))
    threads = context.threads
    try:
        if needs_tasks(*inputs):
            return []
        return [job(Executor(context, Stamps(sources if spools else ())), *inputs)]
    except TooLargeError:
        if not can_restart:
            raise
    context.threads = threads  # The attempt gave some up as it filled the budget.
    context.notice("the job does not fit in memory, so it is divided into tasks over temporary files")
    return []


@contextlib.contextmanager
def _durable_executor(
    command: str, inputs: Inputs, spec: JobSpec, context: Context
) -> Iterator[tuple[DurableExecutor, list[list[Location]]]]:
    """An executor in a locked work directory, and each group of `inputs` as files that any worker can open."""
    if not all(is_path(source) for group in inputs for source in group):
        raise OptionError(
            "--work-dir and --scheduler need input files; write the data to one, such as Parquet"
        )
    if spec.scheduler and not spec.work_dir:
        raise OptionError("--scheduler needs a --work-dir on storage that the workers share")
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(locked_folder(spec.work_dir))
        spool = Path(stack.enter_context(folder.scratch()))
        groups = [stack.enter_context(rereadable(group, spool)) for group in inputs]
        identities = [list(map(_identity, group)) for group in groups] if spec.work_dir else []
        files = [[file.resolved() for file in group] for group in groups]
        stamps = Stamps(file for group in files for file in group)
        cluster, memory = None, spec.memory or default_budget()
        if spec.scheduler:
            cluster = stack.enter_context(Cluster(spec.scheduler, context))
            regular_files = [file for group in files for file in group if file.stamp()]
            worker_budget = cluster.check_workers(folder, regular_files)
            memory = spec.memory or min(memory, worker_budget)
        with reporting_failure(folder.parent):
            memory = claim(folder, identities, {"command": command, **spec.resume_key()}, memory, context)
        stack.callback(forget_kept)
        context.scratch, context.memory, context.held = spool, memory, 0
        yield DurableExecutor(folder, memory, cluster, stamps, context), files


def _identity(file: Location) -> object:
    """What a resumed run knows an input by: a file's path, size and date, or the digest of a pipe's copy."""
    if file.origin == "copied":
        with file.open() as copy:
            return hashlib.file_digest(copy, "sha256").hexdigest()  # type: ignore[call-overload]
    # A link can be renamed while its file stays, and its folders name columns.
    columns = {name: value.as_py() for name, value in file.partitions.items()}
    return file.resolved().path, (file.stamp() or ())[1:], columns
