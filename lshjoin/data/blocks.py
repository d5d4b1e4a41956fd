"""`--block-by`: records of different blocks are given no token in common.

Every method then works within the blocks, at their cost alone, without knowing of them.
"""

import dataclasses

import numpy as np

from lshjoin.data.batch import NumberedTokens
from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.mixing import mix_array


def separate_blocks(records: NumberedTokens) -> NumberedTokens:
    """Give each combination of a token and a block a token of its own, whose key is a hash of both."""
    assert records.blocks is not None
    order = np.argsort(records.blocks, kind="stable")
    tokens, keys = np.empty_like(records.tokens), np.empty(len(records.tokens), np.uint64)
    latest = np.full(len(records.keys), -1)
    count = _renumber(
        records.offsets, records.tokens, records.keys, mix_array(records.blocks), order, latest, tokens, keys
    )
    return dataclasses.replace(records, tokens=tokens, keys=mix_array(keys[:count]), blocks=None)


@kernel
def _renumber(
    offsets: Array,
    tokens: Array,
    keys: Array,
    blocks: Array,
    order: Array,
    latest: Array,
    new_tokens: Array,
    new_keys: Array,
) -> int:
    """Number the tokens block by block. A `latest` number from before the block's first is another block's."""
    count = block_first = 0
    for place in range(len(order)):
        record = order[place]
        if place and blocks[record] != blocks[order[place - 1]]:
            block_first = count
        for entry in range(offsets[record], offsets[record + 1]):
            token = tokens[entry]
            if latest[token] < block_first:
                latest[token], new_keys[count] = count, keys[token] + blocks[record]
                count += 1
            new_tokens[entry] = latest[token]
    return count
