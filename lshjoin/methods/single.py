"""The exact methods for records of one value. The method for several fields joins each field with one of them."""

from typing import Any

from lshjoin.methods.exact import ExactMethod
from lshjoin.methods.strings.count_scan import CountScan
from lshjoin.methods.strings.segments import SegmentIndex
from lshjoin.methods.tokens.cosine_index import CosineIndex
from lshjoin.methods.tokens.cosine_scan import CosineScan
from lshjoin.methods.tokens.positional_index import PositionalPrefixIndex
from lshjoin.methods.tokens.set_index import SetIndex
from lshjoin.methods.tokens.set_scan import SetScan
from lshjoin.methods.vectors.multi_index import MultiIndexHashing
from lshjoin.methods.vectors.quantised_scan import QuantisedScan
from lshjoin.methods.vectors.tile_scan import BitScan, VectorScan

# `Any` stands for the dataset and the measure, which differ from method to method.
SINGLE_VALUE_METHODS: tuple[type[ExactMethod[Any, Any]], ...] = (
    SetIndex,
    SetScan,
    CosineIndex,
    CosineScan,
    PositionalPrefixIndex,
    MultiIndexHashing,
    BitScan,
    VectorScan,
    QuantisedScan,
    SegmentIndex,
    CountScan,
)
