"""The names that options take, and their limits. Nothing heavy is imported, so `--help` stays quick."""

from fractions import Fraction

DISTANCES = ("hamming", "euclidean", "manhattan", "minkowski")
KERNELS = ("gaussian", "laplacian")
PARAMETERS = {"minkowski": "power"} | dict.fromkeys(KERNELS, "bandwidth")  # These measures need this option.
# Each is a distance with --radius, and otherwise a similarity.
EDIT_MEASURES = ("levenshtein", "osa", "indel")
STRING_MEASURES = (*EDIT_MEASURES, "jaro-winkler")
WEIGHTED_MEASURES = ("cosine", "weighted-jaccard")
SIMILARITIES = (
    "jaccard", "dice", "braun-blanquet", "containment", "overlap", *WEIGHTED_MEASURES, *STRING_MEASURES,
)  # fmt: skip
MEASURES = (*SIMILARITIES, *KERNELS, *DISTANCES)
EQUAL = "equal"  # Only a field can have this measure.
WEIGHTINGS = ("raw", "binary", "tfidf")
METHODS = ("auto", "allpairs", "lsh", "cpsjoin", "chosen-path", "cells", "filters", "folding")
INDEX_METHODS = ("auto", "allpairs", "lsh", "filters")
TESTS = ("calibrated", "bayes", "sprt", "ci", "hybrid", "none")
FORMATS = (
    "sets", "svmlight", "mtx", "npz", "npy", "cluto", "docword", "edges", "csv", "jsonl", "json", "parquet", "arrow",
    "xlsx", "fps", "files",
)  # fmt: skip
KINDS = ("text", "string", "tokens", "vector", "bits", "bits:hex", "bits:binary", "bits:decimal")
DEFAULT_RECALL = 0.99
DOUBT = 0.01  # An average recall is certified with this chance of being wrong.
CANDIDATES_RECALL, DEFAULT_ALPHA = 0.995, 0.005  # Together they keep the default recall.
DEFAULT_DELTA, DEFAULT_GAMMA = 0.05, 0.03
MAX_CHARACTERS = 10_000  # in a string
MAX_FIELDS = 32
MAX_HASHES = 1 << 14
MAX_REPETITIONS = 10_000
MIN_THRESHOLD = Fraction(1, 10**9)  # It stands for "any overlap" in a top-k join without a threshold.
ANY_RADIUS = Fraction(10**150)  # It stands for "any distance" in a top-k join without a radius.
