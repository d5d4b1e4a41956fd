"""The machine code between Python and a kernel.

numba's own entry point needs numba in the process, which takes longer to import than a small join takes. This one
needs only Python. It checks and unpacks the arguments, lets go of the GIL, calls the kernel, and packs its result.
It is a C function of Python's fast kind, whose `self` is the loader's tuple of `CLASSES`.

The functions here take the objects of numba's compiler and of LLVM, which have no usable type annotations.
"""

import ctypes
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.np.numpy_support import as_dtype

from lshjoin.runtime.compiling.loader import CLASSES

_BYTE, _INT, _LONG, _DOUBLE = ir.IntType(8), ir.IntType(32), ir.IntType(64), ir.DoubleType()
_POINTER = _BYTE.as_pointer()
_HEAD = (
    object.__basicsize__
)  # Every Python object starts with this many bytes, of which the last eight are its type.
# These are the places of fields in NumPy 2's PyArrayObject and PyArray_Descr, which are part of its stable ABI.
_DATA, _NDIM, _SHAPE, _STRIDES, _DTYPE, _FLAGS = (_HEAD + 8 * place for place in (0, 1, 2, 3, 5, 6))
_KIND, _BYTE_ORDER, _ITEM_SIZE = _HEAD + 8, _HEAD + 10, _HEAD + 24
_CONTIGUOUS, _WRITABLE = 0x1, 0x400
_SWAPPED = ord(np.dtype(np.int32).newbyteorder().byteorder)
assert ctypes.sizeof(ctypes.c_void_p) == 8, "lshjoin needs a 64-bit Python"


def entry_point(context: Any, description: Any, symbol: str) -> ir.Module:
    """A module whose function `symbol` calls the compiled function that numba's `description` names."""
    module = context.create_module(symbol)
    kind = ir.FunctionType(_POINTER, [_POINTER, _POINTER.as_pointer(), _LONG])
    function = ir.Function(module, kind, symbol)
    classes, objects, count = function.args
    writer = _Writer(context, ir.IRBuilder(function.append_basic_block()), classes, description.qualname)
    builder, kinds = writer.builder, description.argtypes

    writer.require(builder.icmp_signed("==", count, _LONG(len(kinds))), f"{len(kinds)} arguments")
    arguments = [
        writer.unpack(builder.load(builder.gep(objects, [_LONG(place)])), kind, name)
        for place, (kind, name) in enumerate(zip(kinds, description.args, strict=True))
    ]
    thread = writer.call("PyEval_SaveThread", _POINTER)
    status, result = context.call_conv.call_function(
        builder,
        context.declare_function(module, description),
        description.restype,
        kinds,
        arguments,
        ["noinline"],
    )
    writer.call("PyEval_RestoreThread", ir.VoidType(), thread)
    # Kernels raise nothing themselves, so only a bounds check can fail.
    writer.fail_if(status.is_error, IndexError, "used an index that is out of bounds")
    builder.ret(writer.pack(result, description.restype))
    return module


def _field(builder: Any, address: Any, place: int, kind: Any) -> Any:
    """Load the value of type `kind` that lies `place` bytes after `address`."""
    return builder.load(builder.bitcast(builder.gep(address, [_LONG(place)]), kind.as_pointer()))


def _array_test(module: ir.Module) -> ir.Function:
    """A function that tells whether an object is an array with a given dtype, dimensions and flags.

    A kernel may take dozens of arrays, and compiles sooner if they share this code.
    """
    parameters = [_POINTER, _POINTER, _BYTE, _LONG, _INT, _INT]
    function = ir.Function(module, ir.FunctionType(ir.IntType(1), parameters), "is_array")
    function.linkage = "internal"
    function.attributes.add("noinline")
    builder = ir.IRBuilder(function.append_basic_block())
    value, array_class, kind, item_size, ndim, flags = function.args
    is_subtype = ir.Function(module, ir.FunctionType(_INT, [_POINTER] * 2), "PyType_IsSubtype")
    is_array = builder.call(is_subtype, [_field(builder, value, _HEAD - 8, _POINTER), array_class])
    with builder.if_then(cgutils.is_null(builder, is_array)):
        builder.ret(cgutils.false_bit)
    dtype = _field(builder, value, _DTYPE, _POINTER)
    fits = builder.icmp_signed("!=", _field(builder, dtype, _BYTE_ORDER, _BYTE), _BYTE(_SWAPPED))
    for found, wanted in (
        (_field(builder, dtype, _KIND, _BYTE), kind),
        (_field(builder, dtype, _ITEM_SIZE, _LONG), item_size),
        (_field(builder, value, _NDIM, _INT), ndim),
        (builder.and_(_field(builder, value, _FLAGS, _INT), flags), flags),
    ):
        fits = builder.and_(fits, builder.icmp_signed("==", found, wanted))
    builder.ret(fits)
    return function


