"""Making a Python function of a kernel's object code. This needs LLVM's loader, but not numba."""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from lshjoin.runtime.limits import require_address_space

# An entry point is handed these. It cannot use C's names of exceptions, since numba gives those another meaning.
CLASSES = np.ndarray, TypeError, IndexError
_SPACE_TO_LOAD = 32 << 20
_FAST_CALL = 0x80  # This is METH_FASTCALL in Python's methodobject.h.
_in_use: list[object] = []  # The functions point into these, so they are never freed.


class _MethodDefinition(ctypes.Structure):
    """Python's PyMethodDef."""

    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


_new_function = ctypes.PYFUNCTYPE(
    ctypes.py_object, ctypes.POINTER(_MethodDefinition), ctypes.py_object, ctypes.c_void_p
)(("PyCFunction_NewEx", ctypes.pythonapi))


def load_function(code: bytes, symbol: str) -> Callable[..., Any]:
    """Link `code` into this process, and return its entry point `symbol`, which `entry_point.py` describes."""
    require_address_space(_SPACE_TO_LOAD)
    # Each kernel has its own engine, since code from two processes may give one name to different things.
    engine = llvm.create_mcjit_compiler(
        empty := llvm.parse_assembly(""), _target().create_target_machine(opt=0)
    )
    # An engine is made with a module, and would set up all of LLVM to compile it.
    engine.remove_module(empty)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    definition = _MethodDefinition(symbol.encode(), engine.get_function_address(symbol), _FAST_CALL, None)
    _in_use.append((code, engine, definition))
    return _new_function(definition, CLASSES, None)


@functools.cache
def _target() -> llvm.Target:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple())
