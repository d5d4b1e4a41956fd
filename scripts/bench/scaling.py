"""The suites for inputs bigger than memory, and for a cluster."""

import contextlib
import dataclasses
import threading
from collections.abc import Iterator
from pathlib import Path

from bench.checks import read_keys, recall_and_precision
from bench.harness import Bench, Job, megabytes, print_head, print_row
from lshjoin.runtime.memory import parse_budget


@contextlib.contextmanager
def _watching(folder: Path) -> Iterator[list[int]]:
    """The bytes that `folder` holds, each second."""
    sizes, stop = [0], threading.Event()

    def watch() -> None:
        while not stop.wait(1):
            with contextlib.suppress(OSError):  # a task's folder is renamed as it ends
                sizes.append(sum(path.stat().st_size for path in folder.rglob("*")))

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield sizes
    finally:
        stop.set()
        watcher.join()


def memory(bench: Bench, records: int, budget: str) -> None:
    """`records` and ten times as many, with ample memory and within `budget`.

    Recall is against an exact join of the first `records / 2`; a planted pair lies close together in the file.
    """
    print_head(
        "Records",
        "Memory",
        "Method",
        "Tasks",
        "Process s",
        "Plan + join s",
        "Peak MB",
        "Records' CSR MB",
        "Disk MB",
        "Recall",
    )
    once = dataclasses.replace(bench, repeat=1)
    for count in (records, 10 * records):
        job = bench.planted_job(count)
        with job.path.open("rb") as file:
            tokens = sum(block.count(b" ") for block in iter(lambda: file.read(1 << 24), b"")) + count
            file.seek(0)
            (bench.scratch / "first.sets").write_bytes(b"".join(file.readline() for _ in range(records // 2)))
        once.ours([str(bench.scratch / "first.sets"), "-t", "0.8", "--exact"], "exact.parquet")
        for options in ([], ["--memory", budget, "--work-dir", str(bench.scratch / "work")]):
            with _watching(bench.scratch / "work") as on_disk:
                run = once.ours([*job.arguments, *options])
            keys = read_keys(bench.scratch / "pairs.parquet")
            recall, precision = recall_and_precision(
                keys[keys & 0xFFFFFFFF < records // 2], read_keys(bench.scratch / "exact.parquet")
            )
            bench.check(
                recall >= 0.99 and precision == 1, f"{count} records: recall {recall}, precision {precision}"
            )
            bench.check(
                not options or run.peak_bytes <= parse_budget(budget),
                f"{count} records: a peak of {run.peak_bytes}",
            )
            figures = [
                run.process_seconds,
                run.seconds,
                megabytes(run),
                (4 * tokens + 8 * count) // 10**6,
                max(on_disk) // 10**6,
                f"{recall:.4f}",
            ]
            print_row(
                [
                    count,
                    budget if options else "ample",
                    run.report["strategy"],
                    run.report.get("tasks", "-"),
                    *figures,
                ]
            )


def cluster(bench: Bench, jobs: list[Job], records: int, budget: str) -> None:
    """`jobs`, a long search and the larger job of `memory`, on workers of one thread each that run on this machine."""
    from distributed import LocalCluster

    print_head("File", "Job", "Local s", "1 worker s", "2 workers s", "Speed-up", "Same rows")
    once = dataclasses.replace(bench, repeat=1)
    for job in [*jobs, bench.planted_job(records, "0.3"), bench.planted_job(10 * records)]:
        arguments = [*job.arguments, "--memory", budget]
        seconds, same = [once.ours(arguments, "local.parquet").process_seconds], True
        for workers in (1, 2):
            with LocalCluster(
                n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
            ) as dask:
                options = ["--scheduler", dask.scheduler_address, "--work-dir", str(bench.scratch / "work")]
                seconds.append(once.ours([*arguments, *options]).process_seconds)
            same &= recall_and_precision(
                read_keys(bench.scratch / "pairs.parquet"), read_keys(bench.scratch / "local.parquet")
            ) == (1, 1)
        bench.check(same, f"{job.label}: a cluster gives other rows")
        print_row([*job.label, *seconds, seconds[1] / seconds[2], "yes" if same else "no"])
