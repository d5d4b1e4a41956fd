"""Using numba's compiler, whatever the calling program has set for its own use of numba."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from numba.core import config
from numba.core.registry import CPUDispatcher

from lshjoin.errors import ResourceError
from lshjoin.runtime.limits import require_address_space
from lshjoin.runtime.memory import room_for_compiler

_SPACE_TO_LOAD, _SPACE_TO_COMPILE = 32 << 20, 128 << 20


def new_dispatcher(function: Callable[..., Any], **options: object) -> CPUDispatcher:
    """Wrap `function` as `numba.njit` does, even under NUMBA_DISABLE_JIT: vector operations must be compiled."""
    target_options = {"nopython": True, "boundscheck": None, **options}
    return CPUDispatcher(function, locals={}, targetoptions=target_options)


@contextlib.contextmanager
def compiler_ready(only_loads: bool) -> Iterator[None]:
    """Check that the compiler can work, and lift NUMBA_DISABLE_JIT in this `with` block only.

    numba compiles its own implementations of operators with `njit`, which obeys that setting.
    """
    require_address_space(_SPACE_TO_LOAD if only_loads else _SPACE_TO_COMPILE)
    if only_loads:
        yield
        return
    try:
        # numba would otherwise read a changed environment in mid-compilation, and set the flag again.
        config.reload_config()
    except (RuntimeError, ValueError) as error:
        raise ResourceError(f"numba refuses its settings: {error}; mend the NUMBA_ variables") from error
    was_disabled, config.DISABLE_JIT = config.DISABLE_JIT, 0
    try:
        with room_for_compiler():
            yield
    finally:
        config.DISABLE_JIT = was_disabled
