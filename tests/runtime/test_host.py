"""lshjoin as a guest in another program, which exits, forks and has settings of its own."""

import itertools
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl

import lshjoin

needs_blas = pytest.mark.skipif(
    not threadpoolctl.ThreadpoolController().select(internal_api="openblas").lib_controllers,
    reason="Only OpenBLAS is known to have one setting for all threads.",
)
# This kernel is quick to compile, yet has a helper and a vector operator, which plain Python cannot run.
KERNEL = """
import numpy as np
from lshjoin.runtime.jit import helper, kernel
from lshjoin.runtime.context import compile_log
from lshjoin.runtime.simd import load, store

@helper
def doubled(vector):
    return vector + vector

@kernel
def double(values):
    store(values, 0, doubled(load(values, 0, 4)))

def works():
    double(values := np.ones(4, np.float32))
    return values.tolist() == [2] * 4

compile_log.listener = print
"""
# Each task of this join has more batches than a thread may run ahead.
HALF_READ = """
import os, lshjoin, numpy as np
batches = lshjoin.join_batches("a.npy", measure="euclidean", radius=9, exact=True, threads=2)
next(batches)
"""


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("tmp").mkdir()
    Path("small.py").write_text(KERNEL)
    np.save("a.npy", np.random.default_rng(0).random((20_000, 2)))


def script(*parts, **environment):
    """What the script prints. It must end well, and say nothing on standard error."""
    finished = subprocess.run(
        [sys.executable, "-c", "".join(map(textwrap.dedent, parts))],
        env=os.environ | {"TMPDIR": str(Path("tmp").resolve())} | environment,
        capture_output=True,
        text=True,
        timeout=200,
        check=False,
    )
    assert (finished.returncode, finished.stderr) == (0, "")
    return finished.stdout


def test_python_exits_with_joins_half_read():
    as_tasks = """
        from lshjoin.execution import budget
        budget._try_inline = lambda *arguments: []
        np.save("b.npy", np.load("a.npy")[:50])
        read, unread = (lshjoin.join_batches("b.npy", measure="euclidean", radius=9, threads=2) for _ in "ab")
        next(read)
        print(len(os.listdir("tmp")))
    """
    assert script(HALF_READ, as_tasks) == "2\n"
    assert list(Path("tmp").iterdir()) == []


def test_a_child_is_told_that_it_cannot_finish_its_parents_join():
    fork = """
        import signal, warnings
        warnings.simplefilter("ignore", DeprecationWarning)
        if os.fork() == 0:
            signal.alarm(100)
            try:
                for _ in batches:
                    pass
            except lshjoin.ResourceError as error:
                print(error, flush=True)
            os._exit(0)
        os.wait()
        next(batches)
    """
    assert "start the join again" in script(HALF_READ, fork)


def test_a_fork_during_compilation_leaves_a_child_that_can_compile():
    fork = """
        import os, signal, threading, warnings, small
        warnings.simplefilter("ignore", DeprecationWarning)
        compiling = threading.Event()
        small.compile_log.listener = lambda message: compiling.set()
        threading.Thread(target=small.works).start()
        compiling.wait()
        if os.fork() == 0:
            signal.alarm(60)
            os._exit(0 if small.works() else 1)
        print(os.wait()[1])
    """
    assert script(fork, LSHJOIN_CACHE_DIR="cache") == "0\n"


def test_the_settings_of_numba_are_kept_and_cause_no_second_compilation():
    use = "import numba, small; print(small.works(), numba.config.DISABLE_JIT)"
    first = script(use, LSHJOIN_CACHE_DIR="cache", NUMBA_DISABLE_JIT="1")
    assert first.startswith("compiling") and first.endswith("True 1\n")
    assert script(use, LSHJOIN_CACHE_DIR="cache", NUMBA_NUM_THREADS="1") == "True 0\n"


def test_stored_code_raises_alike_whether_or_not_numba_was_in_use_before():
    use = """
        import numpy as np, small
        small.compile_log.listener = None
        small.works()
        for wrong in (np.ones(3, np.float32), np.ones(4)):
            try:
                small.double(wrong)
            except Exception as error:
                print(type(error).__name__)
    """
    for before in ("", "", "import numba; numba.njit(lambda: 1)()"):
        assert script(before, use, LSHJOIN_CACHE_DIR="cache") == "IndexError\nTypeError\n"


def test_a_kernel_that_cannot_be_stored_runs_and_is_reported():
    use = (
        "import resource, small; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)); print(small.works())"
    )
    for _ in range(2):
        _, unsaved, works = script(use, LSHJOIN_CACHE_DIR="cache", PYTHONDONTWRITEBYTECODE="1").splitlines()
        assert "cannot be stored" in unsaved and works == "True"


def test_a_caller_is_told_once_of_compiling_unless_it_is_silenced():
    def told(before, cache):
        use = f"import logging, small, lshjoin.data.ranking as other, numpy as np; {before}; small.works()"
        use += "; other._count(np.zeros(1, np.uint32), np.zeros(1, np.uint32))"
        cold = os.environ | {"LSHJOIN_CACHE_DIR": cache}
        return subprocess.run(
            [sys.executable, "-Werror", "-c", use], env=cold, capture_output=True, check=True
        ).stderr

    Path("small.py").write_text(KERNEL.replace("compile_log.listener = print", ""))
    assert told("pass", "a") == b"lshjoin: compiling kernels for this machine; later runs reuse them\n"
    assert told("pass", "a") == told("logging.getLogger('lshjoin').setLevel('ERROR')", "b") == b""


@needs_blas
@pytest.mark.parametrize("threads", [1, 2])
def test_blas_has_its_threads_between_batches(threads):
    blas = threadpoolctl.ThreadpoolController().select(user_api="blas")

    def blas_threads():
        return {library["num_threads"] for library in blas.info()}

    vectors = np.random.default_rng(0).normal(size=(12_000, 48))
    with blas.limit(limits=3):
        batches = lshjoin.join_batches(vectors, measure="euclidean", radius=8.5, exact=True, threads=threads)
        seen = [blas_threads() for _ in itertools.islice(batches, 3)]
        seen += [blas_threads() for _ in batches][-1:]
        assert [*seen, blas_threads()] == [{3}] * 5


@needs_blas
def test_the_blas_limit_is_lifted_by_another_thread_than_set_it():
    turns = """
        import threading, numpy, threadpoolctl
        from lshjoin.runtime.blas import one_blas_thread
        show = lambda: print(*{library["num_threads"] for library in threadpoolctl.threadpool_info()})
        setter = threading.Thread(target=threadpoolctl.threadpool_limits, args=[3])
        setter.start(), setter.join()
        (block := one_blas_thread()).__enter__()
        show()
        other = threading.Thread(target=block.__exit__, args=[None] * 3)
        other.start(), other.join()
        show()
    """
    assert script(turns).split() == ["1", "3"]
