"""Whole processes that find neighbours, beside the strongest library for each job."""

import dataclasses
import os
import statistics
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import pyarrow.parquet as pq

from bench.checks import load_data, read_keys, recall_and_precision
from bench.harness import Bench, Timing, megabytes, print_head, print_row, run_process
from bench.libraries import installed
from bench.neighbour_peers import PEERS

TEXT_OPTIONS = ["--tokens", "chars:3", "--weights", "tfidf"]
_LEAST_PEER_RECALL = 0.985
_COLUMNS = (
    "Our s",
    "On two threads",
    "Speed-up",
    "Peak MB",
    "Recall",
    "Peer",
    "Its s",
    "Peak MB",
    "Recall",
    "Ratio",
)


class _Run(NamedTuple):
    name: str
    timing: Timing
    keys: np.ndarray  # These are its pairs, as `keys_of` gives them.


def _ours(bench: Bench, arguments: list[str]) -> tuple[_Run, Timing]:
    """Our run on one thread, and the time on two, which must give the same rows."""
    one = dataclasses.replace(bench, threads=1).ours(arguments)
    keys = read_keys(bench.scratch / "pairs.parquet")
    two = dataclasses.replace(bench, threads=2).ours(arguments)
    bench.check(
        np.array_equal(keys, read_keys(bench.scratch / "pairs.parquet")), f"{arguments}: threads matter"
    )
    return _Run(one.report["strategy"], one, keys), two


def _peer(bench: Bench, name: str, setting: str, sources: Sequence[Path]) -> _Run:
    output = (bench.scratch / "peer.npy").resolve()
    command = [sys.executable, "-m", "bench.neighbour_peers", name, setting, str(bench.threads), str(output)]
    threads = dict.fromkeys(
        ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), str(bench.threads)
    )
    timing = run_process(
        [*command, *(str(source.resolve()) for source in sources)],
        cwd=Path(__file__).parents[1],
        env=os.environ | threads | {"PYTHONWARNINGS": "ignore"},
    )
    timing.process_seconds -= float(timing.output.split()[-1]) if timing.output else 0
    left, right = np.load(output).astype(np.int64)
    return _Run(name, timing, left << 32 | right)


def _present(*names: str) -> list[str]:
    if not (present := [name for name in names if installed(PEERS[name][0])]):
        raise click.UsageError(f"this job needs {' or '.join(names)}; run pip install '.[peers]'")
    return present


def _print(
    bench: Bench, label: list[str], ours: _Run, two: Timing, peer: _Run, recalls: Sequence[float]
) -> float:
    seconds, theirs = ours.timing.process_seconds, peer.timing.process_seconds
    ratio = theirs / (
        seconds if bench.threads == 1 else two.process_seconds
    )  # The peer has that many threads.
    cells = [
        seconds,
        two.process_seconds,
        seconds / two.process_seconds,
        megabytes(ours.timing),
        f"{recalls[0]:.4f}",
    ]
    print_row([*label, *cells, peer.name, theirs, megabytes(peer.timing), f"{recalls[1]:.4f}", ratio])
    return ratio


def compare_texts(bench: Bench, jobs: Sequence[str]) -> None:
    """The top 10 and top 1 by tf-idf of character trigrams. Each job is a file of lines, or LEFT,RIGHT."""
    print_head("File", "Job", *_COLUMNS)
    ratios: list[float] = []
    for job in jobs:
        sides = [bench.unpacked(Path(name)) for name in job.split(",")]
        (both := bench.scratch / f"both-{len(ratios)}.txt").write_bytes(b"".join(map(Path.read_bytes, sides)))
        matrix = load_data(both, "cosine", (("tokens", "chars:3"),)).matrix
        right_start = len(sides[0].read_bytes().splitlines()) * (len(sides) - 1)
        for wanted in ("10", "1"):
            right = [f"--right={side}" for side in sides[1:]]
            ours, two = _ours(bench, [str(sides[0]), *right, *TEXT_OPTIONS, "--top-k", wanted])
            total = pq.read_table(bench.scratch / "pairs.parquet")["similarity"].to_numpy().sum()
            peer = _peer(bench, _present("sp_matmul_rs")[0], wanted, sides)
            # Ties are many, so the two agree in their scores and not in their partners.
            theirs = matrix[peer.keys >> 32].multiply(matrix[right_start + (peer.keys & 0xFFFFFFFF)]).sum()
            bench.check(
                abs(theirs / total - 1) < 2e-3, f"{job}: our scores add up to {total}, the peer's to {theirs}"
            )
            label = [" and ".join(side.stem for side in sides), f"top {wanted}"]
            ratios.append(_print(bench, label, ours, two, peer, (1, 1)))
    click.echo(f"\n{statistics.geometric_mean(ratios):.1f}x in geometric mean, {min(ratios):.1f}x at worst.")


def compare_embeddings(bench: Bench, path: Path) -> None:
    """The top 10 by cosine: exactly, at the default recall, and on average. The last is also run on a tenth."""
    print_head("File", "Job", *_COLUMNS)
    arguments = [str(path), "--top-k", "10"]
    exact, two = _ours(bench, [*arguments, "--exact"])

    def recall(run: _Run) -> float:
        return recall_and_precision(run.keys, exact.keys)[0]

    flat = _peer(bench, _present("faiss flat")[0], "10", [path])
    bench.check(recall(flat) > 0.999, f"faiss flat has only {recall(flat)} of our exact pairs")
    _print(bench, [path.stem, "top 10, exact"], exact, two, flat, (1, recall(flat)))
    peers = [_peer(bench, name, "10", [path]) for name in _present("pynndescent", "rabitqlib")]
    good = [run for run in peers if recall(run) >= _LEAST_PEER_RECALL] or peers
    best = min(good, key=lambda run: run.timing.process_seconds)
    for label, options in (("default", []), ("average", ["--guarantee", "average"])):
        ours, two = _ours(bench, [*arguments, *options])
        bench.check(recall(ours) >= 0.99, f"{path.name}, {label}: a recall of {recall(ours)}")
        _print(bench, [path.stem, f"top 10, {label}"], ours, two, best, (recall(ours), recall(best)))
    rows = np.load(path, "r")
    np.save(tenth := bench.scratch / "tenth.npy", rows[: len(rows) // 10])
    small = dataclasses.replace(bench, threads=1).ours([str(tenth), *arguments[1:], "--guarantee", "average"])
    growth = ours.timing.process_seconds / small.process_seconds
    times = ", ".join(f"{run.name} {run.timing.process_seconds:.3g} s at {recall(run):.4f}" for run in peers)
    click.echo(f"\nOn average, ten times the rows take {growth:.1f} times as long. The peers: {times}.")


def compare_thresholds(bench: Bench, jobs: Sequence[str]) -> None:
    """All pairs by cosine at the default recall. Each job is FILE:THRESHOLD."""
    print_head("File", "Job", *_COLUMNS)
    for job in jobs:
        name, threshold = job.rsplit(":", 1)
        ours, two = _ours(bench, [name, "-t", threshold])
        peer = _peer(bench, _present("faiss IVF")[0], threshold, [Path(name)])
        dataclasses.replace(bench, threads=2, repeat=1).ours([name, "-t", threshold, "--exact"])
        true = read_keys(bench.scratch / "pairs.parquet")
        recalls = [recall_and_precision(run.keys, true)[0] for run in (ours, peer)]
        bench.check(recalls[0] >= 0.99, f"{job}: a recall of {recalls[0]}")
        _print(bench, [Path(name).stem, f"cosine {threshold}"], ours, two, peer, recalls)
