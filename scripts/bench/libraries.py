"""The Python peers, each through its quickest interface, and each in a process of its own.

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


def datasketch_index(threshold: float) -> tuple[Any, Callable[[list[str]], Any]]:
    """An empty index of datasketch's, and the function that sketches a record for it."""
    from datasketch import MinHash, MinHashLSH

    blank = MinHash(_HASHES)  # copying it spares drawing the permutations again

    def sketch(tokens: list[str]) -> Any:
        hashes = blank.copy()
        hashes.update_batch([token.encode() for token in tokens])
        return hashes

    return MinHashLSH(threshold, _HASHES), sketch


def _datasketch(sets: list[list[str]], threshold: float) -> Iterator[tuple[int, int]]:
    index, sketch = datasketch_index(threshold)
    for number, tokens in enumerate(sets):
        hashes = sketch(tokens)
        yield from ((earlier, number) for earlier in index.query(hashes))
        index.insert(number, hashes, check_duplication=False)


def _rensa(sets: list[list[str]], threshold: float) -> Iterator[tuple[int, int]]:
    from rensa import RMinHash, RMinHashLSH

    index, sketches = RMinHashLSH(threshold, _HASHES, _BANDS), RMinHash.from_token_sets(sets, _HASHES, 0)
    index.insert_many(sketches)
    partners = enumerate(index.query_all(sketches))
    return ((earlier, number) for number, matches in partners for earlier in matches if earlier < number)


_SET_LIBRARIES = {"SetSimilaritySearch": _set_similarity_search, "datasketch": _datasketch, "rensa": _rensa}
MEASURES = dict.fromkeys(_SET_LIBRARIES, "jaccard") | {"sp_matmul_rs": "cosine"}


def installed(name: str) -> bool:
    return importlib.util.find_spec(name) is not None


def main(name: str, source: Path, threshold: float, threads: int, output: Path) -> None:
    if name == "sp_matmul_rs":
        import scipy.sparse
        from sp_matmul_rs import sp_matmul_topn

        matrix = scipy.sparse.load_npz(source)
        transposed, started = matrix.T.tocsr(), time.perf_counter()
        # For all pairs, 1,000 partners a record must do.
        found = sp_matmul_topn(matrix, transposed, 1000, threshold=threshold, n_threads=threads).tocoo()
        print(time.perf_counter() - started)
        pairs = np.stack((found.row, found.col), axis=1)[found.row < found.col]
    else:
        sets, started = [line.split() for line in source.read_text().splitlines()], time.perf_counter()
        pairs = np.array(list(_SET_LIBRARIES[name](sets, threshold)))
        print(time.perf_counter() - started)
        pairs = np.sort(pairs.reshape(-1, 2), axis=1)
    np.save(output, pairs[:, 0].astype(np.int64) << 32 | pairs[:, 1].astype(np.int64))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), float(sys.argv[3]), int(sys.argv[4]), Path(sys.argv[5]))
