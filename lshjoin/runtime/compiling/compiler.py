"""Compiling a kernel to object code with numba, whatever the calling program has set for its own use of numba."""

import collections
import contextlib
import ctypes
import functools
import gc
import inspect
from collections.abc import Callable, Iterator
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numba.core import compiler, config
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from lshjoin.errors import ResourceError
from lshjoin.runtime.compiling import intrinsics
from lshjoin.runtime.compiling.entry_point import entry_point
from lshjoin.runtime.compiling.signatures import DIMENSION, READ_ONLY, ArgumentType, Signature
from lshjoin.runtime.compiling.sources import Callee, globals_of
from lshjoin.runtime.limits import require_address_space

_SPACE_TO_COMPILE = 128 << 20
_OPTIONS = {
    "nopython": True,
    "boundscheck": None,  # It follows NUMBA_BOUNDSCHECK.
    "error_model": "numpy",
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}


def compile_kernel(function: Callable[..., Any], signature: Signature, symbol: str) -> bytes:
    """The object code of `function` for arguments of these types, with an entry point named `symbol`."""
    require_address_space(_SPACE_TO_COMPILE)
    with global_compiler_lock, _jit_enabled(), _collector_paused():
        result = _compile(function, tuple(map(_numba_type, signature)))
        library = result.library
        with result.target_context.push_code_library(library):
            library.add_ir_module(entry_point(result.target_context, result.fndesc, symbol))
        library.finalize()
        _check_stands_alone(library)
        return library._get_compiled_object()


def _compile(function: Callable[..., Any], kinds: tuple[Any, ...], is_helper: bool = False) -> Any:
    """numba's result for `function`, whose library is still open for more code."""
    flags = compiler.Flags()
    cpu_target.options.parse_as_flags(flags, {**_OPTIONS, "forceinline": is_helper})
    flags.no_compile = True
    typing, target = cpu_target.typing_context, cpu_target.target_context
    library = _InlinedLibrary(target.codegen(), function.__name__) if is_helper else None
    return compiler.compile_extra(typing, target, _with_callees(function), kinds, None, flags, {}, library)


class _InlinedLibrary(JITCodeLibrary):
    """The code of a helper. It is optimised as a part of each kernel, so it needs no machine code of its own."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _with_callees(function: Callable[..., Any]) -> Callable[..., Any]:
    """A copy of `function` that sees numba's form of each helper and intrinsic that it calls."""
    named = globals_of(function)
    callees = {name: _numba_form(value) for name, value in named.items() if isinstance(value, Callee)}
    return FunctionType(function.__code__, function.__globals__ | callees, None, function.__defaults__)


@functools.cache
def _numba_form(callee: Callee) -> object:
    if callee.is_intrinsic:
        return getattr(intrinsics, callee.function.__name__)

    @functools.cache
    def compiled_for(*kinds: Any) -> Any:
        return _compile(callee.function, kinds, is_helper=True)

    def define(typing: Any, *kinds: Any) -> Any:
        result = compiled_for(*map(numba.types.unliteral, kinds))

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            context.add_linking_libs([result.library])
            return context.call_internal(builder, result.fndesc, signature, arguments)

        return result.signature, emit

    # numba matches a call's arguments to these parameters.
    typing = inspect.Parameter("_", inspect.Parameter.POSITIONAL_ONLY)
    parameters = [typing, *inspect.signature(callee.function).parameters.values()]
    define.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return intrinsic(define)


def _numba_type(kind: ArgumentType) -> Any:
    if isinstance(kind, str):
        name = kind.removeprefix(READ_ONLY)
        number = numba.from_dtype(np.dtype(name.replace(DIMENSION, "")))
        ndim = name.count(DIMENSION)
        return numba.types.Array(number, ndim, "C", readonly=name != kind) if ndim else number
    if isinstance(kind, list):
        return numba.types.BaseTuple.from_types(list(map(_numba_type, kind)))
    return numba.types.BaseTuple.from_types(list(map(_numba_type, kind.values())), _named_tuple(tuple(kind)))


@functools.cache
def _named_tuple(names: tuple[str, ...]) -> type:
    # numba tells types apart by their spelling, which has the name of the class but not those of its fields.
    return collections.namedtuple("_".join(names), names)


def _check_stands_alone(library: Any) -> None:
    """Refuse code that needs numba or an address of this process, since it would crash the one that loads it."""
    process = ctypes.CDLL(None)
    called = [function.name for function in library._final_module.functions if function.is_declaration]
    missing = [name for name in called if not name.startswith("llvm.") and not hasattr(process, name)]
    if missing or library.has_dynamic_globals:
        raise TypeError(f"the kernel {library.name} cannot run without {missing or 'a large constant array'}")


@contextlib.contextmanager
def _jit_enabled() -> Iterator[None]:
    """Lift NUMBA_DISABLE_JIT, which numba obeys even when it compiles its own implementations of operators."""
    try:
        # numba would otherwise read a changed environment in mid-compilation, and set the flag again.
        config.reload_config()
    except (RuntimeError, ValueError) as error:
        raise ResourceError(f"numba refuses its settings: {error}; mend the NUMBA_ variables") from error
    was_disabled, config.DISABLE_JIT = config.DISABLE_JIT, 0
    try:
        yield
    finally:
        config.DISABLE_JIT = was_disabled


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Put off collecting garbage. The compiler makes millions of objects, which it would go through many times."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
