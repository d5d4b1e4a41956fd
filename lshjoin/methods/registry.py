"""Every method. Of two with the same floor for their time, the planner tries the earlier first."""

from typing import Any

from lshjoin.methods.exact import BestFirstMethod, ExactMethod
from lshjoin.methods.fields.field_index import FieldIndex
from lshjoin.methods.hashing.base import FilteredMethod, HashingMethod
from lshjoin.methods.hashing.chosen_path import ChosenPath
from lshjoin.methods.hashing.cpsjoin import CpsJoin
from lshjoin.methods.hashing.filters import Filters
from lshjoin.methods.hashing.folding import Folding
from lshjoin.methods.hashing.lsh import Lsh
from lshjoin.methods.learned import LearnedMethod
from lshjoin.methods.single import SINGLE_VALUE_METHODS
from lshjoin.methods.strings.count_scan import CountScan
from lshjoin.methods.tokens.accumulator_scan import AccumulatorScan
from lshjoin.methods.vectors.cells import Cells
from lshjoin.methods.vectors.quantised_scan import QuantisedScan
from lshjoin.methods.vectors.tile_scan import BitScan, VectorScan

# `Any` stands for the dataset and the measure, which differ from method to method.
EXACT_METHODS: tuple[type[ExactMethod[Any, Any]], ...] = (*SINGLE_VALUE_METHODS, FieldIndex)
TOP_K_METHODS: tuple[type[BestFirstMethod[Any, Any]], ...] = (
    AccumulatorScan,
    BitScan,
    VectorScan,
    QuantisedScan,
    CountScan,
)
LEARNED_METHODS: tuple[type[LearnedMethod[Any, Any]], ...] = (Cells,)
SKETCH_METHODS: tuple[type[HashingMethod], ...] = (Lsh, CpsJoin)  # these can start from a sketch file
APPROXIMATE_METHODS: tuple[type[FilteredMethod[Any]], ...] = (*SKETCH_METHODS, ChosenPath, Filters, Folding)
