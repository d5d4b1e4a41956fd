"""Compiling kernels on first use, and keeping the machine code between runs.

Kernels are serial, release the GIL and cannot allocate: callers pass every buffer in. That spares
them numba's atomic reference counts, and leaves threads, progress and Ctrl-C to Python. It also lets their
code run without numba, which is imported only to compile.
"""

import functools
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import numpy.typing as npt

from lshjoin.runtime.compiling.cache import UNSAVED, CacheEntry
from lshjoin.runtime.compiling.loader import load_function
from lshjoin.runtime.compiling.signatures import type_of
from lshjoin.runtime.compiling.sources import Callee
from lshjoin.runtime.context import compile_log
from lshjoin.runtime.forks import fork_lock
from lshjoin.runtime.memory import room_for_compiler

Array = npt.NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])
# In a kernel, an unsigned integer mixed with a signed one becomes a float, and `int` leaves it unsigned.
signed = cast(Callable[[Any], int], np.int64)


def read_only(array: Array) -> Array:
    """A read-only view. A kernel whose first call gets one also takes the arrays of a mapped file."""
    view = array.view()
    view.flags.writeable = False
    return view


def aligned_zeros(count: int, dtype: type) -> Array:
    """An array of `count` zeros that starts on a cache line, so that no vector loaded from it straddles two."""
    spare: Array = np.zeros(count + 64, dtype)
    return spare[-spare.ctypes.data % 64 // spare.itemsize :][:count]


def helper(function: Function) -> Function:
    """Compile `function` for use inside kernels only, where it is always inlined."""
    return cast(Function, Callee(function))


def kernel(function: Function) -> Function:
    """Compile `function` for calls from Python. The first call fixes the argument types.

    It takes contiguous arrays, numbers and tuples of those. It returns nothing, a number or a tuple of numbers.
    """
    compiled: Callable[..., Any] | None = None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            with fork_lock():
                compiled = compiled or _load_or_compile(function, arguments)
        return compiled(*arguments)

    return cast(Function, call)


def _load_or_compile(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Callable[..., Any]:
    started = time.perf_counter()
    entry = CacheEntry(function, list(map(type_of, arguments)))
    if not (code := entry.read()):
        compile_log.announce(function)
        with room_for_compiler():
            code = entry.fill()
        assert code
        if not entry.read():
            compile_log.tell(UNSAVED)
    loaded = load_function(code, entry.name)
    compile_log.seconds += time.perf_counter() - started
    return loaded
