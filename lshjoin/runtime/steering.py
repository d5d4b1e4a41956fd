"""What a test or a benchmark sets to send a small job down the route of a huge one.

Users never set it. It holds for this process, and so not for the workers of a cluster.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

RouteName = Literal[
    "memory", "whole", "bands", "groups", "partitions", "streamed", "given pairs", "index probe", "index scan"
]


@dataclass(frozen=True)
class Steering:
    """The routes to prefer, and the sizes of the parts that the routes cut a job into."""

    # `choose_route` takes one of these wherever it can serve the job, even if another would be quicker.
    routes: tuple[RouteName, ...] = ()
    task_bytes: int | None = None  # what one task may hold; by default, all that the budget leaves
    piece_bytes: int = 32 << 20  # what one task reads of a large file
    chunk_bytes: int = 1 << 20  # what a reader of text takes at a time
    group_tokens: int = 1 << 20  # what one task fetches of a streamed corpus; a larger group is a crowd
    first_run: int = 64  # A few records often decide a whole crowd, so its first run is short.
    # The first chunk of queries is small, so that its rows come soon. Later ones grow to the second size.
    query_bytes: tuple[int, int] = (1 << 23, 1 << 28)


_stack = [Steering()]


def steering() -> Steering:
    """The steering that is in force."""
    return _stack[-1]


@contextlib.contextmanager
def steered(**changes: Any) -> Iterator[None]:
    """Change these fields of the steering until the block ends."""
    _stack.append(replace(steering(), **changes))
    try:
        yield
    finally:
        _stack.pop()
