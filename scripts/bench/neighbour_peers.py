"""The strongest libraries for nearest neighbours, each as an expert would script it, in a process of its own.

`python -m bench.neighbour_peers NAME SETTING THREADS OUTPUT INPUT [RIGHT]` saves the pairs as two rows of record
numbers. SETTING is the number of partners, or a threshold. It prints any seconds that went into compiling.
"""

import importlib
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

_NOT_WORDS = re.compile(r"[\W_]+")
_QUERIES_PER_CALL = 2048


def _without_self(neighbours: np.ndarray, wanted: int) -> np.ndarray:
    """The pairs of a table that has each record's `wanted` + 1 nearest records, itself mostly among them."""
    is_other = neighbours != np.arange(len(neighbours))[:, None]
    is_other &= np.cumsum(is_other, axis=1) <= wanted
    return np.stack((np.nonzero(is_other)[0], neighbours[is_other]))


def _sp_matmul_rs(sources: list[Path], wanted: float, threads: int) -> np.ndarray:
    from sklearn.feature_extraction.text import TfidfVectorizer
    from sp_matmul_rs import sp_matmul_topn

    sides = [source.read_text().splitlines() for source in sources]
    vectoriser = TfidfVectorizer(
        analyzer="char",
        ngram_range=(3, 3),
        dtype=np.float32,
        preprocessor=lambda text: _NOT_WORDS.sub(" ", text.casefold()).strip(),
    )
    matrix, is_self_join = vectoriser.fit_transform(text for side in sides for text in side), len(sides) == 1
    left, right = (matrix, matrix) if is_self_join else (matrix[: len(sides[0])], matrix[len(sides[0]) :])
    found = sp_matmul_topn(left, right.T.tocsr(), int(wanted) + is_self_join, n_threads=threads).tocoo()
    pairs = np.stack((found.row, found.col))
    return pairs[:, found.row != found.col] if is_self_join else pairs


def _faiss_flat(sources: list[Path], wanted: float, threads: int) -> np.ndarray:
    import faiss

    faiss.omp_set_num_threads(threads)
    rows = np.load(sources[0])
    faiss.normalize_L2(rows)
    return _without_self(faiss.knn(rows, rows, int(wanted) + 1, faiss.METRIC_INNER_PRODUCT)[1], int(wanted))


def _pynndescent(sources: list[Path], wanted: float, threads: int) -> np.ndarray:
    started = time.perf_counter()
    from pynndescent import NNDescent

    def graph(rows: np.ndarray) -> np.ndarray:
        # Forty neighbours are the fewest that reach a recall of 0.985 for ten.
        index = NNDescent(rows, "dot", n_neighbors=4 * int(wanted), n_jobs=threads, random_state=0)
        return np.asarray(index.neighbor_graph[0])

    graph(np.load(sources[0], "r")[:2000].copy())
    print(time.perf_counter() - started)
    return _without_self(graph(np.load(sources[0]))[:, : int(wanted) + 1], int(wanted))


def _rabitqlib(sources: list[Path], wanted: float, threads: int) -> np.ndarray:
    from rabitqlib import SymqgIndex

    rows = np.load(sources[0])
    index = SymqgIndex(rows.shape[1], max_degree=32, ef_construction=128, metric="cosine", seed=0)
    index.add(rows, num_threads=threads)
    return _without_self(index.search(rows, int(wanted) + 1, 128, num_threads=threads)[0], int(wanted))


def _faiss_ivf(sources: list[Path], threshold: float, threads: int) -> np.ndarray:
    """An inverted file with fast scan. A wider radius is searched and refined, and either record may find a pair.

    Of the settings that were tried, these are the quickest that reach lshjoin's recall on real embeddings.
    """
    faiss = importlib.import_module("faiss")  # Its type stubs lack some of what is used here.
    faiss.omp_set_num_threads(threads)
    rows = np.load(sources[0])
    faiss.normalize_L2(rows)
    cells = round(1.25 * len(rows) ** 0.5)
    index = faiss.index_factory(rows.shape[1], f"IVF{cells},PQ{rows.shape[1] // 4}x4fs")
    index.cp.niter, index.pq.cp.niter, index.nprobe = 6, 10, 16
    index.train(rows[:: max(len(rows) // (48 * cells), 1)])
    index.add(rows)
    found = []
    for start in range(0, len(rows), _QUERIES_PER_CALL):
        limits, _, right = index.range_search(
            rows[start : start + _QUERIES_PER_CALL], 1.7 * 2 * (1 - threshold)
        )
        left = start + np.repeat(np.arange(len(limits) - 1), np.diff(limits.astype(np.int64)))
        scores = np.empty(len(left), np.float32)
        pointers = [faiss.swig_ptr(array) for array in (rows, left, rows, right, scores)]
        faiss.pairwise_indexed_inner_product(rows.shape[1], len(left), *pointers)
        found.append(np.sort(np.stack((left, right))[:, (scores >= threshold) & (left != right)], axis=0))
    left, right = np.concatenate(found, axis=1)
    return np.stack(np.divmod(np.unique(left << 32 | right), 1 << 32))


# Each has the module that it needs, and its script.
PEERS: dict[str, tuple[str, Callable[[list[Path], float, int], np.ndarray]]] = {
    "sp_matmul_rs": ("sp_matmul_rs", _sp_matmul_rs),
    "faiss flat": ("faiss", _faiss_flat),
    "pynndescent": ("pynndescent", _pynndescent),
    "rabitqlib": ("rabitqlib", _rabitqlib),
    "faiss IVF": ("faiss", _faiss_ivf),
}

if __name__ == "__main__":
    name, setting, threads, output, *sources = sys.argv[1:]
    np.save(output, PEERS[name][1](list(map(Path, sources)), float(setting), int(threads)))
