"""Every measure, by the name that `--measure` takes."""

from lshjoin.measures.base import Measure
from lshjoin.measures.cosine import Cosine
from lshjoin.measures.distances import Euclidean, Hamming, Manhattan, Minkowski
from lshjoin.measures.kernels import Gaussian, Laplacian
from lshjoin.measures.sets import BraunBlanquet, Containment, Dice, Jaccard, Overlap
from lshjoin.measures.strings import Indel, JaroWinkler, Levenshtein, Osa, StringHamming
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


def measure_type(
    name: str | None, weights: str, carries_weights: bool, kind: str | None = None
) -> type[Measure]:
    """The measure of this name for any `--as` kind. The default is cosine where there are weights, or else Jaccard."""
    if name == StringHamming.name and kind == "string":
        return StringHamming
    if name:
        return MEASURES[name]
    return Cosine if carries_weights or weights == "tfidf" else Jaccard
