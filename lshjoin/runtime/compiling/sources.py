"""What a kernel's machine code is made from: its function, the ones that it calls, and their constants."""

from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any, NoReturn

import numpy as np


class Callee:
    """A function that only kernels can call. The compiler puts compiled code in its place."""

    def __init__(self, function: Callable[..., Any], is_intrinsic: bool = False) -> None:
        self.function = function
        self.is_intrinsic = is_intrinsic  # Its code is in `intrinsics.py`, under the same name.

    def __call__(self, *arguments: object) -> NoReturn:
        raise TypeError(f"only a kernel can call {self.function.__name__}")


def globals_of(function: Callable[..., Any]) -> dict[str, object]:
    """The global values that `function` names."""
    known = function.__globals__
    return {
        name: known[name] for code in _codes(function.__code__) for name in code.co_names if name in known
    }


def ingredients(function: Callable[..., Any], seen: set[Callee]) -> Iterator[bytes]:
    """The bytecode of `function` and of the helpers that it reaches, and the constants frozen into them.

    The source files would not do, since an upgrade may have replaced them while this process runs.
    """
    for code in _codes(function.__code__):
        constants = [constant for constant in code.co_consts if not isinstance(constant, CodeType)]
        parameters = code.co_varnames[: code.co_argcount]
        yield repr((code.co_name, parameters, code.co_code, code.co_names, constants)).encode()
    yield repr(function.__defaults__).encode()
    for name, value in globals_of(function).items():
        if isinstance(value, Callee):
            yield f"{name} {value.function.__module__} {value.function.__name__}".encode()
            if value not in seen:
                seen.add(value)
                yield from ingredients(value.function, seen)
        elif isinstance(value, np.ndarray):
            yield f"{name} {value.dtype.str} {value.shape}".encode() + value.tobytes()
        elif isinstance(value, int | float | tuple | np.generic | type):
            yield f"{name} {value!r} {getattr(value, '_fields', '')}".encode()


def _codes(code: CodeType) -> Iterator[CodeType]:
    """`code`, and that of the functions that are nested in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)
