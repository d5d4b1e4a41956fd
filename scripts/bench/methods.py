"""The methods that must be named, and the measures of points, each beside LSH at the same recall."""

import dataclasses
import json
import time
from pathlib import Path

import numpy as np

import lshjoin
from bench.checks import keys_of, least_recall, read_keys, recall_and_precision
from bench.harness import Bench, Job, print_head, print_row

_QUERIES, _THRESHOLD, _POINTS = 1000, 0.8, 30_000
_TIMEOUT = 120
# Two unit vectors with a cosine of 0.8 are about so far apart, if they have 256 dimensions.
_POINT_JOBS = (
    "-m gaussian --bandwidth 1 -t 0.82",
    "-m laplacian --bandwidth 40 -t 0.82",
    "-m minkowski --power 0.5 --radius 1700",
)


def _compare(bench: Bench, label: list[str], arguments: list[str], methods: tuple[str, ...]) -> None:
    """A row with the seconds of the exact join, and the seconds and the recall of each of the `methods`."""
    once = dataclasses.replace(bench, repeat=1)
    cells: list[object] = [once.ours([*arguments, "--exact"], "exact.parquet").seconds]
    true = read_keys(bench.scratch / "exact.parquet")
    for method in methods:
        if (run := once.ours([*arguments, "--method", method], timeout=_TIMEOUT)).timed_out:
            cells.append(f"over {_TIMEOUT}")
            continue
        recall, precision = recall_and_precision(read_keys(bench.scratch / "pairs.parquet"), true)
        bench.check(
            recall >= least_recall(len(true)) and precision == 1, f"{label}, {method}: a recall of {recall}"
        )
        cells.append(f"{run.seconds:.3g} ({recall:.4f})")
    print_row([*label, len(true), *cells])


def beside_lsh(bench: Bench, jobs: list[Job], embeddings: Path | None) -> None:
    """Folding on each Jaccard job, and filters on each cosine job and on the embeddings."""
    print_head("File", "Job", "Method", "Pairs", "Exact s", "lsh s (recall)", "The method's s (recall)")
    for job in jobs:
        method = "filters" if job.measure == "cosine" else "folding"
        _compare(bench, [*job.label, method], job.arguments, ("lsh", method))
    if embeddings:
        arguments = [str(embeddings), "-t", str(_THRESHOLD)]
        _compare(bench, [embeddings.stem, f"cosine {_THRESHOLD}", "filters"], arguments, ("lsh", "filters"))
        np.save(points := bench.scratch / "points.npy", np.load(embeddings, "r")[:_POINTS])
        for options in _POINT_JOBS:
            label = [f"its first {_POINTS:,}", f"`{options}`", "filters"]
            _compare(bench, label, [str(points), *options.split()], ("lsh", "filters"))


def tradeoff(bench: Bench, embeddings: Path) -> None:
    """Indexes of the embeddings, less a few that are held out as the queries of one call."""
    print_head(
        "Index", "Build s", "MB beside the vectors", "µs for a query", "Pairs found", "Guaranteed recall"
    )
    rows, path = np.load(embeddings), bench.scratch / "corpus.index"
    queries, corpus = np.split(np.random.default_rng(0).permutation(rows), [_QUERIES])
    true = keys_of(lshjoin.join(queries, _THRESHOLD, right=corpus, exact=True))
    variants: list[dict[str, object]] = [{"method": "allpairs"}, {"method": "lsh"}]
    for options in variants + [{"tradeoff": half / 2} for half in range(-2, 3)]:
        started = time.perf_counter()
        index = lshjoin.Index.build(corpus, path, _THRESHOLD, threads=bench.threads, **options)  # type: ignore[arg-type]
        built, seconds = time.perf_counter() - started, []
        for _ in range(bench.repeat):
            started = time.perf_counter()
            found = index.query(queries, threads=bench.threads)
            seconds.append(time.perf_counter() - started)
        recall, precision = recall_and_precision(keys_of(found), true)
        bench.check(recall >= least_recall(len(true)) and precision == 1, f"{options}: a recall of {recall}")
        [(name, value)] = options.items()
        guaranteed = json.loads(found.schema.metadata[b"lshjoin"])["guaranteed_recall"]
        figures = [built, (path.stat().st_size - corpus.nbytes) / 1e6, 1e6 * min(seconds) / _QUERIES]
        print_row([f"`--{name} {value}`", *figures, f"{len(found)} of {len(true)}", f"{guaranteed:.4f}"])
    path.unlink()
