"""Every measure, by the name that `--measure` takes."""

from lshjoin.measures.base import Measure
from lshjoin.runtime.lazy import LazyTable, load

MEASURES = LazyTable[type[Measure]](
    "lshjoin.measures",
    {
        "jaccard": "sets:Jaccard",
        "cosine": "cosine:Cosine",
        "dice": "sets:Dice",
        "braun-blanquet": "sets:BraunBlanquet",
        "containment": "sets:Containment",
        "overlap": "sets:Overlap",
        "weighted-jaccard": "weighted_jaccard:WeightedJaccard",
        "levenshtein": "strings:Levenshtein",
        "osa": "strings:Osa",
        "indel": "strings:Indel",
        "jaro-winkler": "strings:JaroWinkler",
        "hamming": "distances:Hamming",
        "euclidean": "distances:Euclidean",
        "manhattan": "distances:Manhattan",
        "minkowski": "distances:Minkowski",
        "gaussian": "radial:Gaussian",
        "laplacian": "radial:Laplacian",
    },
)


def measure_type(
    name: str | None, weights: str, carries_weights: bool, kind: str | None = None
) -> type[Measure]:
    """The class of the named measure, given the `--as` kind. The default is cosine with weights, or else Jaccard."""
    if name == "hamming" and kind == "string":
        return load("lshjoin.measures.strings:StringHamming")
    return MEASURES[name or ("cosine" if carries_weights or weights == "tfidf" else "jaccard")]
