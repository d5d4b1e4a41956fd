"""The suites that measure lshjoin against itself and against the machine."""

import dataclasses
import os
import statistics
import sys
import tempfile
import time

import numpy as np

from bench.harness import LSHJOIN, Bench, Job, megabytes, print_head, print_row, run_process
from generate import Shape
from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.simd import load, popcount, splat, store
from lshjoin.stores.input import InputRequest

# None of these is a shape that the planner's constants were fitted on.
OTHER_SHAPES = {
    "short-skewed.sets": (Shape(300_000, 6, 0.5, 50_000, 1.1, seed=2), "jaccard", ("0.7", "0.95")),
    "short-flat.sets": (Shape(400_000, 10, 0.2, 5_000, 0.0, seed=2), "jaccard", ("0.5",)),
    "long-flat.sets": (Shape(40_000, 300, 0.2, 8_000, 0.0, seed=2), "jaccard", ("0.3", "0.8")),
    "long-skewed.svm": (Shape(40_000, 250, 0.6, 200_000, 0.9, seed=2), "cosine", ("0.5", "0.95")),
    "duplicates.sets": (
        Shape(200_000, 30, 0.4, 40_000, 0.8, 0.3, duplicates=0.4, seed=2),
        "jaccard",
        ("0.3", "0.7"),
    ),
}
_HOPELESS = 1.5  # a forced method is stopped once its process has taken this many times the planner's


def generated_jobs(bench: Bench) -> list[Job]:
    return [
        Job(bench.generated(name, shape), measure, threshold)
        for name, (shape, measure, thresholds) in OTHER_SHAPES.items()
        for threshold in thresholds
    ]


def planner(bench: Bench, jobs: list[Job]) -> None:
    print_head("File", "Job", "auto s", "It chose", "allpairs s", "lsh s", "cpsjoin s", "auto / best")
    for job in jobs:
        auto = bench.ours(job.arguments)
        once = dataclasses.replace(bench, repeat=1)
        cells, best = list[object](), float("inf")
        for method in ("allpairs", "lsh", "cpsjoin"):
            if method == "cpsjoin" and job.measure == "cosine":
                cells.append("-")
                continue
            forced = once.ours([*job.arguments, "--method", method], timeout=_HOPELESS * auto.process_seconds)
            if forced.seconds < 1.5 * auto.seconds and not forced.timed_out:  # a rival gets as many tries
                forced = bench.ours([*job.arguments, "--method", method])
            cells.append("slower" if forced.timed_out else forced.seconds)
            best = best if forced.timed_out else min(best, forced.seconds)
        print_row([*job.label, auto.seconds, auto.report["method"], *cells, f"{auto.seconds / best:.2f}"])


def input_output(bench: Bench, jobs: list[Job]) -> None:
    print_head("File", "Job", "Read MB/s", "Pairs", "Million pairs written/s", "Peak MB")
    for job in jobs:
        runs = [dataclasses.replace(bench, repeat=1).ours(job.arguments) for _ in range(bench.repeat)]
        read, write = (min(run.report["seconds"][phase] for run in runs) for phase in ("read", "write"))
        pairs = runs[0].report["pairs"]
        print_row(
            [
                *job.label,
                job.path.stat().st_size / read / 1e6,
                pairs,
                pairs / write / 1e6 if pairs > 10**6 else "-",
                megabytes(runs[0]),
            ]
        )


def startup(bench: Bench, large: Job) -> None:
    tiny = [
        *LSHJOIN,
        "join",
        str(bench.generated("tiny.sets", Shape(100, 10))),
        "-t",
        "0.8",
        "-o",
        str(bench.scratch / "pairs.parquet"),
    ]
    libraries = "import click, numpy, pyarrow.parquet, llvmlite.binding"
    commands = {
        f"`{libraries}`": [sys.executable, "-c", libraries],
        "a tiny join": tiny,
        "`--help`": [*LSHJOIN, "--help"],
    }
    runs = [list(map(run_process, commands.values())) for _ in range(5 * bench.repeat)]
    seconds = [
        statistics.median(timing.process_seconds for timing in timings) for timings in zip(*runs, strict=True)
    ]
    peaks = "-", round(bench.ours(tiny[4:-2]).peak_bytes / 1e6), "-"
    print_head("Command", "Seconds", "Times the first", "Peak MB")
    for name, median, peak in zip(commands, seconds, peaks, strict=True):
        print_row([name, median, f"{median / seconds[0]:.2f}", peak])
    print_head("With nothing compiled", "One thread s", "Two s")
    for name, command in (
        ("a tiny join", tiny),
        (" ".join(large.label), [*tiny[:4], *large.arguments, *tiny[-2:]]),
        ("`warmup`", [*LSHJOIN, "warmup"]),
    ):
        print_row([name, *(_cold_seconds(bench, [*command, "--threads", threads]) for threads in "12")])


