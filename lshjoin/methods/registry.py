"""Every method, with the records and the measures that it serves. A method is imported only when it is used."""

from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

from lshjoin.data.model import Kind
from lshjoin.measures.abilities import VectorMeasure
from lshjoin.measures.base import Bound, Measure
from lshjoin.runtime.lazy import load

# In the order below, a role needs the class `ExactMethod`, `BestFirstMethod`, `FilteredMethod`, `HashingMethod`
# (which can start from a sketch file) or `LearnedMethod`.
Role = Literal["exact", "top-k", "approximate", "sketches", "learned"]
Serves = Callable[[Kind, Measure], bool]


class Listing(NamedTuple):
    """A method's entry in the registry, which can be read without importing the method."""

    name: str  # as `--method` takes it
    path: str  # its module in `lshjoin.methods`, and its class
    roles: tuple[Role, ...]
    serves: Serves  # whether it can search records of a kind under a measure
    # Where LSH was quicker in every join that was tried, the planner spends no trial on a method unless it is named.
    can_win: bool = True

    def load(self) -> Any:
        """Import the method's class and return it."""
        return load(f"{__package__}.{self.path}")


def _bounded(kind: Kind, bound: Bound) -> Serves:
    return lambda given, measure: given == kind and bound in measure.bounds


def _hashed(*families: str) -> Serves:
    return lambda kind, measure: measure.family is not None and measure.family.name in families


def _has_hashes(kind: Kind, measure: Measure) -> bool:
    return measure.family is not None


def _has_wide_hashes(kind: Kind, measure: Measure) -> bool:
    return measure.family is not None and measure.family.hash_bits > 1


def _counts_differing_bits(kind: Kind, measure: Measure) -> bool:
    return kind in measure.kinds and "differing bits" in measure.bounds


def _compares_bits(kind: Kind, measure: Measure) -> bool:
    return (kind == "bits" and kind in measure.kinds) or _counts_differing_bits(kind, measure)


def _compares_vectors(kind: Kind, measure: Measure) -> bool:
    return kind == "vectors" and kind in measure.kinds


def _is_euclidean(kind: Kind, measure: Measure) -> bool:
    return _compares_vectors(kind, measure) and isinstance(measure, VectorMeasure) and measure.power == 2


_EXACT: tuple[Role, ...] = ("exact",)
_BOTH: tuple[Role, ...] = ("exact", "top-k")
# Of two methods with the same floor for their time, the planner tries the earlier first.
METHODS = (
    Listing("allpairs", "tokens.set_index:SetIndex", _EXACT, _bounded("tokens", "overlap")),
    Listing("allpairs", "tokens.set_scan:SetScan", _EXACT, _bounded("tokens", "overlap")),
    Listing("allpairs", "tokens.cosine_index:CosineIndex", _EXACT, _bounded("tokens", "cosine")),
    Listing("allpairs", "tokens.cosine_scan:CosineScan", _EXACT, _bounded("tokens", "cosine")),
    Listing("allpairs", "tokens.positional_index:PositionalPrefixIndex", _EXACT, _bounded("tokens", "differences")),
    Listing("allpairs", "tokens.accumulator_scan:AccumulatorScan", ("top-k",), _bounded("tokens", "least cosine")),
    Listing("allpairs", "vectors.multi_index:MultiIndexHashing", _EXACT, _counts_differing_bits),
    Listing("allpairs", "vectors.tile_scan:BitScan", _BOTH, _compares_bits),
    Listing("allpairs", "vectors.tile_scan:VectorScan", _BOTH, _compares_vectors),
    Listing("allpairs", "vectors.quantised_scan:QuantisedScan", _BOTH, _is_euclidean),
    Listing("allpairs", "strings.segments:SegmentIndex", _EXACT, _bounded("strings", "edits")),
    Listing("allpairs", "strings.grams:GramIndex", _EXACT, _bounded("strings", "edits")),
    Listing("allpairs", "strings.count_scan:CountScan", _BOTH, _bounded("strings", "common characters")),
    Listing("allpairs", "fields.field_index:FieldIndex", _EXACT, _bounded("fields", "fields")),
    Listing("lsh", "hashing.lsh:Lsh", ("approximate", "sketches"), _has_hashes),
    Listing("cpsjoin", "hashing.cpsjoin:CpsJoin", ("approximate", "sketches"), _has_wide_hashes),
    Listing("chosen-path", "hashing.chosen_path:ChosenPath", ("approximate",), _bounded("tokens", "share of larger")),
    Listing("filters", "hashing.filters:Filters", ("approximate",), _hashed("simhash", "p-stable"), can_win=False),
    Listing("folding", "hashing.or_folding:Folding", ("approximate",), _hashed("minhash"), can_win=False),
    Listing("cells", "vectors.cells:Cells", ("learned",), _is_euclidean),
)  # fmt: skip


def listings(kind: Kind, measure: Measure, *roles: Role) -> list[Listing]:
    """The methods that have one of these roles, and can search records of this kind under this measure."""
    return [method for method in METHODS if set(roles) & set(method.roles) and method.serves(kind, measure)]


def methods_for(kind: Kind, measure: Measure, role: Role) -> Iterator[Any]:
    """Yield the classes of the methods that `listings` gives. Each is imported only when it is reached."""
    return map(Listing.load, listings(kind, measure, role))
