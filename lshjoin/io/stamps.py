"""Noticing that an input file has changed between two readings, such as for the search and for the kept records."""

import contextlib
from collections.abc import Iterable, Iterator

from lshjoin.io.files import Source, check_unchanged, stamp


class Stamps:
    """The state of those `sources` that are regular files. It must be taken before they are first read."""

    def __init__(self, sources: Iterable[Source] = ()) -> None:
        self._before = [(source, status) for source in sources if (status := stamp(source))]

    def check(self) -> None:
        """Raise an InputError if a file has changed, or is gone."""
        for source, status in self._before:
            check_unchanged(source, status)

    @contextlib.contextmanager
    def rereading(self) -> Iterator[None]:
        """Check the files once the block has read them. If it fails, a change is reported as the cause."""
        try:
            yield
        except Exception:
            self.check()
            raise
        self.check()
