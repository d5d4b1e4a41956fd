"""Tasks on Dask. Only their descriptions travel: all data is read from, and written to, shared files."""

import contextlib
import math
import secrets
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from lshjoin.errors import ResourceError
from lshjoin.execution.task import Task, forget_kept
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.memory import MIN_BUDGET, default_budget, reuse_freed_memory
from lshjoin.storage.location import Location, locate
from lshjoin.version import VERSION

if TYPE_CHECKING:
    from distributed import Worker

_CONNECT_SECONDS = 15
_WORKER_SECONDS = 3600  # A batch queue may take a while to start the first worker.
_SHARE_OF_LIMIT = 0.7  # Dask pauses a worker at 0.8 of its memory limit.
_PARCELS_PER_THREAD, _MAX_IN_PARCEL = 4, 8


class Cluster(contextlib.ExitStack):
    """A connection to a Dask scheduler, which is closed when its `with` block ends."""

    def __init__(self, address: str, context: Context) -> None:
        super().__init__()
        try:
            import distributed
        except ImportError:
            raise ResourceError("--scheduler needs Dask; run: pip install 'lshjoin[dask]'") from None
        self._dask, self._address, self._context = distributed, address, context
        try:
            self._client = self.enter_context(
                distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
            )
        except (OSError, ValueError, TimeoutError) as error:
            raise ResourceError(
                f"{address}: no Dask scheduler answers there ({error}); check the address"
            ) from None

    def check_workers(self, folder: Location, inputs: list[Location]) -> int:
        """Refuse the cluster unless every worker has this release, can write in `folder`, and sees `inputs`.

        It returns the bytes that one task may use on the smallest worker.
        """
        with self._reporting():
            if not self._client.nthreads():
                self._context.notice("waiting for a worker")
                self._client.wait_for_workers(1, _WORKER_SECONDS)
            with (token := folder / secrets.token_hex(8)).create():
                pass
            try:
                # A worker without this release could not even unpickle a location.
                paths = [file.path for file in inputs]
                views = self._client.run(_view_from_worker, token.path, paths, on_error="return")
            finally:
                token.remove()
        for worker, view in views.items():
            if (has_failed := isinstance(view, BaseException)) or view["release"] != VERSION:
                found = f"no usable lshjoin ({view})" if has_failed else f"lshjoin {view['release']}"
                raise ResourceError(
                    f"the worker {worker} has {found}, not {VERSION}; install the same release on all"
                )
            if view["unseen"]:
                raise ResourceError(
                    f"the worker {worker} cannot use {view['unseen'][0]}; put it on storage that all share"
                )
        self.callback(self._release_workers)
        return max(MIN_BUDGET, min(int(view["budget"]) for view in views.values()))

    def complete(self, tasks: Sequence[Task]) -> Iterator[None]:
        """Run the tasks, and yield once as each one ends. Dask gives a lost worker's tasks to the others."""
        with self._reporting():
            threads = sum(self._client.nthreads().values())
            # The scheduler passes bytes on unread. Inspecting a task would often take longer than running it.
            parcels = list(map(self._dask.protocol.pickle.dumps, _parcels(tasks, threads)))
            futures = self._client.map(_execute, parcels, pure=False)
            for future in self._dask.as_completed(futures, loop=self._client.loop):
                yield from [None] * future.result()
                future.release()  # Otherwise the scheduler would compute it again if its worker died.

    def _release_workers(self) -> None:
        with contextlib.suppress(Exception):  # A failure here must not hide the run's own outcome.
            self._client.run(forget_kept)

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        """Turn Dask's failures in the `with` block into a ResourceError."""
        from concurrent.futures import CancelledError

        try:
            yield
        except self._dask.KilledWorker:
            raise ResourceError(
                "a task ended every worker that took it; lower --memory, and run again to resume"
            ) from None
        except (CancelledError, TimeoutError, self._dask.comm.CommClosedError) as error:
            raise ResourceError(f"{self._address}: lost the cluster ({error}); run again to resume") from None


def _view_from_worker(token: str, inputs: list[str], dask_worker: "Worker") -> Report:
    """Run on a worker, to report its release, the paths that it cannot use, and its budget for a task.

    Each worker states its own limit, since some releases of Dask tell a client of five workers only.
    """
    limit = _SHARE_OF_LIMIT * (dask_worker.memory_manager.memory_limit or math.inf)
    folder = locate(token).parent
    unseen = [] if locate(token).exists() and folder.is_accessible(writing=True) else [str(folder.parent)]
    return {
        "release": VERSION,
        "unseen": unseen + [path for path in inputs if not locate(path).is_accessible()],
        "budget": int(min(default_budget(), limit) / dask_worker.state.nthreads),
    }


def _parcels(tasks: Sequence[Task], threads: int) -> Iterator[Sequence[Task]]:
    """Group the tasks into parcels, which shrink towards the end so that the workers finish together."""
    done = 0
    while done < len(tasks):
        size = min((len(tasks) - done) // (_PARCELS_PER_THREAD * max(threads, 1)) + 1, _MAX_IN_PARCEL)
        yield tasks[done : done + size]
        done += size


def _execute(parcel: bytes) -> int:
    """Run a parcel's tasks, except any that a lost worker has finished, and return the parcel's size."""
    from distributed.protocol.pickle import loads

    reuse_freed_memory()  # Dask starts its workers with an allocator that returns every buffer at once.
    tasks = loads(parcel)
    for task in tasks:
        if not task.folder.exists():
            task.execute()
    return len(tasks)
