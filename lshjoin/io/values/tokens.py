"""Columns that hold tokens, which are compared as they are typed."""

import ast
import contextlib
import dataclasses
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lshjoin.data.batch import Batch, TokenBatch, count_tokens, keep_entries
from lshjoin.data.column_types import is_list, is_text, list_offsets
from lshjoin.data.keys import value_keys
from lshjoin.data.model import SourceLocations
from lshjoin.io.values.printed import unwrapped
from lshjoin.io.values.weights import with_weights
from lshjoin.options.table import ReadOptions

# A column of fingerprints with counts holds lists of these. The names are none that a file's own objects would have.
COUNTED_TOKEN = pa.struct({"lshjoin token": pa.large_string(), "lshjoin count": pa.float64()})
_LEGACY_CAVEAT = (
    "has an empty token, which an index from release 0.2.0 takes for 0; make it again if that matters"
)


def token_batch(column: pa.Array, locations: SourceLocations, options: ReadOptions) -> Batch:
    """Read each list as tokens. A text is split at white space, and any other value is one token."""
    if is_text(column.type):
        column = pa.array(map(_split, column.to_pylist()), pa.large_list(pa.large_string()))
    if is_list(column.type):
        values, offsets = column.flatten(), list_offsets(column)
    else:
        values, offsets = column, np.arange(len(column) + 1)
    if values.type == COUNTED_TOKEN:
        tokens, counts = values.flatten()
        stated = column.is_valid().to_numpy(zero_copy_only=False)
        keys = value_keys(tokens, options.legacy_keys)
        return with_weights(TokenBatch(offsets, keys, locations=locations, stated=stated), np.array(counts))
    if values.null_count:
        offsets = keep_entries(offsets, values.is_valid().to_numpy(zero_copy_only=False))
        values = values.drop_null()
    batch = count_tokens(offsets, value_keys(values, options.legacy_keys), locations)
    has_legacy_texts = options.legacy_keys and is_text(values.type)
    if has_legacy_texts and pc.equal(values.cast(pa.large_string()), "").true_count:
        return dataclasses.replace(batch, caveat=_LEGACY_CAVEAT)
    return batch


def _split(text: str | None) -> list[str]:
    """The tokens of a text. A data frame writes a list to CSV as `['a', 'b']`, which stands for that list."""
    text = (text or "").strip()
    if (bare := unwrapped(text)).startswith("[") and bare.endswith("]") and not re.search("['\"]", bare):
        text = bare
    if not (text.startswith("[") and text.endswith("]")):
        return text.split()
    if "'" in text or '"' in text:
        with contextlib.suppress(ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            if "," in text or not re.search(r"""['"]\s+['"]""", text):  # NumPy writes no commas.
                # Python would print a warning for a backslash that starts no escape.
                literal = re.sub(r"""(\\[\n\\'"abfnrtv0-7xNuU])|\\""", lambda found: found[1] or r"\\", text)
                return [str(token).encode(errors="replace").decode() for token in ast.literal_eval(literal)]
        return [double or single for double, single in re.findall(r'"([^"]*)"|' + r"'([^']*)'", text)]
    return text[1:-1].replace(",", " ").split()
