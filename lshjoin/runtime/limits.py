"""Working under `ulimit -v` and `ulimit -n`, and saying so when one is the cause of a failure.

`ulimit -v` counts address space, of which libraries reserve far more than they use. LLVM and OpenBLAS end the
process when they are refused some, so the room is checked before they need it. Nothing heavy is imported.
"""

import contextlib
import errno
import os
import resource
from collections.abc import Iterator
from pathlib import Path

from lshjoin.errors import ResourceError

MIN_ADDRESS_SPACE = 550_000 << 10  # This holds the libraries and the smallest job.
_SPACE_FOR_ONE_THREAD = 800_000 << 10  # This leaves room for the compiler too.
_ADDRESS_SPACE_PER_THREAD = 128 << 20  # This holds a stack, a BLAS buffer and the chunks in flight.
_AMPLE_SPACE, _AMPLE_SPACE_PER_CORE = 4 << 30, 512 << 20  # Past these, reservations do no harm.
# Libraries pass on a refusal of address space only as text, in exceptions of many types.
_SIGNS_OF_NO_ROOM = ("failed to map segment", "cannot map zero-fill", "bad_alloc", "Failed to launch worker")


def address_space_limit() -> int | None:
    """The bytes that `ulimit -v` allows, or None if there is no limit."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return None if limit == resource.RLIM_INFINITY else limit


def check_address_space() -> None:
    """Refuse a limit under which the libraries cannot even be loaded and used."""
    limit = address_space_limit()
    if limit is not None and limit < MIN_ADDRESS_SPACE:
        raise ResourceError(
            f"`ulimit -v {limit >> 10}` leaves too little address space for the libraries; "
            f"raise it to at least {MIN_ADDRESS_SPACE >> 10}, and bound the memory with --memory"
        )


def require_address_space(size: int) -> None:
    """Raise a MemoryError unless `size` more bytes can be mapped."""
    if (limit := address_space_limit()) is not None:
        with contextlib.suppress(OSError):  # This is not Linux.
            used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
            if used + size > limit:
                raise MemoryError(f"`ulimit -v {limit >> 10}` leaves too little address space")


def threads_that_fit(threads: int) -> int:
    """Lower `threads` until they take at most half of the address space that the libraries leave."""
    if (limit := address_space_limit()) is None:
        return threads
    return max(1, min(threads, 1 + (limit - _SPACE_FOR_ONE_THREAD) // (2 * _ADDRESS_SPACE_PER_THREAD)))


def spare_address_space() -> None:
    """Under a tight limit, keep the libraries from reserving space for each core.

    This must come before they are imported. The settings are the whole process's, so only the command
    line may do this.
    """
    limit = address_space_limit()
    if limit is None or limit >= _AMPLE_SPACE + _AMPLE_SPACE_PER_CORE * (os.cpu_count() or 1):
        return
    os.environ["OMP_NUM_THREADS"] = "1"  # Arrow sizes its pool of threads by this.


def describe_exhaustion(error: BaseException) -> str | None:
    """One line of cause and remedy if a lack of descriptors or of memory lies behind `error`, and otherwise None."""
    for cause in _causes(error):
        number = getattr(cause, "errno", None)
        # Our own messages quote the user's data, so only those of libraries are searched.
        text = "" if type(cause).__module__.startswith("lshjoin") else str(cause)
        if number == errno.EMFILE or (isinstance(cause, ImportError | OSError) and _names_emfile(text)):
            limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
            return f"too many open files for `ulimit -n {limit}`; raise it to {max(1024, 4 * limit)}"
        is_refusal = isinstance(cause, MemoryError) or number == errno.ENOMEM
        space = address_space_limit()
        if space and (is_refusal or any(sign in text for sign in _SIGNS_OF_NO_ROOM)):
            remedy = "raise it, or give a smaller --memory"
            return f"out of address space under `ulimit -v {space >> 10}`; {remedy}"
        if is_refusal:
            return "out of memory; give a --memory that the machine can spare"
    return None


def _names_emfile(text: str) -> bool:
    """Whether `text` reports too many open files, in words or, as the library loader may, by number."""
    return os.strerror(errno.EMFILE) in text or text.endswith(f"Error {errno.EMFILE}")


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """`error`, and each error that was being handled when the one before was raised."""
    while error is not None:
        yield error
        error = error.__context__
