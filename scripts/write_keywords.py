"""Write lshjoin/keywords.py, which gives type checkers the Python keywords of the options table."""

from pathlib import Path

from lshjoin.options.table import OPTIONS, keywords_of

TARGET = Path(__file__).parents[1] / "lshjoin" / "keywords.py"
# These are named in the functions' own signatures.
_ARGUMENTS = {
    "threshold",
    "right",
    "top_k",
    "one_to_one",
    "sort",
    "linkage",
    "keep",
    "dropped",
    "truth",
    "sample",
}
_CLASSES = [
    (
        "Options(TypedDict",
        "evaluate",
        "The keywords of `evaluate`. An `Index` takes all but those of a right side.",
    ),
    ("ReviewOptions(Options", "review", "The further keywords of `review`."),
    ("IndexOptions(ReviewOptions", "index", "The further keywords of an `Index`'s methods."),
    ("SearchOptions(IndexOptions", "join", "The further keywords of `join`, `join_batches` and `dedup`."),
]
_HEAD = '''"""The Python keywords, for type checkers. scripts/write_keywords.py writes this from the options table."""

import os
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import TypedDict
'''


def source() -> str:
    """The content that the file should have."""
    text, known = _HEAD, set(_ARGUMENTS)
    for start, command, about in _CLASSES:
        text += f'\n\nclass {start}, total=False):\n    """{about}"""\n\n'
        for keyword, name in keywords_of(command).items():
            if keyword not in known:
                known.add(keyword)
                text += f"    {keyword}: {OPTIONS[name].value.annotation} | None\n"
    return text


if __name__ == "__main__":
    TARGET.write_text(source())
