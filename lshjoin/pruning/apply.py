"""The one kernel that applies a sequential test's table of verdicts to pairs."""

from typing import NamedTuple

import numpy as np

from lshjoin.data.pairs import Pairs
from lshjoin.pruning.decision_table import BATCH, DROP, GO_ON, DecisionTable
from lshjoin.runtime.jit import Array, helper, kernel
from lshjoin.runtime.simd import equal_mask, load, popcount, prefetch
from lshjoin.sketches.packed import PackedSketches


class Outcome(NamedTuple):
    """For each pair, whether the test kept it, and how many hashes it had compared and matched when it stopped."""

    kept: Array  # bool
    compared: Array  # int32 hashes
    matches: Array  # int32


def apply_table(table: DecisionTable, sketches: PackedSketches, pairs: Pairs, first_hash: int = 0) -> Outcome:
    """Run the test on each pair, from hash `first_hash` on. The sketches must have 1 or 16 bits for each hash."""
    assert first_hash + table.hashes <= sketches.hashes and sketches.hash_bits in (1, 16)
    outcome = Outcome(np.empty(len(pairs.left), np.bool_), *np.empty((2, len(pairs.left)), np.int32))
    values, bits = sketches.words.view(np.uint16), sketches.words.view(np.uint32)
    _apply(table.verdicts, values, bits, sketches.hash_bits, first_hash, pairs, outcome)
    return outcome


def agreement_shares(sketches: PackedSketches, pairs: Pairs) -> Array:
    """The share of all hashes in which each pair agrees."""
    table = DecisionTable(np.zeros((1, sketches.hashes // BATCH, sketches.hashes + 1), np.uint8))
    return np.asarray(apply_table(table, sketches, pairs).matches / sketches.hashes)


@helper
def _matches(values: Array, bits: Array, hash_bits: int, record: int, partner: int, first: int) -> int:
    """The number of the `BATCH` hashes from `first` on in which the two records agree."""
    if hash_bits == 1:
        return BATCH - popcount(np.uint32(bits[record, first // BATCH] ^ bits[partner, first // BATCH]))
    width = values.shape[1]
    one, other = load(values, record * width + first, BATCH), load(values, partner * width + first, BATCH)
    return popcount(equal_mask(one, other))


@kernel
def _apply(
    verdicts: Array,
    values: Array,
    bits: Array,
    hash_bits: int,
    first_hash: int,
    pairs: Pairs,
    outcome: Outcome,
) -> None:
    """Write `outcome`. `values` and `bits` are the same sketches, in words of 16 and of 32 bits."""
    for pair in range(len(pairs.left)):
        ahead = min(pair + 10, len(pairs.left) - 1)
        prefetch(values, pairs.left[ahead] * values.shape[1] + first_hash * hash_bits // 16)
        prefetch(values, pairs.right[ahead] * values.shape[1] + first_hash * hash_bits // 16)
        row = look = matches = 0
        verdict = GO_ON
        while verdict == GO_ON and look < verdicts.shape[1]:
            first = first_hash + look * BATCH
            matches += _matches(values, bits, hash_bits, pairs.left[pair], pairs.right[pair], first)
            if look == 0 and len(verdicts) > 1:
                row = matches
            verdict = verdicts[row, look, matches]
            look += 1
        outcome.kept[pair] = verdict != DROP
        outcome.compared[pair] = look * BATCH
        outcome.matches[pair] = matches
