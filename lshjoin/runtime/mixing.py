"""Integer mixing, the source of all seeded randomness.

NumPy does not promise the same random streams from one release to the next; these functions give
the same values everywhere and for good. Stored sketches depend on that.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from lshjoin.runtime.jit import Array, helper

_GOLDEN = 0x9E3779B97F4A7C15


def mix_array(values: Array) -> Array:
    """SplitMix64's finaliser on uint64 values: one to one, and every input bit moves every output bit."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))


def unmix_array(values: Array) -> Array:
    """The inverse of `mix_array`."""
    for shift, factor in ((31, 0x94D049BB133111EB), (27, 0xBF58476D1CE4E5B9), (30, 1)):
        values = values ^ (values >> np.uint64(shift)) ^ (values >> np.uint64(2 * shift))
        values = values * np.uint64(pow(factor, -1, 2**64))
    return values


# This is `mix_array` on one uint64, inside kernels.
mix: Callable[[Any], Any] = helper(mix_array)


def random_words(seed: int, purpose: str, count: int) -> Array:
    """`count` uint64 values that depend only on `seed` and `purpose`. A larger `count` only appends values."""
    state = np.array([seed % 2**64], np.uint64)
    text = purpose.encode()
    for start in range(0, len(text), 8):
        state = mix_array(state + np.uint64((int.from_bytes(text[start : start + 8]) + _GOLDEN) % 2**64))
    return mix_array(state + np.arange(1, count + 1, dtype=np.uint64) * np.uint64(_GOLDEN))
