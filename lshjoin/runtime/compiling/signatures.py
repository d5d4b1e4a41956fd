"""The types of a kernel's arguments, as plain data that needs no numba and can be stored as JSON."""

from typing import Any, TypeAlias

import numpy as np

# A number is the name of its dtype. An array adds a `[]` for each dimension, and starts with "const " if it is
# read-only. A tuple is a list, and a named tuple is a dict.
ArgumentType: TypeAlias = str | list[Any] | dict[str, Any]
Signature: TypeAlias = list[ArgumentType]
READ_ONLY, DIMENSION = "const ", "[]"


def type_of(value: object) -> ArgumentType:
    """The type that a kernel is compiled for, if `value` is its argument in the first call."""
    if isinstance(value, np.ndarray):
        return f"{'' if value.flags.writeable else READ_ONLY}{value.dtype.name}{DIMENSION * value.ndim}"
    if isinstance(value, tuple):
        items, names = list(map(type_of, value)), getattr(value, "_fields", None)
        return dict(zip(names, items, strict=True)) if names else items
    if isinstance(value, int | float | np.number | np.bool_):
        return np.asarray(value).dtype.name
    raise TypeError(f"a kernel takes arrays, numbers and tuples, but not {type(value).__name__}")
