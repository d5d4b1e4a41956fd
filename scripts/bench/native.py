"""The two native peers, which only count pairs: `set_sim_join` for Jaccard and `apss` (L2AP) for cosine."""

import re
from pathlib import Path

import numpy as np

from bench.checks import data_of
from bench.harness import Bench, Job, Timing, run_process
from generate import Part, write_parts

SET_ALGORITHMS = ("allpairs", "ppjoin", "groupjoin")


def peer_input(bench: Bench, job: Job) -> Path:
    """The job's records in the one format that its peer reads, made outside the peer's time."""
    if job.measure == "jaccard" and job.path.suffix == ".sets":
        return job.path
    path = bench.scratch / f"{job.path.name}.{'csr' if job.measure == 'cosine' else 'sets'}"
    if not path.exists():
        matrix, draft = data_of(job).matrix, path.with_stem("draft")
        if job.measure == "cosine":
            with draft.open("w") as file:
                for start, end in zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True):
                    entries = zip(
                        (matrix.indices[start:end] + 1).tolist(), matrix.data[start:end].tolist(), strict=True
                    )
                    file.write(" ".join(f"{column} {value:.7g}" for column, value in entries) + "\n")
        else:
            write_parts(iter([Part(matrix.indptr.astype(np.int64), matrix.indices, matrix.indices)]), draft)
        draft.rename(path)
    return path


def run_set_sim_join(program: Path, source: Path, algorithm: str, threshold: str, timeout: float) -> Timing:
    # It loses the pairs that lie on the threshold unless that is lowered a little.
    options = [
        "--timings",
        "--whitespace",
        "--algorithm",
        algorithm,
        "--threshold",
        repr(float(threshold) - 1e-9),
    ]
    timing = run_process([str(program), "--input", str(source), *options], timeout)
    if not timing.timed_out:
        timing.seconds = sum(map(int, re.findall(r"algo(?:index|join) +(\d+) ms", timing.output))) / 1000
        timing.report = {"pairs": int(re.findall(r"pair count: (\d+)", timing.output)[0])}
    return timing


def run_apss(program: Path, source: Path, threshold: str, timeout: float) -> Timing:
    timing = run_process(
        [str(program), f"-t={threshold}", "-sim=cos", "-norm=2", "l2ap", str(source), "none"], timeout
    )
    if not timing.timed_out:
        timing.seconds = float(re.findall(r"Similarity search: +([\d.]+)", timing.output)[0])
        timing.report = {"pairs": int(re.findall(r"similar pairs: (\d+)", timing.output)[0])}
    return timing
