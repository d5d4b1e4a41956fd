"""The memory budget, and what a join in memory needs of it. Nothing heavy is imported."""

import contextlib
import functools
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lshjoin.errors import OptionError, ResourceError
from lshjoin.runtime.cgroups import memory_limits
from lshjoin.runtime.limits import address_space_limit

OVERHEAD = 256 << 20  # Python and its libraries, with either the compiler or the buffers of input and output
MIN_BUDGET = 448 << 20
THREAD_BYTES = 32 << 20  # the chunks and buffers that one thread has in flight
READER_BYTES = 4 * THREAD_BYTES  # the buffers of a thread that reads input
HUGE_PART_BYTES = 3 << 20  # a part of an input is smaller, unless one record makes it so large
_ROW_SLACK = 32 << 20
_LIBRARY_ADDRESS_SPACE = 450 << 20
TILE_ROWS = 256  # A scan of dense rows works on a copy of this many.
_SAFE_SHARE, _SAFE_FACTOR = 0.8, 4
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # from malloc.h
_UNITS = {"": 0, "K": 10, "M": 20, "G": 30, "T": 40}
# In /proc/self/smaps, this is a read-only part of a library in which the loader has written to no page.
_UNCHANGED_LIBRARY = re.compile(
    rb"^(\w+)-(\w+) r-[-x]p .*\.so[.\d]*\n(?:[A-Z].*\n)*?Anonymous: +0 kB\n", re.MULTILINE
)


class TooLargeError(ResourceError):
    """What is held in memory would pass the budget. A job that can divide its work catches this."""


def parse_budget(value: str | int) -> int:
    """The bytes of a `--memory` value such as 2G. A budget too small to work in is refused."""
    match = re.fullmatch(r"(\d{1,18}(?:\.\d+)?) ?([KMGT]?)(?:I?B)?", str(value).strip().upper())
    if not match:
        raise OptionError(f"--memory must be a size such as 800M or 2G, not {value!r}")
    size = int(float(match[1]) * 2 ** _UNITS[match[2]])
    if size < MIN_BUDGET:
        raise OptionError(
            f"--memory {value} is too small to work in; the smallest that would do is {spell_size(MIN_BUDGET)}"
        )
    return size


def spell_size(size: float) -> str:
    """A size as `--memory` takes it, rounded up to whole MiB."""
    return f"{-(-int(size) // 2**20)}M"


@functools.cache
def default_budget() -> int:
    """A safe share of what the machine, the cgroup and `ulimit -v` allow."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *memory_limits()]
    if address_space := address_space_limit():
        limits.append(address_space - _LIBRARY_ADDRESS_SPACE)
    return max(int(_SAFE_SHARE * min(limits)), MIN_BUDGET)


def join_bytes(records: float, tokens: Any, distinct_tokens: Any, weighted: bool) -> Any:
    """A bound on the peak of reading, preparing and searching exactly under any measure, for sizing parts of a job."""
    return 300 * records + (46 if weighted else 16) * tokens + 48 * distinct_tokens


def dense_bytes(records: float, words: float) -> float:
    """Like `join_bytes`, but for dense rows of `words` words in all, with the coordinates that a scan makes."""
    first_tile = words * min(TILE_ROWS / max(records, 1), 1)
    return 300 * records + 32 * words + 24 * first_tile


def row_bytes(words: float) -> float:
    """The memory of dense rows. Unlike other counts, theirs has no slack, so it gets some for the largest buffers."""
    return 8 * words + min(1.5 * words, _ROW_SLACK)


def reuse_freed_memory() -> None:
    """Have glibc keep some freed buffers for the next chunk: fresh pages cost more than parsing into them.

    All threads and Arrow then share one heap. With its own, each would keep such buffers where none can be released.
    """
    import ctypes

    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    with contextlib.suppress(AttributeError, OSError):
        ctypes.CDLL(None).mallopt(_MMAP_THRESHOLD, 20 << 20)
        ctypes.CDLL(None).mallopt(_TRIM_THRESHOLD, 48 << 20)
        ctypes.CDLL(None).mallopt(_ARENA_MAX, 1)


def release_memory(budget: int | None = None) -> None:
    """Hand freed memory back to the system, which the allocators otherwise put off.

    That takes a while, so it is skipped if a `budget` is given and the process has stayed far below it.
    """
    if budget and peak_memory() < budget // _SAFE_FACTOR:
        return
    import gc

    gc.collect()
    release_freed()


def release_freed() -> None:
    """The quick part of `release_memory`, which leaves garbage alone."""
    import ctypes

    if "pyarrow" in sys.modules:
        sys.modules["pyarrow"].default_memory_pool().release_unused()
    with contextlib.suppress(AttributeError, OSError):  # not glibc
        ctypes.CDLL(None).malloc_trim(0)


@contextlib.contextmanager
def room_for_compiler() -> Iterator[None]:
    """Let go of what the process can spare before and after this block, which compiles a kernel.

    The compiler then takes the place of buffers and of other libraries' code, and the budget need not hold both.
    """
    release_freed()
    _release_library_pages()
    yield
    release_freed()
    _release_library_pages()


def _release_library_pages() -> None:
    """Unmap the unchanged pages of shared libraries. Linux maps those that are used again back in from its cache."""
    import ctypes
    import mmap

    with contextlib.suppress(AttributeError, OSError):  # not Linux
        for mapping in _UNCHANGED_LIBRARY.finditer(Path("/proc/self/smaps").read_bytes()):
            start, stop = int(mapping[1], 16), int(mapping[2], 16)
            ctypes.CDLL(None).madvise(
                ctypes.c_void_p(start), ctypes.c_size_t(stop - start), mmap.MADV_DONTNEED
            )


def peak_memory() -> int:
    """The most memory, in bytes, that this process has held."""
    # getrusage's figure survives exec, so on Linux it may be that of a large parent.
    with contextlib.suppress(OSError, IndexError):
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
