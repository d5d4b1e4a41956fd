"""A private folder of machine code for each kernel.

numba's own cache misses a changed callee in another file, and crashes on a damaged entry. Here a
folder is named after everything that the code depends on, is filled aside and renamed into place,
and is used only while its checksum holds. Without a usable folder, kernels compile on every run.
"""

import contextlib
import functools
import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba.core.registry import CPUDispatcher
from numba.core.types import Type

_SEAL = "checksum"
_PACKAGE = Path(__file__).parents[1]
# Vector operators reach kernels through numba's registry, not through a name that could be followed.
_ALWAYS_USED = (_PACKAGE / "runtime" / "jit.py", _PACKAGE / "runtime" / "simd.py")
# Only these of numba's variables shape the machine code. Others, such as NUMBA_NUM_THREADS, need no new entry.
_CODE_SETTINGS = frozenset(
    {
        "NUMBA_BOUNDSCHECK",
        "NUMBA_CACHE_LOCATOR_CLASSES",
        "NUMBA_CPU_FEATURES",
        "NUMBA_CPU_NAME",
        "NUMBA_DEBUG_JIT",
        "NUMBA_DEBUGINFO",
        "NUMBA_DISABLE_INTEL_SVML",
        "NUMBA_ENABLE_AVX",
        "NUMBA_ENABLE_PROFILING",
        "NUMBA_EXTEND_VARIABLE_LIFETIMES",
        "NUMBA_LOOP_VECTORIZE",
        "NUMBA_OPT",
        "NUMBA_SLP_VECTORIZE",
    }
)


@functools.cache
def cache_root() -> Path | None:
    """The first of the usual cache folders that exists or can be made, and that this user or root owns."""
    for folder in _root_choices():
        with contextlib.suppress(OSError):
            folder.mkdir(mode=0o755, parents=True, exist_ok=True)
            if _is_trusted(folder):
                return folder
    return None


def _is_trusted(folder: Path) -> bool:
    """Whether the folder's code is safe to run: it is this user's, or root's, as in a container image."""
    return folder.stat().st_uid in (0, os.getuid())


def _root_choices() -> Iterator[Path]:
    if chosen := os.environ.get("LSHJOIN_CACHE_DIR"):
        yield Path(chosen)
    if base := os.environ.get("XDG_CACHE_HOME"):
        yield Path(base, "lshjoin")
    with contextlib.suppress(RuntimeError):  # There is no home folder.
        yield Path.home() / ".cache" / "lshjoin"
    with contextlib.suppress(OSError):  # There is no temporary folder.
        yield Path(tempfile.gettempdir(), f"lshjoin-cache-{os.getuid()}")


class KernelCache:
    """The cache entry of one kernel with one signature."""

    def __init__(self, function: Callable[..., Any], signature: tuple[Type, ...]) -> None:
        self._signature = signature
        root = cache_root()
        self._folder = root and root / f"{function.__name__}-{_key(function, signature)}"

    def is_filled(self) -> bool:
        """Whether the entry exists, has a trusted owner, and matches its checksum."""
        try:
            return (
                self._folder is not None
                and _is_trusted(self._folder)
                and (self._folder / _SEAL).read_text() == _checksum(self._folder)
            )
        except (OSError, ValueError):
            return False

    def compile(self, dispatcher: CPUDispatcher) -> None:
        """Give `dispatcher` its machine code: from the entry, or compiled and then stored there."""
        if self._folder is not None:
            with contextlib.suppress(OSError, RuntimeError):  # The cache is read-only or full.
                if self.is_filled():
                    _compile_in(self._folder, dispatcher, self._signature)
                else:
                    self._fill(self._folder, dispatcher)
        if not dispatcher.signatures:
            dispatcher._cache = numba.core.caching.NullCache()
            dispatcher.compile(self._signature)

    def _fill(self, folder: Path, dispatcher: CPUDispatcher) -> None:
        draft = Path(tempfile.mkdtemp(prefix="draft-", dir=folder.parent))
        try:
            _compile_in(draft, dispatcher, self._signature)
            (draft / _SEAL).write_text(_checksum(draft))
            if not self.is_filled():  # Another process may have been quicker.
                shutil.rmtree(folder, ignore_errors=True)
                for path in (draft, *draft.rglob("*")):
                    path.chmod(0o755 if path.is_dir() else 0o644)
                draft.rename(folder)
        finally:
            shutil.rmtree(draft, ignore_errors=True)


def _compile_in(folder: Path, dispatcher: CPUDispatcher, signature: tuple[Type, ...]) -> None:
    """Compile or load with numba's cache files in `folder`."""
    from numba.core import caching

    class Locator(caching.UserProvidedCacheLocator):
        @classmethod
        def from_function(cls, function: Callable[..., Any], source: str) -> "Locator":
            return cls(function, source)  # The base class would insist on a writable folder.

        def get_cache_path(self) -> str:
            return str(folder)

        def get_source_stamp(self) -> int:
            return 0  # The folder's name covers the source's content, so its date must not matter.

    class Files(caching.CompileResultCacheImpl):
        _locator_classes = (Locator,)

    class Cache(caching.FunctionCache):
        _impl_class = Files

        def load_overload(self, signature: object, context: object) -> object:
            # The base class first imports all that numba could compile, which takes longer than a small join.
            return self._load_overload(signature, context)

    dispatcher._cache = Cache(dispatcher.py_func)
    dispatcher.compile(signature)


def _checksum(folder: Path) -> str:
    digest = hashlib.sha256()
    for path in sorted(folder.glob("*.nb?")):
        digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest()


def _key(function: Callable[..., Any], signature: tuple[Type, ...]) -> str:
    """A digest of everything that the kernel's machine code depends on."""
    digest = hashlib.sha256(f"{_platform()} {signature}".encode())
    for path in _ALWAYS_USED:
        digest.update(_source_digest(path))
    for part in _dependencies(function, set()):
        digest.update(part)
    return digest.hexdigest()[:24]


@functools.cache
def _platform() -> str:
    settings = sorted(item for item in os.environ.items() if item[0] in _CODE_SETTINGS)
    processor = llvmlite.binding.get_host_cpu_name(), numba.core.codegen.get_host_cpu_features()
    return repr((sys.version, numba.__version__, np.__version__, processor, settings))


@functools.cache
def _source_digest(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).digest()


def _dependencies(function: Callable[..., Any], seen: set[object]) -> Iterator[bytes]:
    """The sources of `function` and of the helpers that it reaches, and the constants frozen into them."""
    yield _source_digest(Path(function.__code__.co_filename))
    for name in _names(function.__code__):
        value = function.__globals__.get(name)
        callee = getattr(value, "py_func", None) or getattr(value, "_defn", None)
        if callee is not None and callee not in seen:
            seen.add(callee)
            yield from _dependencies(callee, seen)
        elif isinstance(value, np.ndarray):
            yield value.tobytes()
        elif isinstance(value, int | float | tuple | np.generic):
            yield repr(value).encode()


def _names(code: CodeType) -> Iterator[str]:
    """The global and attribute names that `code` and its nested functions use."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
