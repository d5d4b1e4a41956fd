"""The multiplications give the same with AVX-512, with AVX2 and with neither."""

import os
import subprocess
import sys

import llvmlite.binding as llvm
import pytest

ONLY_AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2"}
needs_avx2 = pytest.mark.skipif(not llvm.get_host_cpu_features().get("avx2"), reason="It needs AVX2.")
SCRIPT = """
import numpy as np
from lshjoin.runtime.context import compile_log
from lshjoin.runtime.jit import kernel
from lshjoin.runtime.simd import load, multiply_bytes, multiply_high, multiply_shorts, store

compile_log.listener = None

@kernel
def run(unsigned, signed, shorts, halves, of_bytes, of_shorts, of_halves):
    store(of_bytes, 0, multiply_bytes(load(unsigned, 0, 64), load(signed, 0, 64)))
    store(of_shorts, 0, multiply_shorts(load(shorts, 0, 32), load(shorts, 32, 32)))
    store(of_halves, 0, multiply_high(load(halves, 0, 32), load(halves, 32, 32)))

for rng in map(np.random.default_rng, range(20)):
    unsigned, signed = rng.integers(0, 256, 64), rng.integers(-64, 65, 64)
    shorts, halves = rng.integers(-32767, 32768, 64), rng.integers(0, 65536, 64)
    found = np.empty(32, "i2"), np.empty(16, "i4"), np.empty(32, "u2")
    run(unsigned.astype("u1"), signed.astype("i1"), shorts.astype("i2"), halves.astype("u2"), *found)
    assert (found[0] == (unsigned * signed).reshape(-1, 2).sum(1)).all()
    assert (found[1] == (shorts[:32] * shorts[32:]).reshape(-1, 2).sum(1)).all()
    assert (found[2] == halves[:32] * halves[32:] >> 16).all()
"""


@pytest.mark.parametrize(
    "settings", [{}, {"NUMBA_CPU_NAME": "generic"}, pytest.param(ONLY_AVX2, marks=needs_avx2)]
)
def test_products_match_numpy(settings):
    finished = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=os.environ | settings, capture_output=True, text=True, check=False
    )
    assert (finished.returncode, finished.stderr) == (0, "")
