"""Dense vectors and fingerprints, beside the exact `range_search` of faiss: a flat index, or multi-index hashing."""

import time
from collections.abc import Callable, Iterator, Sequence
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
    """Each job is FILE:MEASURE:BOUND. The queries cost about the same, so past `timeout` its time is scaled."""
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
        searches = (
            _range_search(*setup, bench.threads, timeout) for setup in _indexes(rows, measure, float(bound))
        )
        peer_keys, queried, seconds = min(searches, key=lambda search: search[2])
        agreement = recall_and_precision(true[true >> 32 < queried], peer_keys)
        bench.check(min(agreement) >= 1 - _ROUNDING * (measure != "hamming"), f"{job}: faiss has {agreement}")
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


def _indexes(rows: np.ndarray, measure: str, bound: float) -> Iterator[tuple[Any, np.ndarray, float]]:
    """The empty indexes of faiss that are exact for this job, each with the rows and the radius as it takes them."""
    import faiss

    if measure == "hamming":
        rows, radius = rows.reshape(len(rows), -1).view(np.uint8), int(bound)
        # Some block has no more than its share of the differing bits.
        for blocks in (radius + 1, radius // 2 + 1):
            bits = 8 * rows.shape[1]
            index = faiss.IndexBinaryMultiHash(bits, blocks, min(bits // blocks, 32))
            index.nflip = radius // blocks
            yield index, rows, radius + 1  # Its bound is strict.
        return
    rows = rows.astype(np.float32)
    if measure == "cosine":
        faiss.normalize_L2(rows)
    metrics = {
        "cosine": faiss.METRIC_INNER_PRODUCT,
        "euclidean": faiss.METRIC_L2,
        "manhattan": faiss.METRIC_L1,
    }
    yield faiss.IndexFlat(rows.shape[1], metrics[measure]), rows, bound ** (1 + (measure == "euclidean"))


def _range_search(
    index: Any, rows: np.ndarray, radius: float, threads: int, timeout: float
) -> tuple[np.ndarray, int, float]:
    """The pairs of the first rows, how many of those were queried, and the seconds that all of them would take."""
    import faiss

    faiss.omp_set_num_threads(threads)
    started = time.perf_counter()
    index.add(rows)
    adding, keys, queried, seconds = time.perf_counter() - started, [], 0, 0.0
    while queried < len(rows) and seconds < timeout:
        started = time.perf_counter()
        limits, _, right = index.range_search(rows[queried : queried + _QUERIES_PER_CALL], radius)
        seconds += time.perf_counter() - started
        left = queried + np.repeat(np.arange(len(limits) - 1), np.diff(limits.astype(np.int64)))
        keys.append((left << 32 | right)[left < right])
        queried += len(limits) - 1
    return np.concatenate(keys), queried, adding + seconds * len(rows) / queried
