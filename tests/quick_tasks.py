"""A fixture for test files that run many small jobs as tasks."""

import gc

import pytest


@pytest.fixture(autouse=True)
def frozen_heap():
    """Garbage is collected after each group of tasks, which is slow if it must visit all that pytest has loaded."""
    gc.freeze()
    yield
    gc.unfreeze()
