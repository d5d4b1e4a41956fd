"""Joins of strings, beside symscan and RapidFuzz. Our `plan` + `join` is set against the peer's calls."""

import dataclasses
import json
import os
import sys
from pathlib import Path

import numpy as np

from bench.harness import Bench, megabytes, print_head, print_row, run_process

_BARCODES, _BARCODE_LETTERS = 1_000_000, 16


def _row(bench: Bench, sides: list[Path], measure: str, bound: list[str], peer: str, seconds: float) -> None:
    right = [f"--right={side}" for side in sides[1:]]
    ours = dataclasses.replace(bench, threads=1).ours([str(sides[0]), *right, "-m", measure, *bound])
    command = [sys.executable, "-m", "bench.string_peers", peer, measure, bound[1], str(seconds)]
    process = run_process(
        [*command, *(str(side.resolve()) for side in sides)],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"RAYON_NUM_THREADS": "1"},
    )
    theirs, pairs = json.loads(process.output), ours.report["pairs"]
    label = [" and ".join(side.stem for side in sides), f"{measure} {' '.join(bound)}"]
    # RapidFuzz decides in floating point, and so loses some of the pairs that lie on the threshold.
    least, most = theirs["pairs"]
    bench.check(
        theirs["share"] < 1 or least <= pairs <= most, f"{label}: {pairs} pairs, and the peer {least}"
    )
    our_seconds = sum(ours.report["seconds"][phase] for phase in ("plan", "join"))
    peer_cells = [
        peer,
        theirs["seconds"],
        f"{theirs['share']:.0%}",
        megabytes(process),
        theirs["seconds"] / our_seconds,
    ]
    print_row([*label, pairs, our_seconds, ours.process_seconds, megabytes(ours), *peer_cells])


def compare(bench: Bench, names: Path, titles: Path, peer_seconds: float) -> None:
    """Joins of a file of names, of one of titles, and of random barcodes."""
    print_head(
        "File", "Job", "Pairs", "Our s", "Process s", "Peak MB", "Peer", "Its s", "Share", "Peak MB", "Ratio"
    )
    lines = (names := bench.unpacked(names)).read_bytes().splitlines(keepends=True)
    halves = [bench.scratch / "even.txt", bench.scratch / "odd.txt"]
    for first, half in enumerate(halves):
        half.write_bytes(b"".join(lines[first::2]))
    letters = np.random.default_rng(0).choice(
        np.frombuffer(b"acgt", np.uint8), (_BARCODES, _BARCODE_LETTERS + 1)
    )
    letters[:, -1] = ord("\n")
    (barcodes := bench.scratch / "barcodes.txt").write_bytes(letters.tobytes())
    for sides, measure, bound, peer in (
        ([names], "levenshtein", "--radius 1", "symscan"),
        ([names], "levenshtein", "--radius 2", "symscan"),
        ([barcodes], "levenshtein", "--radius 2", "symscan"),
        ([names], "indel", "-t 0.9", "rapidfuzz"),
        ([names], "jaro-winkler", "-t 0.95", "rapidfuzz"),
        ([bench.unpacked(titles)], "levenshtein", "-t 0.9", "rapidfuzz"),
        (halves, "indel", "--top-k 1", "rapidfuzz"),
    ):
        _row(bench, sides, measure, bound.split(), peer, peer_seconds)
