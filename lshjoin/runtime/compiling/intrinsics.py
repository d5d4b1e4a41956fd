"""The LLVM code of the functions that `runtime/simd.py` declares and describes, and of the vectors' operators."""

import functools
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_I32 = ir.IntType(32)
# These instructions go by the bits of a lane, and by whether the processor has AVX-512.
_PAIRED_PRODUCTS = {
    (8, False): "llvm.x86.avx2.pmadd.ub.sw",
    (8, True): "llvm.x86.avx512.pmaddubs.w.512",
    (16, False): "llvm.x86.avx2.pmadd.wd",
    (16, True): "llvm.x86.avx512.pmaddw.d.512",
}


class SimdType(types.Type):
    """numba's type for `lanes` values of one `dtype`."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(SimdType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: SimdType) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, vector.lanes))


# The functions below take the objects of numba's compiler and of LLVM, which have no usable type annotations.
def _vector_of(dtype: Any, lanes: Any) -> SimdType:
    if not isinstance(lanes, types.IntegerLiteral):
        raise TypingError("the number of lanes must be a constant")
    return SimdType(types.unliteral(dtype), lanes.literal_value)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, lanes: int) -> Any:
    """The address of `array[index]`, from the first two arguments. Any bounds check covers `lanes` items."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    if lanes and context.enable_boundscheck:
        for end in (index, builder.add(index, index.type(lanes - 1))):
            cgutils.do_boundscheck(context, builder, end, array.nitems)
    return builder.gep(array.data, [index])


def _call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _suffix(vector: SimdType) -> str:
    """The type as the names of LLVM's intrinsics spell it, such as `v8f32`."""
    return f"v{vector.lanes}{'f' if isinstance(vector.dtype, types.Float) else 'i'}{vector.dtype.bitwidth}"


def _less(builder: Any, dtype: Any, left: Any, right: Any) -> Any:
    if isinstance(dtype, types.Float):
        return builder.fcmp_ordered("<", left, right)
    return (builder.icmp_signed if dtype.signed else builder.icmp_unsigned)("<", left, right)


def _lanes(builder: Any, vector: Any, places: range) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_I32, len(places))(list(places)))


def _as_mask(builder: Any, flags: Any) -> Any:
    mask = builder.bitcast(flags, ir.IntType(flags.type.count))
    return builder.zext(mask, ir.IntType(64))


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    vector = _vector_of(array.dtype, lanes)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, vector.lanes)
        return builder.load(builder.bitcast(address, context.get_value_type(vector).as_pointer()), align=1)

    return vector(array, index, lanes), emit


@intrinsic
def load_word(typing: Any, text: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, 8)
        return builder.load(builder.bitcast(address, ir.IntType(64).as_pointer()), align=1)

    return types.uint64(text, index), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    if array.dtype != vector.dtype:
        raise TypingError(f"cannot store {vector} in {array}")

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, vector.lanes)
        builder.store(arguments[2], builder.bitcast(address, arguments[2].type.as_pointer()), align=1)

    return types.void(array, index, vector), emit


@intrinsic(prefer_literal=True)
def splat(typing: Any, value: Any, lanes: Any) -> Any:
    vector = _vector_of(value, lanes)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        empty = context.get_value_type(vector)(ir.Undefined)
        first = builder.insert_element(empty, arguments[0], _I32(0))
        return builder.shuffle_vector(first, empty, ir.VectorType(_I32, vector.lanes)(None))

    return vector(vector.dtype, lanes), emit


@intrinsic
def convert(typing: Any, vector: Any, dtype: Any) -> Any:
    result = SimdType(dtype.instance_type, vector.lanes)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if context.get_value_type(result) == arguments[0].type:
            return arguments[0]
        if isinstance(result.dtype, types.Float):
            resize = builder.fpext if isinstance(vector.dtype, types.Float) else builder.sitofp
        elif isinstance(vector.dtype, types.Float):
            resize = builder.fptosi
        else:
            widen = builder.sext if vector.dtype.signed else builder.zext
            resize = widen if result.dtype.bitwidth > vector.dtype.bitwidth else builder.trunc
        return resize(arguments[0], context.get_value_type(result))

    return result(vector, dtype), emit


