"""The three lengths of a test run, which LSHJOIN_FUZZ_ROUNDS chooses.

`make test` has 40 rounds, and must end within ten minutes on two cores. `.ci/run` has 100 and is *thorough*: it also
runs the tests that take many seconds each. `make fuzz` has 5,000 and is *long*: it runs every test, on far more cases.
"""

import os

import pytest

ROUNDS = int(os.environ.get("LSHJOIN_FUZZ_ROUNDS", "40"))
IS_THOROUGH = ROUNDS >= 100
IS_LONG = ROUNDS > 100

thorough_only = pytest.mark.skipif(not IS_THOROUGH, reason="part of `.ci/run` and `make fuzz`")
long_only = pytest.mark.skipif(not IS_LONG, reason="part of `make fuzz`")
