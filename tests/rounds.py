"""How long the random tests run. `make fuzz` raises LSHJOIN_FUZZ_ROUNDS, and so runs the slowest tests too."""

import os

import pytest

ROUNDS = int(os.environ.get("LSHJOIN_FUZZ_ROUNDS", "40"))
IS_LONG = ROUNDS > 100

long_only = pytest.mark.skipif(not IS_LONG, reason="part of `make fuzz`")
