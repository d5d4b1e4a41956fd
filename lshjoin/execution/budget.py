"""Doing a job in memory where the budget allows, and as tasks where it does not or where those are asked for."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from lshjoin.io.files import is_path, is_stream, rereadable, stamp
from lshjoin.io.read import Source
from lshjoin.options.spec import Settings
from lshjoin.runtime.context import Context
from lshjoin.runtime.memory import TooLargeError, default_budget, release_memory

Result = TypeVar("Result")


@contextlib.contextmanager
def within_budget(
    command: str,
    inputs: Sequence[Sequence[Source]],
    settings: Settings,
    context: Context,
    in_memory: Callable[..., Result],
    as_tasks: Callable[..., Result],
    streams: bool = False,
) -> Iterator[Result]:
    """`in_memory(*inputs)`, or else `as_tasks(runner, *inputs)`, whose files last until the block ends.

    Unless the job `streams` its input, one that is larger than `--memory` on disk is not even tried.
    """
    with contextlib.ExitStack() as stack:
        results = []
        if not (settings.get("work_dir") or settings.get("scheduler")):
            if settings.memory:
                inputs = [stack.enter_context(rereadable(group)) for group in inputs]
            results = _try_in_memory(inputs, settings, context, in_memory, streams)
        if not results:
            from lshjoin.execution.durable import task_run

            release_memory()
            runner, files = stack.enter_context(task_run(command, inputs, settings, context))
            results = [as_tasks(runner, *files)]
        yield results.pop()


def _try_in_memory(
    inputs: Sequence[Sequence[Source]],
    settings: Settings,
    context: Context,
    in_memory: Callable[..., Result],
    streams: bool,
) -> list[Result]:
    """The result, or nothing if it does not fit. What cannot be read again gets no default budget."""
    sources = [source for group in inputs for source in group]
    can_restart = all(is_path(source) and not is_stream(source) for source in sources)
    context.keep_within(settings.memory or (default_budget() if can_restart else None))
    try:
        context.check_memory(
            sum((stamp(source) or (0, 0))[1] for source in sources) if settings.memory and not streams else 0,
            "the input",
        )
        return [in_memory(*inputs)]
    except TooLargeError:
        if not can_restart:
            raise
    context.notice("the job does not fit in memory, so it is divided into tasks over temporary files")
    return []
