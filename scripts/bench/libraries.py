"""The Python peers, each as a user would script it, and each in a process of its own.

`python -m bench.libraries NAME INPUT THRESHOLD THREADS OUTPUT` prints the seconds of the join alone.
"""

import importlib.util
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

_HASHES, _BANDS = 128, 16  # the settings of the libraries' own examples


def _set_similarity_search(sets: list[list[str]], threshold: float) -> Iterator[tuple[int, int]]:
    from SetSimilaritySearch import all_pairs

    return ((left, right) for left, right, _ in all_pairs(sets, "jaccard", threshold))


def _datasketch(threshold: float) -> tuple[Any, Callable[[list[str]], Any]]:
    from datasketch import MinHash, MinHashLSH

    blank = MinHash(_HASHES)  # copying it spares drawing the permutations again

    def sketch(tokens: list[str]) -> Any:
        hashes = blank.copy()
        hashes.update_batch([token.encode() for token in tokens])
        return hashes

    return MinHashLSH(threshold, _HASHES), sketch


def _rensa(threshold: float) -> tuple[Any, Callable[[list[str]], Any]]:
    from rensa import RMinHash, RMinHashLSH

    def sketch(tokens: list[str]) -> Any:
        hashes = RMinHash(_HASHES, 0)
        hashes.update(tokens)
        return hashes

    return RMinHashLSH(threshold, _HASHES, _BANDS), sketch


MINHASH_LIBRARIES = {"datasketch": _datasketch, "rensa": _rensa}
MEASURES = {
    "SetSimilaritySearch": "jaccard",
    "datasketch": "jaccard",
    "rensa": "jaccard",
    "sparse_dot_topn": "cosine",
}


def installed(name: str) -> bool:
    return importlib.util.find_spec(name) is not None


def _minhash_pairs(name: str, sets: list[list[str]], threshold: float) -> Iterator[tuple[int, int]]:
    index, sketch = MINHASH_LIBRARIES[name](threshold)
    for number, tokens in enumerate(sets):
        hashes = sketch(tokens)
        yield from ((earlier, number) for earlier in index.query(hashes))
        index.insert(number, hashes)


def main(name: str, source: Path, threshold: float, threads: int, output: Path) -> None:
    if name == "sparse_dot_topn":
        import scipy.sparse
        from sparse_dot_topn import sp_matmul_topn

        matrix = scipy.sparse.load_npz(source)
        transposed, started = matrix.T.tocsr(), time.perf_counter()
        # For all pairs, 1,000 partners a record must do.
        found = sp_matmul_topn(
            matrix, transposed, 1000, threshold, n_threads=threads if threads > 1 else None
        ).tocoo()
        print(time.perf_counter() - started)
        pairs = np.stack((found.row, found.col), axis=1)[found.row < found.col]
    else:
        sets, started = [line.split() for line in source.read_text().splitlines()], time.perf_counter()
        pairs = np.array(
            list(
                _minhash_pairs(name, sets, threshold)
                if name in MINHASH_LIBRARIES
                else _set_similarity_search(sets, threshold)
            )
        )
        print(time.perf_counter() - started)
        pairs = np.sort(pairs.reshape(-1, 2), axis=1)
    np.save(output, pairs[:, 0].astype(np.int64) << 32 | pairs[:, 1].astype(np.int64))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), float(sys.argv[3]), int(sys.argv[4]), Path(sys.argv[5]))