class _Writer:
    """Writes the steps of one entry point."""

    def __init__(self, context: Any, builder: Any, classes: Any, kernel: str) -> None:
        self.builder, self._context, self._classes, self._kernel = builder, context, classes, kernel
        self._array_class = self._class(np.ndarray)
        self._is_array = _array_test(builder.module)

    def call(self, name: str, result: Any, *arguments: Any) -> Any:
        """Call a function of Python's C API."""
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), arguments)

    def _class(self, wanted: type) -> Any:
        return self.call("PyTuple_GetItem", _POINTER, self._classes, _LONG(CLASSES.index(wanted)))

    def fail_if(self, condition: Any, exception: type, message: str) -> None:
        """Raise a built-in exception if `condition` holds."""
        with self.builder.if_then(condition, likely=False):
            text = self._context.insert_const_string(
                self.builder.module, f"the kernel {self._kernel} {message}"
            )
            self.call("PyErr_SetString", ir.VoidType(), self._class(exception), text)
            self.builder.ret(_POINTER(None))

    def require(self, condition: Any, wanted: str) -> None:
        """Raise a TypeError that says what is `wanted`, unless `condition` holds."""
        self.fail_if(self.builder.not_(condition), TypeError, f"was compiled for {wanted}")

    def unpack(self, value: Any, kind: Any, name: str) -> Any:
        """Turn the Python object `value`, which is the argument `name`, into numba's type `kind`."""
        builder = self.builder
        if isinstance(kind, types.Array):
            return self._unpack_array(value, kind, name)
        if isinstance(kind, types.BaseTuple):
            size = self.call("PyTuple_Size", _LONG, value)
            self.require(builder.icmp_signed("==", size, _LONG(len(kind))), f"{len(kind)} items in {name}")
            items = [
                self.unpack(
                    self.call("PyTuple_GetItem", _POINTER, value, _LONG(place)), item, f"{name}[{place}]"
                )
                for place, item in enumerate(kind)
            ]
            return self._context.make_tuple(builder, kind, items)
        if isinstance(kind, types.Boolean):
            number, wide = self.call("PyObject_IsTrue", _INT, value), types.int32
        elif isinstance(kind, types.Float):
            number, wide = self.call("PyFloat_AsDouble", _DOUBLE, value), types.float64
        else:
            convert = "PyLong_AsLongLong" if kind.signed else "PyLong_AsUnsignedLongLongMask"
            number, wide = self.call(convert, _LONG, value), types.int64
        self.require(cgutils.is_null(builder, self.call("PyErr_Occurred", _POINTER)), f"{kind} as {name}")
        return self._context.cast(builder, number, wide, kind)

    def _unpack_array(self, value: Any, kind: Any, name: str) -> Any:
        builder, dtype = self.builder, as_dtype(kind.dtype)
        flags = _CONTIGUOUS | (_WRITABLE if kind.mutable else 0)
        wanted = [_BYTE(ord(dtype.kind)), _LONG(dtype.itemsize), _INT(kind.ndim), _INT(flags)]
        self.require(builder.call(self._is_array, [value, self._array_class, *wanted]), f"{kind} as {name}")
        array = self._context.make_array(kind)(self._context, builder)
        shape, strides = (
            [_field(builder, numbers, 8 * axis, _LONG) for axis in range(kind.ndim)]
            for numbers in (_field(builder, value, place, _POINTER) for place in (_SHAPE, _STRIDES))
        )
        data = _field(builder, value, _DATA, array.data.type)
        self._context.populate_array(
            array, data=data, shape=shape, strides=strides, itemsize=dtype.itemsize, meminfo=None
        )
        return array._getvalue()

    def pack(self, value: Any, kind: Any) -> Any:
        """Make a Python object of a kernel's result, which is nothing, a number or a tuple of numbers."""
        builder, kind = self.builder, types.unliteral(kind)
        if isinstance(kind, types.BaseTuple):
            items = [self.pack(builder.extract_value(value, place), item) for place, item in enumerate(kind)]
            return self._build(f"({'N' * len(items)})", *items)
        if kind == types.none:
            return self._build("")
        if isinstance(kind, types.Boolean):
            return self.call("PyBool_FromLong", _POINTER, builder.zext(value, _LONG))
        if isinstance(kind, types.Float):
            return self._build("d", self._context.cast(builder, value, kind, types.float64))
        return self._build("L" if kind.signed else "K", self._context.cast(builder, value, kind, types.int64))

    def _build(self, layout: str, *values: Any) -> Any:
        kind = ir.FunctionType(_POINTER, [_POINTER], var_arg=True)
        function = cgutils.get_or_insert_function(self.builder.module, kind, "Py_BuildValue")
        return self.builder.call(
            function, [self._context.insert_const_string(self.builder.module, layout), *values]
        )
