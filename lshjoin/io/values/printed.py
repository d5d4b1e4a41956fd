"""Lists of numbers as Python, NumPy and PyTorch print them, brought to the plain form `[0.5, -1]`."""

import re

import pyarrow as pa

NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|(?i:nan|inf|infinity))"
# Each pattern is replaced by its one group, in this order. Both Python and Arrow must be able to run them.
_WRAPPINGS = (
    rf"(?:np|numpy)\.(?:float|u?int)\d+\(({NUMBER})\)",
    r"(?:np\.|numpy\.|torch\.|tf\.)?(?:[aA]rray|[tT]ensor)\(\s*(\[[^=()]*\])(?:,\s*\w+=(?:[^()]|\([^()]*\))*)?\)",
    r"^\s*(?:\[\s*)+(\[[^\[\]]*\])(?:\s*\])+\s*$",  # A model gives one text's vector as a batch of one row.
)
_MAY_BE_WRAPPED = r"\w\(|^\s*\[\s*\["


def unwrapped(text: str) -> str:
    """The text without the type names of `[np.float32(1)]` and `array([1])`, or the outer brackets of `[[1]]`."""
    for pattern in _WRAPPINGS if re.search(_MAY_BE_WRAPPED, text) else ():
        text = re.sub(pattern, r"\1", text, flags=re.ASCII)
    return text


def unwrapped_column(texts: pa.Array) -> pa.Array:
    """What `unwrapped` gives, for each text of a column."""
    import pyarrow.compute as pc  # This import takes longer than a small job does.

    texts = texts.cast(pa.large_string())
    for pattern in _WRAPPINGS if pc.match_substring_regex(texts, _MAY_BE_WRAPPED).true_count else ():
        texts = pc.replace_substring_regex(texts, pattern, r"\1")
    return texts
