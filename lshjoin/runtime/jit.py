"""Compiling kernels on first use, and keeping the machine code between runs.

Kernels are serial, release the GIL and cannot allocate: callers pass every buffer in. That spares
them numba's atomic reference counts, and leaves threads, progress and Ctrl-C to Python.
"""

import functools
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
import numpy.typing as npt

from lshjoin.runtime.compile_cache import KernelCache
from lshjoin.runtime.compiler import compiler_ready, new_dispatcher
from lshjoin.runtime.context import compile_log
from lshjoin.runtime.forks import fork_lock

Array = npt.NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])
# In a kernel, an unsigned integer mixed with a signed one becomes a float, and `int` leaves it unsigned.
signed = cast(Callable[[Any], int], np.int64)

_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def read_only(array: Array) -> Array:
    """A read-only view. numba gives these a type of their own, which the arrays of a mapped file also have."""
    view = array.view()
    view.flags.writeable = False
    return view


def aligned_zeros(count: int, dtype: type) -> Array:
    """An array of `count` zeros that starts on a cache line, so that no vector loaded from it straddles two."""
    spare: Array = np.zeros(count + 64, dtype)
    return spare[-spare.ctypes.data % 64 // spare.itemsize :][:count]


def helper(function: Function) -> Function:
    """Compile `function` for use inside kernels only, where it is always inlined."""
    return cast(Function, new_dispatcher(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS))


def kernel(function: Function) -> Function:
    """Compile `function` for calls from Python. The first call fixes the argument types."""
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
    signature = tuple(numba.typeof(argument) for argument in arguments)
    dispatcher = new_dispatcher(function, **_OPTIONS)
    cache = KernelCache(function, signature)
    is_cached = cache.is_filled()
    if not is_cached:
        compile_log.announce()
    with compiler_ready(only_loads=is_cached):
        cache.compile(dispatcher)
    # Other argument types are a bug that would cost a silent second compilation: make it an error.
    dispatcher.disable_compile()
    compile_log.seconds += time.perf_counter() - started
    return cast(Callable[..., Any], dispatcher)