@intrinsic
def minimum(typing: Any, left: Any, right: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(_less(builder, left.dtype, *arguments), *arguments)

    return left(left, left), emit


@intrinsic
def maximum(typing: Any, left: Any, right: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(_less(builder, left.dtype, *arguments[::-1]), *arguments)

    return left(left, left), emit


def _fold(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    """Combine the two halves of a vector, again and again, down to one lane."""
    while (half := vector.type.count // 2) > 0:
        vector = combine(_lanes(builder, vector, range(half)), _lanes(builder, vector, range(half, 2 * half)))
    return builder.extract_element(vector, _I32(0))


@intrinsic
def lane_max(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def larger(low: Any, high: Any) -> Any:
            return builder.select(_less(builder, vector.dtype, low, high), high, low)

        return _fold(builder, arguments[0], larger)

    return vector.dtype(vector), emit


@intrinsic
def tree_sum(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _fold(builder, arguments[0], builder.fadd)

    return vector.dtype(vector), emit


def _paired_products(context: Any, builder: Any, arguments: Any, size: int, bits: int) -> Any:
    """Read two vectors of `size` bytes as lanes of 8 or 16 `bits`, multiply those, and add each two neighbours."""
    features = context.codegen().magic_tuple()[2].split(",")
    is_wide = "+avx512bw" in features and size >= 64
    lanes, run = 8 * size // bits, (512 if is_wide else 256) // bits
    left, right = (builder.bitcast(value, ir.VectorType(ir.IntType(bits), lanes)) for value in arguments)
    if "+avx2" not in features:
        wide = ir.VectorType(ir.IntType(2 * bits), lanes)
        widen = builder.zext if bits == 8 else builder.sext
        products = builder.mul(widen(left, wide), builder.sext(right, wide))
        return builder.add(*(_lanes(builder, products, range(first, lanes, 2)) for first in (0, 1)))
    name = _PAIRED_PRODUCTS[bits, is_wide]
    result, parts = ir.VectorType(ir.IntType(2 * bits), run // 2), []
    for start in range(0, lanes, run):
        operands = [_lanes(builder, vector, range(start, start + run)) for vector in (left, right)]
        parts.append(_call(builder, name, result, operands))
    while len(parts) > 1:
        both = ir.VectorType(_I32, 2 * parts[0].type.count)(list(range(2 * parts[0].type.count)))
        parts = [builder.shuffle_vector(*parts[place : place + 2], both) for place in range(0, len(parts), 2)]
    return parts[0]


@intrinsic
def multiply_bytes(typing: Any, unsigned: Any, signed: Any) -> Any:
    size = unsigned.lanes * unsigned.dtype.bitwidth // 8

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _paired_products(context, builder, arguments, size, 8)

    return SimdType(types.int16, size // 2)(unsigned, signed), emit


@intrinsic
def multiply_shorts(typing: Any, left: Any, right: Any) -> Any:
    size = left.lanes * left.dtype.bitwidth // 8

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _paired_products(context, builder, arguments, size, 16)

    return SimdType(types.int32, size // 4)(left, right), emit


@intrinsic
def multiply_high(typing: Any, left: Any, right: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.VectorType(_I32, left.lanes)
        product = builder.mul(*(builder.zext(value, wide) for value in arguments))
        return builder.trunc(builder.lshr(product, wide([16] * left.lanes)), arguments[0].type)

    return left(left, left), emit


@intrinsic
def byte_distance(typing: Any, left: Any, right: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide, suffix = ir.VectorType(_I32, left.lanes), f"v{left.lanes}i32"
        differences = builder.sub(*(builder.zext(value, wide) for value in arguments))
        magnitudes = _call(builder, f"llvm.abs.{suffix}", wide, [differences, cgutils.true_bit])
        total = _call(builder, f"llvm.vector.reduce.add.{suffix}", _I32, [magnitudes])
        return builder.zext(total, ir.IntType(64))

    return types.int64(left, left), emit


@intrinsic
def absolute(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, f"llvm.fabs.{_suffix(vector)}", arguments[0].type, [arguments[0]])

    return vector(vector), emit


@intrinsic
def floor(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, f"llvm.floor.{_suffix(vector)}", arguments[0].type, [arguments[0]])

    return vector(vector), emit


@intrinsic
def reinterpret(typing: Any, vector: Any, dtype: Any) -> Any:
    kind = dtype.instance_type
    result = SimdType(kind, vector.lanes * vector.dtype.bitwidth // kind.bitwidth)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(result))

    return result(vector, dtype), emit


@intrinsic
def lane_sum(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = (builder.extract_element(arguments[0], _I32(lane)) for lane in range(vector.lanes))
        return functools.reduce(builder.fadd, lanes)

    return vector.dtype(vector), emit


@intrinsic
def less_mask(typing: Any, left: Any, right: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _as_mask(builder, _less(builder, left.dtype, *arguments))

    return types.uint64(left, left), emit


@intrinsic
def equal_mask(typing: Any, left: Any, right: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _as_mask(builder, builder.icmp_unsigned("==", *arguments))

    return types.uint64(left, left), emit


@intrinsic
def any_bit(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lane = arguments[0].type.element
        union = _call(builder, f"llvm.vector.reduce.or.{_suffix(vector)}", lane, [arguments[0]])
        return builder.icmp_unsigned("!=", union, lane(0))

    return types.boolean(vector), emit


@intrinsic
def popcount(typing: Any, value: Any) -> Any:
    is_vector = isinstance(value, SimdType)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if is_vector:
            return _call(builder, f"llvm.ctpop.{_suffix(value)}", arguments[0].type, [arguments[0]])
        return builder.zext(builder.ctpop(arguments[0]), ir.IntType(64))

    return (value if is_vector else types.int64)(value), emit


@intrinsic
def lowest_bit(typing: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.true_bit)

    return types.int64(types.uint64), emit


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, arguments, 0), cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, _I32(0), _I32(3), _I32(1)])

    return types.void(array, index), emit


def _define_operator(python: Callable[..., Any], unsigned: str, signed: str = "", floating: str = "") -> None:
    """Make a Python operator and its in-place form work on vectors, by the LLVM instruction for each lane type."""

    def type_call(context: Any) -> Any:
        return lambda left, right: left if isinstance(left, SimdType) and left == right else None

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        dtype = signature.return_type.dtype
        name = floating if isinstance(dtype, types.Float) else (dtype.signed and signed) or unsigned
        return getattr(builder, name)(*arguments)

    for form in (python, getattr(operator, f"i{python.__name__.rstrip('_')}")):
        type_callable(form)(type_call)
        lower_builtin(form, SimdType, SimdType)(emit)


_define_operator(operator.add, "add", floating="fadd")
_define_operator(operator.sub, "sub", floating="fsub")
_define_operator(operator.mul, "mul", floating="fmul")
_define_operator(operator.truediv, "udiv", signed="sdiv", floating="fdiv")
_define_operator(operator.and_, "and_")
_define_operator(operator.or_, "or_")
_define_operator(operator.xor, "xor")
_define_operator(operator.rshift, "lshr", signed="ashr")


@type_callable(operator.invert)
def _type_invert(context: Any) -> Any:
    return lambda vector: vector if isinstance(vector, SimdType) else None


@lower_builtin(operator.invert, SimdType)
def _invert(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.not_(arguments[0])
