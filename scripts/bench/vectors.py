"""Dense vectors and fingerprints, beside the exact `range_search` of faiss's flat indexes."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bench.checks import read_keys, recall_and_precision
from bench.harness import Bench, megabytes, print_head, print_row
from generate import clustered_vectors, fingerprints

_QUERIES_PER_CALL = 8192
_ROUNDING = 1e-4  # faiss sums in float32, so it differs on about this share of the pairs: those on the bound


def generated(bench: Bench) -> list[str]:
    makers: dict[str, Callable[[], np.ndarray]] = {
        "clustered.npy": lambda: clustered_vectors(200_000, 128),
        "fingerprints.npy": lambda: fingerprints(1_000_000, 64, 6),
    }
    for name, make in makers.items():
        if not (bench.scratch / name).exists():
            np.save(bench.scratch / name, make())
    jobs = ("clustered.npy:cosine:0.9", "clustered.npy:euclidean:0.4", "fingerprints.npy:hamming:3")
    return [str(bench.scratch / job) for job in jobs]


def compare(bench: Bench, jobs: Sequence[str], timeout: float) -> None:
    """Each job is FILE:MEASURE:BOUND. Every query costs a flat index the same, so past `timeout` its time is scaled."""
    print_head(
        "File", "Job", "Pairs", "faiss s", "Rows it queried", "Exact s", "Ratio", "Default s", "Ratio", "Method",
        "Recall", "Process s", "Peak MB",
    )  # fmt: skip
    for job in jobs:
        path, measure, bound = job.rsplit(":", 2)
        arguments = [path, "-m", measure, "-t" if measure == "cosine" else "--radius", bound]
        arguments += ["--packed-bits"] * (measure == "hamming")
        exact, default = bench.ours([*arguments, "--exact"], "exact.parquet"), bench.ours(arguments)
        true, rows = read_keys(bench.scratch / "exact.parquet"), np.load(path)
        recall, precision = recall_and_precision(read_keys(bench.scratch / "pairs.parquet"), true)
        bench.check(recall >= 0.99 and precision == 1, f"{job}: recall {recall}, precision {precision}")
        theirs, queried, seconds = _range_search(rows, measure, float(bound), bench.threads, timeout)
        agreement = recall_and_precision(true[true >> 32 < queried], theirs)
        bench.check(min(agreement) >= 1 - _ROUNDING * (measure != "hamming"), f"{job}: faiss has {agreement}")
        seconds *= len(rows) / queried
        print_row(
            [
                *(
                    path.rpartition("/")[2],
                    f"{measure} {bound}",
                    len(true),
                    seconds,
                    f"{queried / len(rows):.0%}",
                ),
                *(exact.seconds, seconds / exact.seconds, default.seconds, seconds / default.seconds),
                *(default.report["strategy"], f"{recall:.4f}", default.process_seconds, megabytes(default)),
            ]
        )


def _range_search(
    rows: np.ndarray, measure: str, bound: float, threads: int, timeout: float
) -> tuple[np.ndarray, int, float]:
    """The pairs of the first rows, how many of those were queried, and the seconds of searching."""
    import faiss

    faiss.omp_set_num_threads(threads)
    index: Any
    radius: float
    if measure == "hamming":
        rows = rows.reshape(len(rows), -1).view(np.uint8)
        index, radius = faiss.IndexBinaryFlat(8 * rows.shape[1]), int(bound) + 1  # its bound is strict
    else:
        rows = rows.astype(np.float32)
        if measure == "cosine":
            faiss.normalize_L2(rows)
        metric = {
            "cosine": faiss.METRIC_INNER_PRODUCT,
            "euclidean": faiss.METRIC_L2,
            "manhattan": faiss.METRIC_L1,
        }
        index, radius = (
            faiss.IndexFlat(rows.shape[1], metric[measure]),
            bound ** (1 + (measure == "euclidean")),
        )
    index.add(rows)
    keys, queried, seconds = [], 0, 0.0
    while queried < len(rows) and seconds < timeout:
        started = time.perf_counter()
        limits, _, right = index.range_search(rows[queried : queried + _QUERIES_PER_CALL], radius)
        seconds += time.perf_counter() - started
        left = queried + np.repeat(np.arange(len(limits) - 1), np.diff(limits.astype(np.int64)))
        keys.append((left << 32 | right)[left < right])
        queried += len(limits) - 1
    return np.concatenate(keys), queried, seconds