def _cold_seconds(bench: Bench, command: list[str]) -> float:
    with tempfile.TemporaryDirectory() as cache:
        cold = run_process(command, env=os.environ | {"LSHJOIN_CACHE_DIR": cache})
    bench.check("compiling" in cold.output, "a first run does not say that it is compiling")
    return cold.process_seconds


def growth(bench: Bench, records: int) -> None:
    print_head("Records", "Job", "Options", "Method", "Seconds", "Process s", "Peak MB", "Growth")
    for threshold, options in (("0.8", ["--exact"]), ("0.8", []), ("0.5", [])):
        base = 0.0
        for count in (records, 10 * records):
            job = bench.planted_job(count, threshold)
            run = bench.ours([*job.arguments, *options])
            base = base or run.seconds
            print_row(
                [
                    count,
                    job.label[1],
                    " ".join(options) or "default",
                    run.report["method"],
                    run.seconds,
                    run.process_seconds,
                    megabytes(run),
                    run.seconds / base,
                ]
            )


@kernel
def _sweep(words: Array, rounds: int, count_bits: bool, total: Array) -> None:
    sums = splat(np.uint64(0), 16)
    for turn in range(rounds):
        for start in range(0, len(words), 16):
            vector = load(words, start, 16) ^ splat(np.uint64(turn), 16)
            sums += popcount(vector) if count_bits else vector
    store(total, 0, sums)


def limits(bench: Bench, job: Job) -> None:
    """The hot loops' rates on `job`, beside loops that do nothing but count bits or read."""
    from lshjoin.execution.executor import Executor
    from lshjoin.methods.tokens.set_scan import SetScan
    from lshjoin.options.spec import JobSpec
    from lshjoin.runtime.context import Context
    from lshjoin.stores.memory_store import MemoryStore

    def bare_rate(size: int, count_bits: bool) -> float:
        words, rounds, seconds = np.ones(size // 8, np.uint64), (1 << 31) // size, []
        for _ in range(3):
            started = time.perf_counter()
            _sweep(words, rounds, count_bits, np.empty(16, np.uint64))
            seconds.append(time.perf_counter() - started)
        return rounds * size / min(seconds) / 1e9

    spec = JobSpec.of(threshold=job.threshold, measure="jaccard", **job.reading)
    prepared = MemoryStore.read(InputRequest([[job.path]], spec), Executor(Context(1))).prepared
    search = SetScan().search(prepared.dataset, prepared.measure, Context(1))  # type: ignore[arg-type]
    list(search.candidates(search.work_items[0]))
    started = time.perf_counter()
    scanned = (
        64
        * sum(found.steps for item in search.work_items for found in search.candidates(item))
        / (time.perf_counter() - started)
        / 1e9
    )
    # Bands this short make buckets so large that comparing their sketches is nearly all of the time.
    hashed = bench.ours([*job.arguments, "--bands", "4", "--rows", "1", "--recall", "0.5"])
    cached, counted = bare_rate(1 << 18, False), bare_rate(1 << 14, True)
    filtered = 32 * hashed.report["candidates"] / hashed.report["seconds"]["join"] / 1e9
    print_head("Loop", "GB/s", "Its limit", "GB/s", "Share")
    print_row(
        [
            "bit-matrix scan",
            scanned,
            "reading the second-level cache in order",
            cached,
            f"{scanned / cached:.0%}",
        ]
    )
    print_row(
        [
            "screening a bucket",
            filtered,
            "XOR and popcount in the first-level cache",
            counted,
            f"{filtered / counted:.0%}",
        ]
    )
    print_row(["", "", "reading main memory in order", bare_rate(1 << 29, False), ""])
