"""Every measure, by the name that `--measure` takes."""

from lshjoin.measures.base import Measure
from lshjoin.measures.cosine import Cosine
from lshjoin.measures.distances import Euclidean, Hamming, Manhattan, Minkowski
from lshjoin.measures.kernels import Gaussian, Laplacian
from lshjoin.measures.sets import BraunBlanquet, Containment, Dice, Jaccard, Overlap
from lshjoin.measures.strings import Indel, JaroWinkler, Levenshtein, Osa
from lshjoin.measures.weighted_jaccard import WeightedJaccard

MEASURES: dict[str, type[Measure]] = {
    measure.name: measure
    for measure in (
        Jaccard,
        Cosine,
        Dice,
        BraunBlanquet,
        Containment,
        Overlap,
        WeightedJaccard,
        Levenshtein,
        Osa,
        Indel,
        JaroWinkler,
        Hamming,
        Euclidean,
        Manhattan,
        Minkowski,
        Gaussian,
        Laplacian,
    )
}


def measure_type(name: str | None, weights: str, carries_weights: bool) -> type[Measure]:
    """The measure of this name, or else the default: cosine where there are weights, and Jaccard otherwise."""
    if name:
        return MEASURES[name]
    return Cosine if carries_weights or weights == "tfidf" else Jaccard
