"""Saved indexes: the cost of a query beside that of the build, of many additions, and beside datasketch."""

import dataclasses
import itertools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import lshjoin
from bench import libraries, native
from bench.checks import keys_of, least_recall, read_keys, recall_and_precision
from bench.harness import LSHJOIN, Bench, Job, megabytes, print_head, print_row, run_process
from lshjoin.runtime.memory import MIN_BUDGET, spell_size

_QUERIES, _ADDITIONS = 1000, 100


def build_and_query(bench: Bench, records: int) -> None:
    """Whole processes. The queries are records of the corpus from all over it, each without its first token."""
    print_head(
        "Records",
        "Job",
        "Build s",
        "Peak MB",
        "Index MB",
        "Query s",
        "Peak MB",
        "Share",
        "Least memory: s",
        "Peak MB",
        "Rows",
        "Recall",
    )
    job, index, queries = (
        bench.planted_job(records),
        bench.scratch / "corpus.index",
        bench.scratch / "queries.sets",
    )
    with job.path.open() as lines:
        queries.write_text(
            "".join(line.split(" ", 1)[-1] for line in itertools.islice(lines, 0, None, records // _QUERIES))
        )
    for threshold in ("0.8", "0.5"):
        build = run_process(
            [
                *LSHJOIN,
                "index",
                str(job.path),
                "-t",
                threshold,
                "-o",
                str(index),
                "--threads",
                str(bench.threads),
            ]
        )
        query = bench.ours([str(index), str(queries)], command="query")
        tight = bench.ours([str(index), str(queries), "--memory", spell_size(MIN_BUDGET)], command="query")
        bench.check(
            tight.peak_bytes <= MIN_BUDGET, f"a query's peak of {tight.peak_bytes} is past its budget"
        )
        join = [str(queries), "--right", str(job.path), "-t", threshold, "--exact"]
        dataclasses.replace(bench, repeat=1).ours(join, "exact.parquet")
        recall = _checked_recall(
            bench, *(read_keys(bench.scratch / f"{name}.parquet") for name in ("pairs", "exact"))
        )
        print_row(
            [
                *(
                    records,
                    f"jaccard {threshold}",
                    build.seconds,
                    megabytes(build),
                    index.stat().st_size // 10**6,
                ),
                *(query.process_seconds, megabytes(query), f"{query.process_seconds / build.seconds:.1%}"),
                *(tight.process_seconds, megabytes(tight), query.report["pairs"], recall),
            ]
        )
    index.unlink()


def in_process(bench: Bench, jobs: list[Job], with_datasketch: bool) -> None:
    """Random records are held out as the queries. Both libraries are given them as lists of strings."""
    print_head(
        "File", "Job", "Rows", "Method", "ms", "Recall", f"ms after {_ADDITIONS} additions", "ms, one by one",
        "datasketch ms", "Times ours: one call, one by one", "Its recall, precision",
    )  # fmt: skip
    for job in jobs:
        sets = [line.split() for line in native.peer_input(bench, job).read_text().splitlines()]
        sets = [sets[number] for number in np.random.default_rng(0).permutation(len(sets)) if sets[number]]
        _compare(bench, job, sets[:_QUERIES], sets[_QUERIES:], with_datasketch)


def _compare(bench: Bench, job: Job, queries: list[Any], corpus: list[Any], with_datasketch: bool) -> None:
    path: Path = bench.scratch / "corpus.index"
    true = keys_of(lshjoin.join(queries, job.threshold, right=corpus, exact=True))
    index = lshjoin.Index.build(corpus, path, job.threshold)
    ours, found = _best(bench, lambda: index.query(queries, threads=bench.threads))
    singly, tables = _best(bench, lambda: [index.query([query]) for query in queries])
    _checked_recall(
        bench, np.concatenate([number << 32 | keys_of(table) for number, table in enumerate(tables)]), true
    )
    cuts = np.linspace(len(corpus) // 2, len(corpus), _ADDITIONS + 1).astype(int)
    lshjoin.Index.build(corpus[: cuts[0]], path, job.threshold)
    for start, stop in itertools.pairwise(cuts):
        index.add(corpus[start:stop])
    grown, found_later = _best(bench, lambda: index.query(queries, threads=bench.threads))
    _checked_recall(bench, keys_of(found_later), true)
    is_exact = b'"guaranteed_recall": 1.0' in found.schema.metadata[b"lshjoin"]
    cells = [
        len(true),
        "exact" if is_exact else "lsh",
        ours,
        _checked_recall(bench, keys_of(found), true),
        grown,
        singly,
    ]
    if with_datasketch:
        peer, sketch = libraries.datasketch_index(float(job.threshold))
        for number, tokens in enumerate(corpus):
            peer.insert(number, sketch(tokens))
        theirs, partners = _best(bench, lambda: [peer.query(sketch(query)) for query in queries])
        keys = np.array(
            [left << 32 | right for left, hits in enumerate(partners) for right in hits], np.int64
        )
        cells += [
            theirs,
            f"{theirs / ours:.1f}, {theirs / singly:.1f}",
            "{:.3f}, {:.3f}".format(*recall_and_precision(keys, true)),
        ]
    print_row([*job.label, *cells])


def _best(bench: Bench, run: Callable[[], Any]) -> tuple[float, Any]:
    """The fewest milliseconds, and the result."""
    times = []
    for _ in range(bench.repeat):
        started = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - started)
    return 1000 * min(times), result


def _checked_recall(bench: Bench, keys: np.ndarray, true: np.ndarray) -> str:
    recall, precision = recall_and_precision(keys, true)
    least = least_recall(len(true))
    bench.check(recall >= least and precision == 1, f"a query has recall {recall} and precision {precision}")
    return f"{recall:.4f}"
