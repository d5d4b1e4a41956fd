"""Listing the documents that are kept. No file is ever deleted or moved."""

import itertools
import os
from typing import IO

from lshjoin.errors import InputError
from lshjoin.io.output.kept import Kept


def list_paths(kept: Kept, output: IO[bytes]) -> None:
    """Write the path of each kept document on a line, as the file system spells it."""
    paths = [str(source) for source in itertools.compress(kept.sources, kept.keep.tolist())]
    if odd := next((path for path in paths if "\n" in path or "\r" in path), None):
        raise InputError(
            f"{odd!r}: a name with a line break cannot be listed; rename it, or use --clusters alone"
        )
    output.writelines(os.fsencode(path) + b"\n" for path in paths)
