"""All pairs of molecules by Tanimoto, beside FPSim2. Both start from the same finished fingerprints.

`python -m bench.molecules DATABASE THRESHOLD OUTPUT` runs the peer, and prints the seconds of its search alone.
"""

import csv
import sys
import time
from pathlib import Path

import numpy as np

from bench.harness import Bench, megabytes, print_head, print_row, run_process

_THRESHOLDS = ("0.7", "0.4")


def compare(bench: Bench, smiles: Path) -> None:
    """`smiles` is a CSV file with a column of that name. The fingerprints are Morgan's, of radius 2 and 2,048 bits."""
    from FPSim2 import FPSim2Engine
    from FPSim2.io import create_db_file

    from bench.checks import read_keys

    database, bits, output = (
        (bench.scratch / f"molecules.{suffix}").resolve() for suffix in ("h5", "npy", "peer.npy")
    )
    if not database.exists():
        with smiles.open(newline="") as file:
            molecules = [[row["smiles"], number] for number, row in enumerate(csv.DictReader(file))]
        create_db_file(molecules, str(database), "smiles", "Morgan", {"radius": 2, "fpSize": 2048})
    # FPSim2 keeps its rows in order of their set bits, each between an id and that count.
    np.save(bits, rows := FPSim2Engine(str(database)).fps[:, 1:-1])
    print_head(
        "Molecules",
        "Tanimoto",
        "Pairs",
        "Our s",
        "Whole s",
        "Peak MB",
        "FPSim2 s",
        "Whole s",
        "Peak MB",
        "Ratios",
    )
    for threshold in _THRESHOLDS:
        ours = bench.ours([str(bits), "--as", "bits", "-t", threshold, "--exact"])
        command = [sys.executable, "-m", "bench.molecules", str(database), threshold, str(output)]
        peer = run_process(command, cwd=Path(__file__).parents[1])
        keys, searching = read_keys(bench.scratch / "pairs.parquet"), float(peer.output.split()[-1])
        bench.check(
            np.array_equal(np.sort(keys), np.sort(np.load(output))), f"at {threshold}, FPSim2 has other pairs"
        )
        ratios = f"{searching / ours.seconds:.1f}, {peer.process_seconds / ours.process_seconds:.1f}"
        cost = [ours.seconds, ours.process_seconds, megabytes(ours)]
        print_row(
            [len(rows), threshold, len(keys), *cost, searching, peer.process_seconds, megabytes(peer), ratios]
        )


def _run_peer(database: str, threshold: float, output: str) -> None:
    from FPSim2 import FPSim2Engine

    engine, started = FPSim2Engine(database), time.perf_counter()
    # It compares in float32, and would otherwise lose pairs on the threshold.
    found = engine.symmetric_distance_matrix(threshold - 1e-6, n_workers=1).tocoo()
    print(f"\n{time.perf_counter() - started}", flush=True)
    np.save(output, (found.row.astype(np.int64) << 32 | found.col)[found.row < found.col])


if __name__ == "__main__":
    _run_peer(sys.argv[1], float(sys.argv[2]), sys.argv[3])
