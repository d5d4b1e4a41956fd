"""Every method. Of two with the same floor for their time, the planner tries the earlier first."""

from typing import Any

from lshjoin.methods.exact import BestFirstMethod, ExactMethod
from lshjoin.methods.hashing.base import FilteredMethod, HashingMethod
from lshjoin.methods.hashing.chosen_path import ChosenPath
from lshjoin.methods.hashing.cpsjoin import CpsJoin
from lshjoin.methods.hashing.lsh import Lsh
from lshjoin.methods.learned import LearnedMethod
from lshjoin.methods.tokens.accumulator_scan import AccumulatorScan
from lshjoin.methods.tokens.cosine_index import CosineIndex
from lshjoin.methods.tokens.cosine_scan import CosineScan
from lshjoin.methods.tokens.positional_index import PositionalPrefixIndex
from lshjoin.methods.tokens.set_index import SetIndex
from lshjoin.methods.tokens.set_scan import SetScan
from lshjoin.methods.vectors.cells import Cells
from lshjoin.methods.vectors.multi_index import MultiIndexHashing
from lshjoin.methods.vectors.quantised_scan import QuantisedScan
from lshjoin.methods.vectors.tile_scan import BitScan, VectorScan

# `Any` stands for the dataset and the measure, which differ from method to method.
EXACT_METHODS: tuple[type[ExactMethod[Any, Any]], ...] = (
    SetIndex,
    SetScan,
    CosineIndex,
    CosineScan,
    PositionalPrefixIndex,
    MultiIndexHashing,
    BitScan,
    VectorScan,
    QuantisedScan,
)
TOP_K_METHODS: tuple[type[BestFirstMethod[Any, Any]], ...] = (
    AccumulatorScan,
    BitScan,
    VectorScan,
    QuantisedScan,
)
LEARNED_METHODS: tuple[type[LearnedMethod[Any, Any]], ...] = (Cells,)
SKETCH_METHODS: tuple[type[HashingMethod], ...] = (Lsh, CpsJoin)  # these can start from a sketch file
APPROXIMATE_METHODS: tuple[type[FilteredMethod[Any]], ...] = (*SKETCH_METHODS, ChosenPath)
