"""The `sets` format: a line of tokens, split at white space and taken as typed."""

import re

import numpy as np

from lshjoin.records.batch import Batch, count_tokens
from lshjoin.records.keys import MAX_DIGITS, number_key, scan_digits, text_key
from lshjoin.records.lines import Chunk
from lshjoin.records.options import ReadOptions
from lshjoin.records.text import tokenise
from lshjoin.runtime.jit import Array, helper, kernel

_SPMF_DECLARATION = re.compile(rb"^@(?:CONVERTED_FROM_\w+|ITEM=\d+=.*)\n", re.MULTILINE)


def parse_sets(chunk: Chunk, options: ReadOptions) -> Batch:
    """A record for each line, blank ones included, but none for SPMF's `@` declarations."""
    if options.tokens:
        return tokenise(chunk.text.decode().split("\n")[:-1], options.tokens)
    if b"@" in chunk.text:
        text, dropped = _SPMF_DECLARATION.subn(b"", chunk.text)
        chunk = chunk._replace(text=text, lines=chunk.lines - dropped)
    offsets = np.zeros(chunk.lines + 1, np.int64)
    keys = np.empty(len(chunk.text) // 2, np.uint64)
    _split_tokens(np.frombuffer(chunk.text, np.uint8), offsets, keys)
    return count_tokens(offsets, keys[: offsets[-1]])


@helper
def is_space(byte: int) -> bool:
    """ASCII white space, the line feed included."""
    return byte == 32 or 9 <= byte <= 13


@kernel
def _split_tokens(text: Array, offsets: Array, keys: Array) -> None:
    at = count = 0
    for line in range(1, len(offsets)):
        while text[at] != 10:
            if is_space(text[at]):
                at += 1
                continue
            start = at
            number, at = scan_digits(text, at)
            if is_space(text[at]) and at - start <= MAX_DIGITS and (text[start] != 48 or at - start == 1):
                keys[count] = number_key(number)
            else:
                while not is_space(text[at]):
                    at += 1
                keys[count] = text_key(text, start, at)
            count += 1
        at += 1
        offsets[line] = count
