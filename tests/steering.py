"""Making small inputs take the routes of huge ones. Each change lasts until its test ends."""

import contextlib

from lshjoin.runtime.steering import steered, steering

changes = contextlib.ExitStack()  # A fixture closes it after every test.
DIVIDING = ("bands", "groups", "partitions")


def steer(routes=(), **sizes):
    """Prefer these routes too, and cut jobs into parts of these sizes."""
    changes.enter_context(steered(routes=(*steering().routes, *routes), **sizes))


def cramp(room, piece_bytes, routes=DIVIDING):
    """Divide any job that runs as tasks. Each gets only `room` bytes for records, and reads `piece_bytes` of a file."""
    query_bytes = room // 20, room // 20
    steer(
        routes,
        task_bytes=room,
        piece_bytes=piece_bytes,
        chunk_bytes=piece_bytes // 15,
        query_bytes=query_bytes,
    )


def stream(group_tokens=1 << 20):
    """Stream any text, however little there is. A group with more than `group_tokens` is a crowd."""
    steer(["streamed"], group_tokens=group_tokens, first_run=2)
