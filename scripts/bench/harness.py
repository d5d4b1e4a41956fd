"""What every suite needs: jobs, timed child processes, and tables."""

import contextlib
import json
import lzma
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import click

from generate import Shape, write_parts, zipf_parts

LSHJOIN = [sys.executable, "-m", "lshjoin"]
_SHORT_SECONDS = 3  # only runs this short are repeated


class Job(NamedTuple):
    path: Path
    measure: str
    threshold: str
    expected: tuple[int, int] | None = None  # the fewest and the most pairs

    @property
    def label(self) -> list[str]:
        return [self.path.stem, f"{self.measure} {self.threshold}"]

    @property
    def reading(self) -> dict[str, Any]:
        """Text is shingled, and an edge list that gives each edge once, as `u < v`, is undirected."""
        if self.path.suffix == ".edges":
            with self.path.open() as file:
                edges = [line.split()[:2] for line in file.readlines(1 << 16) if line[0] != "#"]
            return {"undirected": all(u.isdecimal() and v.isdecimal() and int(u) < int(v) for u, v in edges)}
        return {"tokens": "words:5"} if self.path.suffix == ".jsonl" else {}

    @property
    def arguments(self) -> list[str]:
        flags = [
            f"--{name}" + ("" if value is True else f"={value}")
            for name, value in self.reading.items()
            if value
        ]
        weights = ["--weights=tfidf"] if self.measure == "cosine" else []
        return [str(self.path), "-m", self.measure, "-t", self.threshold, *weights, *flags]


@dataclass
class Timing:
    seconds: float  # by the program's own account, without reading and preparing
    process_seconds: float
    peak_bytes: int
    output: str = ""
    timed_out: bool = False
    report: dict[str, Any] = field(default_factory=dict)
    cpu_seconds: float = 0.0


@dataclass
class Bench:
    """The settings of one benchmark run, and the faults that its checks found."""

    scratch: Path
    threads: int
    repeat: int
    faults: list[str] = field(default_factory=list)

    def best_of(self, run: Callable[[], Timing]) -> Timing:
        timings = [run()]
        while (
            len(timings) < self.repeat
            and timings[0].process_seconds < _SHORT_SECONDS
            and not timings[0].timed_out
        ):
            timings.append(run())
        best = min(timings, key=lambda timing: timing.seconds)
        best.process_seconds = min(timing.process_seconds for timing in timings)
        return best

    def ours(
        self,
        arguments: list[str],
        output: str = "pairs.parquet",
        timeout: float | None = None,
        command: str = "join",
    ) -> Timing:
        """Our time is `plan` + `join`. Later arguments override the defaults given here."""
        report = self.scratch / "report.json"

        def run() -> Timing:
            defaults = [
                "--threads",
                str(self.threads),
                "-q",
                "-o",
                str(self.scratch / output),
                "--report",
                str(report),
            ]
            timing = run_process([*LSHJOIN, command, *defaults, *arguments], timeout)
            if not timing.timed_out:
                timing.report = json.loads(report.read_text())
                timing.seconds = timing.report["seconds"]["plan"] + timing.report["seconds"]["join"]
                timing.peak_bytes = timing.report["peak_memory_bytes"]
            return timing

        return self.best_of(run)

    def generated(self, name: str, shape: Shape) -> Path:
        """The file of that shape, written once for each scratch folder."""
        path = self.scratch / name
        if not path.exists():
            write_parts(zipf_parts(shape), draft := path.with_stem("draft"))
            draft.rename(path)
        return path

    def planted_job(self, records: int, threshold: str = "0.8") -> Job:
        """Zipf sets of about 50 tokens, the shape that growth is measured on."""
        return Job(self.generated(f"zipf-{records}.sets", Shape(records, 55)), "jaccard", threshold)

    def unpacked(self, path: Path) -> Path:
        """`path`, or its .xz unpacked."""
        if path.exists() and path.suffix != ".xz":
            return path
        packed = path if path.suffix == ".xz" else path.with_name(f"{path.name}.xz")
        if not (target := self.scratch / packed.stem).exists():
            with lzma.open(packed) as source, target.open("wb") as copy:
                shutil.copyfileobj(source, copy)
        return target

    def check(self, holds: bool, fault: str) -> None:
        if not holds:
            self.faults.append(fault)
            click.echo(f"WRONG: {fault}", err=True)


def run_process(command: list[str], timeout: float | None = None, **settings: Any) -> Timing:
    """Run to the end or to `timeout`. The peak memory is polled, since getrusage's would include ours."""
    started, peak, cpu_before = time.perf_counter(), 0, _childrens_cpu_seconds()
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **settings
    ) as process:
        while True:
            with contextlib.suppress(OSError, IndexError):
                peak = 1024 * int(
                    Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]
                )
            with contextlib.suppress(subprocess.TimeoutExpired):
                output = process.communicate(timeout=0.01)[0]
                break
            if timeout and time.perf_counter() - started > timeout:
                process.kill()
                return Timing(timeout, timeout, peak, timed_out=True)
    if process.returncode:
        raise click.ClickException(f"{' '.join(command)} failed:\n{output[-2000:]}")
    seconds = time.perf_counter() - started
    return Timing(seconds, seconds, peak, output, cpu_seconds=_childrens_cpu_seconds() - cpu_before)


def _childrens_cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def print_head(*titles: str) -> None:
    click.echo()
    print_row(titles)
    print_row(["---"] * len(titles))


def print_row(cells: Iterable[object]) -> None:
    """Numbers get three digits."""
    texts = (
        f"{float(f'{cell:.3g}'):,g}"
        if isinstance(cell, float)
        else f"{cell:,}"
        if isinstance(cell, int)
        else str(cell)
        for cell in cells
    )
    click.echo(f"| {' | '.join(texts)} |")


def megabytes(timing: Timing) -> int:
    return round(timing.peak_bytes / 1e6)
