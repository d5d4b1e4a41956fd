"""The names that options take, and their limits. Nothing heavy is imported, so `--help` stays quick."""

from fractions import Fraction

DISTANCES = ("hamming", "euclidean", "manhattan")
MEASURES = (
    "jaccard", "dice", "braun-blanquet", "containment", "overlap", "cosine", "weighted-jaccard", *DISTANCES,
)  # fmt: skip
METHODS = ("auto", "allpairs", "lsh", "cpsjoin", "chosen-path", "cells")
TESTS = ("calibrated", "bayes", "sprt", "ci", "hybrid", "none")
FORMATS = (
    "sets", "svmlight", "mtx", "npz", "npy", "cluto", "docword", "edges", "csv", "jsonl", "json", "parquet", "arrow",
    "xlsx", "fps", "files",
)  # fmt: skip
KINDS = ("text", "tokens", "vector", "bits", "bits:hex", "bits:binary", "bits:decimal")
DEFAULT_RECALL = 0.99
DOUBT = 0.01  # An average recall is certified with this chance of being wrong.
CANDIDATES_RECALL, DEFAULT_ALPHA = 0.995, 0.005  # together they keep the default recall
DEFAULT_DELTA, DEFAULT_GAMMA = 0.05, 0.03
MAX_HASHES = 1 << 14
MAX_REPETITIONS = 10_000
MIN_THRESHOLD = Fraction(1, 10**9)  # it stands for "any overlap" in a top-k join without a threshold
ANY_RADIUS = Fraction(10**150)  # and this for "any distance"
