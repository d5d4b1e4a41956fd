"""Outputs that appear complete or not at all, and together.

An output is written as a draft, which takes its place when it is whole. Inside `publishing_together`, that step
waits until all of a command's outputs are whole, so a failure in the last leaves the first as it was. Once the
first output has changed, a signal waits for all of them.
"""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import NamedTuple

from lshjoin.errors import LshjoinError, OptionError, ResourceError
from lshjoin.runtime.signals import signals_deferred
from lshjoin.storage.location import Location, locate

Step = Callable[[], object]


class Change(NamedTuple):
    """The step that makes one output visible."""

    path: Location
    make: Step  # This is quick and needs no more space. If it fails, the output is as it was.
    settle: Step  # This puts a change that was made on the disk. It runs even if another output has failed.


class Publication:
    """The steps that make finished outputs visible, and the drafts and locks that must last until then."""

    def __init__(self, paths: Iterable[Location]) -> None:
        self.paths = set(paths)
        self.resources = contextlib.ExitStack()
        self.preparations: list[Step] = []  # These may fail without changing any output.
        self.changes: list[Change] = []
        self.follow_ups: list[Step] = []  # These run once every output is visible, and may be interrupted.

    def publish(self) -> None:
        """Run every step, in order. Files that are written after this are no longer held back."""
        self.paths.clear()
        while self.preparations:
            self.preparations.pop(0)()
        if self.changes:
            with signals_deferred():
                self._make_changes()
        while self.follow_ups:
            self.follow_ups.pop(0)()

    def _make_changes(self) -> None:
        """Make and settle the changes. An error names the outputs that are new in spite of it."""
        changed: list[Location] = []
        try:
            with contextlib.ExitStack() as settling:
                while self.changes:
                    path, make, settle = self.changes.pop(0)
                    with reporting_write_failure(path):
                        make()
                    changed.append(path)
                    settling.callback(settle)
        except ResourceError as error:
            if others := [str(path) for path in changed if not str(error).startswith(f"{path}: ")]:
                error.args = (f"{error} (the run has already changed {' and '.join(others)})",)
            raise


_current: ContextVar[Publication | None] = ContextVar("publication", default=None)


@contextlib.contextmanager
def publishing_together(paths: Iterable[Location | None]) -> Iterator[None]:
    """Hold back what this thread writes to `paths`, until `publish` is called or the block ends without an error.

    Other files, such as those of a work directory, appear as soon as they are whole.
    """
    publication = Publication(filter(None, paths))
    token = _current.set(publication)
    try:
        with publication.resources:
            yield
            publication.publish()
    finally:
        _current.reset(token)


def publish() -> None:
    """Make the outputs that are held back visible now."""
    if publication := _current.get():
        publication.publish()


@contextlib.contextmanager
def publication_of(path: Location) -> Iterator[Publication]:
    """Yield the publication that holds `path` back, or else a new one that is published when the block ends."""
    publication = _current.get()
    if publication and path in publication.paths:
        yield publication
        return
    publication = Publication([path])
    with publication.resources:
        yield publication
        publication.publish()


def check_outputs(outputs: Iterable[Location | None], inputs: Iterable[object], prints: bool = False) -> None:
    """Refuse, before any work, an output that cannot be written or that is an input or another output.

    A run that `prints` its result has standard output as one more output.
    """
    if prints and sys.stdout is None:
        raise ResourceError("standard output: is closed; redirect it to a file, or name an output")
    taken = {source.resolved(): "an input" for source in inputs if isinstance(source, Location)}
    every = [*filter(None, outputs), *[locate("/dev/stdout")] * prints]
    for output in sorted(every, key=lambda output: not output.is_replaceable()):
        is_replaced = output.is_replaceable()
        if (is_replaced or output.stamp()) and (use := taken.get(output.resolved())):
            raise OptionError(f"{output}: this output is also {use}; choose another name")
        output.check_writable()
        # Descriptors may share a file with each other, as after `2>&1`, but not with one that is read or replaced.
        if is_replaced:
            taken[output.resolved()] = "another output"


@contextlib.contextmanager
def reporting_write_failure(
    path: object,
    failure: str = "cannot write",
    remedy: str = "check the folder, its permissions and its space",
) -> Iterator[None]:
    """Turn an OSError in the block, other than a closed pipe, into a ResourceError that names `path`."""
    try:
        yield
    except (LshjoinError, BrokenPipeError):
        raise
    except OSError as error:
        raise ResourceError(f"{path}: {failure}: {error.strerror or error}; {remedy}") from error
