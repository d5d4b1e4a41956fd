"""The suites that set lshjoin beside other tools, and check every result."""

import os
import statistics
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import pyarrow.parquet as pq
import scipy.sparse

from bench import libraries, native
from bench.checks import data_of, faults_of, keys_of, least_recall, recall_and_precision
from bench.harness import Bench, Job, Timing, megabytes, print_head, print_row, run_process

_PREPARING_SHARE = 1.05  # a native algorithm is stopped once it has clearly lost to an earlier one


class Peers(NamedTuple):
    set_sim_join: Path | None
    apss: Path | None
    algorithms: Sequence[str]
    libraries: Sequence[str]
    timeout: float


def compare_joins(bench: Bench, jobs: list[Job], peers: Peers) -> None:
    print_head(
        "File",
        "Job",
        "Pairs",
        "Exact s",
        "Default s",
        "Method",
        "Recall",
        "Process s",
        "Peak MB",
        "Peers: s (times our exact, our default; whole process)",
    )
    ratios = []
    for job in jobs:
        exact, default = bench.ours([*job.arguments, "--exact"], "exact.parquet"), bench.ours(job.arguments)
        true_keys, recall = _check_ours(bench, job)
        cells: list[str] = []
        natives = _run_natives(bench, job, peers, len(true_keys))
        for name, timing in natives.items():
            whole = (
                f"; {timing.process_seconds:.3g} s, "
                f"{timing.process_seconds / default.process_seconds:.1f}x, {megabytes(timing)} MB"
            )
            cells.append(
                f"{name} slower"
                if timing.timed_out and len(cells)
                else _ratios(name, timing, exact, default, "" if timing.timed_out else whole)
            )
        if natives:
            ratios.append(min(timing.seconds for timing in natives.values()) / exact.seconds)
        for name in (name for name in peers.libraries if libraries.MEASURES[name] == job.measure):
            timing = _run_library(
                bench, name, _library_input(bench, job), job.threshold, "peer.npy", peers.timeout
            )
            quality = (
                ()
                if timing.timed_out
                else recall_and_precision(np.load(bench.scratch / "peer.npy"), true_keys)
            )
            cells.append(
                _ratios(
                    name,
                    timing,
                    exact,
                    default,
                    "; recall {:.3f}, precision {:.3f}".format(*quality) if quality else "",
                )
            )
        counts = [len(true_keys), exact.seconds, default.seconds, default.report["method"], f"{recall:.4f}"]
        print_row([*job.label, *counts, default.process_seconds, megabytes(default), ", ".join(cells)])
    if ratios:
        click.echo(
            f"\nExact, against the best native algorithm of {len(ratios)} rows: "
            f"{statistics.geometric_mean(ratios):.1f}x in geometric mean, {min(ratios):.1f}x at worst."
        )


def _ratios(name: str, timing: Timing, exact: Timing, default: Timing, more: str) -> str:
    over = ">" if timing.timed_out else ""
    return (
        f"{name} {over}{timing.seconds:.3g} ({over}{timing.seconds / exact.seconds:,.1f}x, "
        f"{over}{timing.seconds / default.seconds:,.1f}x{more})"
    )


def _check_ours(bench: Bench, job: Job) -> tuple[np.ndarray, float]:
    data, keys = data_of(job), {}
    for name in ("exact", "pairs"):
        table = pq.read_table(bench.scratch / f"{name}.parquet")
        keys[name], scores = keys_of(table, data.ids), table["similarity"].to_numpy()
        for fault in faults_of(keys[name], scores, job, data):
            bench.check(False, f"{job.label}: {fault}")
    recall, precision = recall_and_precision(keys["pairs"], keys["exact"])
    true = len(keys["exact"])
    bench.check(
        job.expected is None or job.expected[0] <= true <= job.expected[1],
        f"{job.label}: {true} pairs, not {job.expected}",
    )
    bench.check(precision == 1, f"{job.label}: the default run has pairs that the exact one lacks")
    bench.check(recall >= least_recall(true), f"{job.label}: a recall of {recall}")
    return keys["exact"], recall


def _run_natives(bench: Bench, job: Job, peers: Peers, pairs: int) -> dict[str, Timing]:
    timings: dict[str, Timing] = {}
    if job.measure == "cosine" and peers.apss:
        timings["L2AP"] = bench.best_of(
            partial(native.run_apss, peers.apss, native.peer_input(bench, job), job.threshold, peers.timeout)
        )
    for algorithm in peers.algorithms if job.measure == "jaccard" else ():
        if peers.set_sim_join is None:
            break
        timeout = min(
            [peers.timeout, *(_PREPARING_SHARE * timing.process_seconds + 5 for timing in timings.values())]
        )
        timings[algorithm] = bench.best_of(
            partial(
                native.run_set_sim_join,
                peers.set_sim_join,
                native.peer_input(bench, job),
                algorithm,
                job.threshold,
                timeout,
            )
        )
    for name, timing in timings.items():
        # L2AP sums in float32, and so differs on the pairs that lie within rounding of the threshold.
        slack = 1 + pairs // 10_000 if job.measure == "cosine" else 0
        bench.check(
            timing.timed_out or abs(timing.report["pairs"] - pairs) <= slack,
            f"{job.label}: {name} counts {timing.report}, we {pairs}",
        )
    return timings


def _library_input(bench: Bench, job: Job) -> Path:
    if job.measure == "jaccard":
        return native.peer_input(bench, job)
    scipy.sparse.save_npz(
        path := bench.scratch / "peer.npz", data_of(job).matrix.astype(np.float32), compressed=False
    )
    return path


def _run_library(
    bench: Bench, name: str, source: Path, threshold: str, output: str, timeout: float
) -> Timing:
    arguments = [
        name,
        str(source.resolve()),
        threshold,
        str(bench.threads),
        str((bench.scratch / output).resolve()),
    ]
    timing = run_process(
        [sys.executable, "-m", "bench.libraries", *arguments],
        timeout,
        cwd=Path(__file__).parents[1],
        env=os.environ | {"RAYON_NUM_THREADS": str(bench.threads)},
    )
    timing.seconds = float(timing.output.split()[-1]) if timing.output else timing.seconds
    return timing
