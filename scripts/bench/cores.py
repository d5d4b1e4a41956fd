"""What a second core gives whole processes, and how much of each run cannot use it."""

import functools
import hashlib
import os
import shutil
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from bench import corpus, people
from bench.harness import LSHJOIN, Bench, Job, Timing, megabytes, print_head, print_row, run_process
from bench.neighbours import TEXT_OPTIONS
from generate import Shape

_TABLE_ROWS = 2_000_000
Command = tuple[str, list[str], str]  # This is a label, the arguments, and the name of the output.


def commands(
    bench: Bench,
    jobs: Sequence[Job],
    documents: Path | None,
    texts: Sequence[str],
    titles: Path | None,
    embeddings: Path | None,
    within: Sequence[str],
    records: int,
) -> Iterator[Command]:
    """The jobs of the README's table and of the formats, as far as their data is given."""
    for job in jobs:
        yield " ".join(job.label), ["join", *job.arguments], "pairs.parquet"
    if documents:
        yield "corpus", ["dedup", str(documents), *corpus.OPTIONS], "kept.jsonl"
        yield (
            "tenfold corpus",
            ["dedup", str(corpus.tenfold_of(bench, documents)), *corpus.OPTIONS],
            "kept.jsonl",
        )
        for name in corpus.SHARD_WRITERS:
            yield (
                f"shards of {name}",
                ["dedup", str(corpus.shards_of(bench, documents, name)), *corpus.OPTIONS],
                "kept/",
            )
    for name in texts:
        yield f"{Path(name).stem}, top 10", ["join", name, *TEXT_OPTIONS, "--top-k", "10"], "pairs.parquet"
    yield "people", ["join", *people.first_job(bench, records)], "pairs.parquet"
    if embeddings:
        yield f"{embeddings.stem}, top 10", ["join", str(embeddings), "--top-k", "10"], "pairs.parquet"
    for name, threshold in (job.rsplit(":", 1) for job in within):
        yield f"{Path(name).stem}, cosine {threshold}", ["join", name, "-t", threshold], "pairs.parquet"
    for table in _tables(bench, bench.unpacked(titles)) if titles else ():
        yield (
            f"a table in {table.suffix}",
            ["dedup", str(table), "--column", "title", "-t", "0.9"],
            f"kept{table.suffix}",
        )
    copies = bench.generated("copies.sets", Shape(40_000, 2, 0.1, 12, 0.0))
    for suffix in ("parquet", "csv"):
        yield f"many pairs to .{suffix}", ["join", str(copies), "-t", "0.5"], f"pairs.{suffix}"


def _tables(bench: Bench, titles: Path) -> list[Path]:
    """One table as CSV and as Parquet. Each of its titles is a real one, followed by the start of another."""
    paths = [bench.scratch / "table.csv", bench.scratch / "table.parquet"]
    if not paths[1].exists():
        lines, rng = titles.read_text().splitlines(), np.random.default_rng(0)
        mixed = [
            f"{lines[one]} {lines[other][:30]}"
            for one, other in rng.integers(len(lines), size=(_TABLE_ROWS, 2))
        ]
        table = pa.table(
            {"id": np.arange(_TABLE_ROWS), "title": mixed, "year": rng.integers(1990, 2025, _TABLE_ROWS)}
        )
        pyarrow.csv.write_csv(table, paths[0])
        pq.write_table(table, paths[1], row_group_size=1 << 17)
    return paths


def compare(bench: Bench, jobs: Iterator[Command]) -> None:
    """Run each job on one thread and on two, in turn, and print the medians. The outputs must be the same bytes.

    Each process may use only as many cores as it has threads. On two, the CPU time exceeds the whole time by the time
    in which both work. The rest is the serial share.
    """
    tiny = ["join", str(bench.generated("tiny.sets", Shape(100, 10))), "-t", "0.8"]
    start = statistics.median(_run(bench, tiny, "pairs.parquet", 1)[0].process_seconds for _ in range(7))
    print_head("Job", "One thread s", "Two s", "Speed-up past the start", "Serial share", "Peak MB: one, two")
    for label, arguments, output in jobs:
        runs = [[_run(bench, arguments, output, threads) for threads in (1, 2)] for _ in range(bench.repeat)]
        bench.check(len({digest for pair in runs for _, digest in pair}) == 1, f"{label}: threads matter")
        one, two = (_median([pair[place][0] for pair in runs]) for place in (0, 1))
        gain = (one.process_seconds - start) / (two.process_seconds - start)
        serial = min(2 - two.cpu_seconds / two.process_seconds, 1)
        peaks = f"{megabytes(one)}, {megabytes(two)}"
        print_row([label, one.process_seconds, two.process_seconds, f"{gain:.2f}", f"{serial:.0%}", peaks])


def _median(timings: list[Timing]) -> Timing:
    return sorted(timings, key=lambda timing: timing.process_seconds)[(len(timings) - 1) // 2]


def _run(bench: Bench, arguments: list[str], output: str, threads: int) -> tuple[Timing, str]:
    """The timing of a run, and a digest of its output."""
    folder = bench.scratch / "cores"
    folder.mkdir()
    pin = functools.partial(os.sched_setaffinity, 0, sorted(os.sched_getaffinity(0))[:threads])
    try:
        command = [*LSHJOIN, *arguments, "-q", "--threads", str(threads), "-o", f"{folder}/{output}"]
        timing, digest = run_process(command, preexec_fn=pin), hashlib.sha256()
        for path in sorted(filter(Path.is_file, folder.rglob("*"))):
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        return timing, digest.hexdigest()
    finally:
        shutil.rmtree(folder)
