"""The cache of machine code, which has one file for each kernel.

A file is named after everything that its code depends on, and starts with a checksum of that name and the code.
It is used only while the checksum holds and its owner is trusted. Without a usable folder, kernels compile on
every run.
"""

import contextlib
import fcntl
import functools
import hashlib
import importlib.util
import os
import stat
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import llvmlite.binding as llvm
import numpy as np

from lshjoin.runtime.compiling.signatures import Signature
from lshjoin.runtime.compiling.sources import ingredients

UNSAVED = (
    "the kernels cannot be stored, so every run compiles anew; free some space, or set LSHJOIN_CACHE_DIR"
)
_CHECKSUM_BYTES = 32
_LONGEST_WAIT = (
    30  # After so many seconds, a process that compiles the same kernel has probably been suspended.
)
_COMPILER_FILES = ("compiler.py", "entry_point.py", "intrinsics.py")
# Only these of numba's variables shape the machine code. Others, such as NUMBA_NUM_THREADS, need no new entry.
_CODE_SETTINGS = frozenset(
    {
        "NUMBA_BOUNDSCHECK",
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
            if _is_trusted(folder.stat()):
                return folder
    return None


def _is_trusted(status: os.stat_result) -> bool:
    """Whether the code in a file or folder is safe to run: it is this user's, or root's, as in a container image."""
    return status.st_uid in (0, os.getuid())


def _root_choices() -> Iterator[Path]:
    if chosen := os.environ.get("LSHJOIN_CACHE_DIR"):
        yield Path(chosen)
    if base := os.environ.get("XDG_CACHE_HOME"):
        yield Path(base, "lshjoin")
    with contextlib.suppress(RuntimeError):  # There is no home folder.
        yield Path.home() / ".cache" / "lshjoin"
    with contextlib.suppress(OSError):  # There is no temporary folder.
        yield Path(tempfile.gettempdir(), f"lshjoin-cache-{os.getuid()}")


class CacheEntry:
    """The machine code of one kernel with one signature."""

    def __init__(self, function: Callable[..., Any], signature: Signature) -> None:
        self._function, self._signature = function, signature
        digest = hashlib.sha256(f"{_platform()} {signature}".encode())
        for part in ingredients(function, set()):
            digest.update(part)
        self.name = f"{function.__name__}-{digest.hexdigest()[:24]}.o"  # It also names the entry point.
        root = cache_root()
        self._path = root and root / self.name

    def read(self) -> bytes | None:
        """The stored code, or None if there is none that can be trusted."""
        if self._path is not None:
            with contextlib.suppress(OSError), open(self._path, "rb", opener=_open_plain) as file:
                if _is_trusted(os.fstat(file.fileno())):
                    checksum, code = file.read(_CHECKSUM_BYTES), file.read()
                    return code if checksum == self._checksum(code) else None
        return None

    def fill(self, waits: bool = True) -> bytes | None:
        """Compile and store the code, and return it.

        If another process is at it already, this takes that one's code, or returns None if it `waits` for nobody.
        """
        from lshjoin.runtime.compiling.compiler import compile_kernel

        with contextlib.ExitStack() as stack:
            file = None
            with contextlib.suppress(OSError):  # The cache is read-only.
                file = self._path and stack.enter_context(_open_own(self._path))
            if file and not _lock(file, _LONGEST_WAIT if waits else 0) and not waits:
                return None
            if code := self.read():
                return code
            code = compile_kernel(self._function, self._signature, self.name)
            if file:
                with contextlib.suppress(OSError):
                    # The disk is full. The checksum exposes a part that was written.
                    file.truncate(0)
                    file.write(self._checksum(code) + code)
            return code

    def _checksum(self, code: bytes) -> bytes:
        return hashlib.sha256(self.name.encode() + code).digest()


def _open_plain(path: str | Path, flags: int) -> int:
    """Open a file without following a link, or waiting for the other end of a pipe."""
    return os.open(path, flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o644)


def _open_own(path: Path) -> BinaryIO:
    """Open an entry for writing, in place of anything but a plain file of this user."""
    with contextlib.suppress(FileNotFoundError):
        status = path.lstat()
        if not stat.S_ISREG(status.st_mode) or status.st_uid != os.getuid():
            path.unlink()
    file = open(path, "ab", buffering=0, opener=_open_plain)
    with contextlib.suppress(OSError):
        os.fchmod(file.fileno(), 0o644)  # What root has compiled serves every user, whatever the umask.
    return file


def _lock(file: BinaryIO, seconds: float) -> bool:
    """Lock `file` until it is closed. Returns False if another process still holds it after so many seconds."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() >= deadline:
                return False
            time.sleep(0.01)
        except OSError:  # This file system has no locks, so two processes may do the same work.
            return True
        else:
            return True


@functools.cache
def _platform() -> str:
    """All that shapes the code of every kernel: the compiler, its settings, the libraries and the processor."""
    numba = importlib.util.find_spec("numba")
    assert numba and numba.origin
    # Importing numba, or asking for its package's metadata, would take far longer than reading its version's file.
    sources = [
        *Path(numba.origin).parent.glob("_version.py"),
        *map(Path(__file__).with_name, _COMPILER_FILES),
    ]
    settings = sorted(item for item in os.environ.items() if item[0] in _CODE_SETTINGS)
    processor = [llvm.get_process_triple(), llvm.get_host_cpu_name()]
    with contextlib.suppress(RuntimeError):  # LLVM cannot tell on this system, and so goes by the name alone.
        processor.append(llvm.get_host_cpu_features().flatten())
    versions = sys.version, np.__version__, llvm.llvm_version_info
    compiler = hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()
    return repr((versions, compiler, processor, settings))
