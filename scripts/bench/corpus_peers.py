"""Deduplicating JSON Lines with a MinHash library, as an expert would script it, in a process of its own.

`python -m bench.corpus_peers NAME INPUT OUTPUT PROCESSES` keeps each line whose five-word shingles resemble those of no
kept line at 0.8, by their estimate. Each word is hashed once, NumPy makes the shingles, and the library sketches them
in batches. Each process reads its own batches.
"""

import functools
import io
import itertools
import json
import multiprocessing
import sys
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

_HASHES, _BANDS, _THRESHOLD, _WIDTH, _BYTES_PER_BATCH = 128, 16, 0.8, 5, 1 << 21
_WORD_BYTES = bytes(
    byte if byte > 127 else ord(chr(byte).lower()) if chr(byte).isalnum() else 32 for byte in range(256)
)


def _rensa(shingles: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    from rensa import RMinHash

    return np.array(
        RMinHash.digest_matrix_from_flat_token_hashes(shingles, offsets, _HASHES, 0).to_rows(), np.uint32
    )


def _fast_sketch(shingles: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    from FastSketchLSH import FastSimilaritySketch

    sketches = FastSimilaritySketch(_HASHES, 0).batch_csr(shingles, offsets, prehashed=True, num_threads=1)
    return np.asarray(sketches, np.uint64).astype(np.uint32)


PEERS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "rensa": _rensa,
    "FastSketchLSH": _fast_sketch,
}


def _shingles(line: bytes) -> np.ndarray:
    words = json.loads(line)["text"].encode().translate(_WORD_BYTES).split()
    words += [b""] * (_WIDTH - len(words))
    hashes, count = (
        np.fromiter(map(hash, words), np.int64, len(words)).view(np.uint64),
        len(words) - _WIDTH + 1,
    )
    shingles = hashes[:count].copy()
    for place in range(1, _WIDTH):
        shingles *= np.uint64(0x9E3779B97F4A7C15)
        shingles += hashes[place : place + count]
    return shingles


def _sketches(name: str, source: Path, span: tuple[int, int]) -> np.ndarray:
    """The sketches of the lines in this span of bytes."""
    with source.open("rb") as file:
        file.seek(span[0])
        shingles = list(map(_shingles, io.BytesIO(file.read(span[1] - span[0]))))
    offsets = np.cumsum([0, *map(len, shingles)]).astype(np.uint64)
    return PEERS[name](np.concatenate(shingles), offsets)


def _spans(source: Path) -> list[tuple[int, int]]:
    size = source.stat().st_size
    with source.open("rb") as file:
        cuts = {
            file.seek(place) + len(file.readline())
            for place in range(_BYTES_PER_BATCH, size, _BYTES_PER_BATCH)
        }
    return list(itertools.pairwise(sorted({0, *cuts, size})))


def main(name: str, source: Path, output: Path, processes: int) -> None:
    buckets: dict[tuple[int, bytes], list[np.ndarray]] = {}
    # Forked processes hash words alike.
    pool = multiprocessing.get_context("fork").Pool(processes) if processes > 1 else None
    apply: Callable[..., Iterable[np.ndarray]] = pool.imap if pool else map
    sketches = itertools.chain.from_iterable(
        apply(functools.partial(_sketches, name, source), _spans(source))
    )
    with source.open("rb") as lines, output.open("wb") as kept:
        for line, sketch in zip(lines, sketches, strict=True):
            keys = list(enumerate(map(np.ndarray.tobytes, sketch.reshape(_BANDS, -1))))
            others = (other for key in keys for other in buckets.get(key, ()))
            if not any(np.count_nonzero(sketch == other) >= _THRESHOLD * _HASHES for other in others):
                for key in keys:
                    buckets.setdefault(key, []).append(sketch)
                kept.write(line)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3]), int(sys.argv[4]))
