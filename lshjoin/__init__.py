"""Find every pair of similar records, exactly or at a stated recall."""

from lshjoin.api import Index, dedup, evaluate, join, join_batches, review
from lshjoin.errors import InputError, LshjoinError, OptionError, ResourceError
from lshjoin.version import VERSION as __version__

__all__ = [
    "Index",
    "InputError",
    "LshjoinError",
    "OptionError",
    "ResourceError",
    "__version__",
    "dedup",
    "evaluate",
    "join",
    "join_batches",
    "review",
]
