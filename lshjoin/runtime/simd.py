"""Fixed-width vectors and bit instructions for kernels.

The vectors are LLVM's own, so it lowers them to AVX-512, AVX2, NEON or scalar code as the machine
allows, with the same results. Writing them out keeps accumulators in registers, which the
auto-vectoriser does not manage across loops. `+ - * / & | ^ ~ >>` work lane by lane.

These are only declarations. The compiler takes each one's code from `compiling/intrinsics.py`.
"""

from collections.abc import Callable
from typing import Any

from lshjoin.runtime.compiling.sources import Callee
from lshjoin.runtime.jit import Array

Vector = Any


def _intrinsic(declaration: Callable[..., Any]) -> Callable[..., Any]:
    return Callee(declaration, is_intrinsic=True)


@_intrinsic
def load(array: Array, index: int, lanes: int) -> Vector:
    """Load a vector of `lanes` items from a contiguous array, from flat position `index` on."""


@_intrinsic
def load_word(text: Array, index: int) -> Any:
    """The eight bytes from `index` on, as a uint64 with the first one lowest."""


@_intrinsic
def store(array: Array, index: int, vector: Vector) -> None:
    """Write a vector into a contiguous array of its dtype, from flat position `index` on."""


@_intrinsic
def splat(value: Any, lanes: int) -> Vector:
    """A vector with `value` in each of its `lanes` lanes."""


@_intrinsic
def convert(vector: Vector, dtype: type) -> Vector:
    """Convert each lane to another `dtype`, such as `np.int32`. A float loses its fraction, and cannot be narrowed."""


@_intrinsic
def minimum(left: Vector, right: Vector) -> Vector:
    """The smaller of each pair of lanes."""


@_intrinsic
def maximum(left: Vector, right: Vector) -> Vector:
    """The larger of each pair of lanes."""


@_intrinsic
def lane_max(vector: Vector) -> Any:
    """The largest of the lanes, whose number must be a power of two."""


@_intrinsic
def tree_sum(vector: Vector) -> Any:
    """The sum of the float lanes, whose number must be a power of two. It is quicker than `lane_sum`."""


@_intrinsic
def multiply_bytes(unsigned: Vector, signed: Vector) -> Vector:
    """Multiply the bytes of two vectors, and add each two neighbouring products into an int16 lane.

    The first vector's bytes count as unsigned and the second's as signed, whatever their types. Both have 32 bytes
    times the same power of two. No sum may leave the range of an int16, since machines would then differ.
    """


@_intrinsic
def multiply_shorts(left: Vector, right: Vector) -> Vector:
    """Do what `multiply_bytes` does, but read both vectors as int16 lanes, and add into int32 lanes."""


@_intrinsic
def multiply_high(left: Vector, right: Vector) -> Vector:
    """The high half of the product of each pair of uint16 lanes."""


@_intrinsic
def byte_distance(left: Vector, right: Vector) -> Any:
    """The sum of the absolute differences of two vectors of uint8, as an int64."""


@_intrinsic
def absolute(vector: Vector) -> Vector:
    """The magnitude of each float lane."""


@_intrinsic
def floor(vector: Vector) -> Vector:
    """Each float lane, rounded down to a whole number."""


@_intrinsic
def reinterpret(vector: Vector, dtype: type) -> Vector:
    """The same bits as lanes of another `dtype`. Of two narrow lanes, the earlier is the low half of a wide one."""


@_intrinsic
def lane_sum(vector: Vector) -> Any:
    """The sum of the float lanes, in order, so that it is the same on every machine."""


@_intrinsic
def less_mask(left: Vector, right: Vector) -> Any:
    """A uint64 with bit `i` set where lane `i` of `left` is below that of `right`."""


@_intrinsic
def equal_mask(left: Vector, right: Vector) -> Any:
    """A uint64 with bit `i` set where integer lanes `i` are equal."""


@_intrinsic
def any_bit(vector: Vector) -> Any:
    """Whether any bit of an integer vector is set."""


@_intrinsic
def popcount(value: Any) -> Any:
    """The number of set bits: of an integer as an int64, or of each lane of a vector."""


@_intrinsic
def lowest_bit(word: Any) -> Any:
    """The position of the lowest set bit of a non-zero uint64, as an int64."""


@_intrinsic
def prefetch(array: Array, index: int) -> None:
    """Start loading the cache line at flat position `index`, which may lie past the end."""
