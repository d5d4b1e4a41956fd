"""Exact search for sets by scanning bit matrices: quadratic, but at a fraction of a cycle per pair."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from lshjoin.data.batch import offsets_of
from lshjoin.data.pairs import Pairs
from lshjoin.data.token_sets import TokenSets
from lshjoin.measures.base import Measure
from lshjoin.measures.overlap import OverlapRule, SetMeasure, scaled_requirement
from lshjoin.methods.base import PAIRS_PER_CALL, STEPS_PER_CALL, Search
from lshjoin.methods.exact import has_few_tokens
from lshjoin.methods.tokens.bit_matrix import (
    GROUP,
    Matrix,
    Probes,
    Stripe,
    partners_in_stripe,
    row_of,
    search_stripes,
    within_misses,
    write_pairs,
)
from lshjoin.methods.tokens.scan import Ranges, Scan
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, kernel, signed
from lshjoin.runtime.simd import any_bit, prefetch
from lshjoin.runtime.threads import split_by_work


@dataclass(frozen=True)
class SetScan(Scan[SetMeasure]):
    """The bit-matrix scan for set measures.

    The smaller record of a pair probes, rarest token first, since it can afford the fewest misses.
    """

    cost_model = "set scan"

    @classmethod
    def variants(cls) -> Sequence[Self]:
        return (cls(),)

    @classmethod
    def for_small_job(cls, dataset: TokenSets, measure: Measure) -> Self | None:
        return cls() if has_few_tokens(dataset) else None

    def partners(self, dataset: TokenSets, measure: SetMeasure) -> Ranges:
        return dataset.partners_after(dataset.sizes, measure.largest_partners(dataset))

    def search_from(
        self, records: Array, ranges: Ranges, dataset: TokenSets, measure: SetMeasure, context: Context
    ) -> Search:
        probing = dataset.take(records)
        lengths, sizes = probing.lengths, probing.sizes
        offsets = offsets_of((lengths + (GROUP - 1)) & -GROUP)
        probes = Probes(records, offsets, np.zeros(offsets[-1], np.uint16), *ranges)
        context.each(lambda span: _list_rows(probing, *span, probes), split_by_work(lengths), "indexing")
        rules = [measure.rule(dataset, left_is_larger=side == 1) for side in (0, 1)]

        def scan(matrix: Matrix, stripe: Stripe, start: int, pairs: Pairs) -> tuple[int, int, int]:
            bounds = rules[stripe.side], int(dataset.sizes[stripe.first]), sizes, lengths
            return _scan(matrix, probes, *bounds, start, stripe.probes_stop, stripe.stop, pairs)

        return search_stripes(dataset, probes, scan)


@kernel
def _list_rows(dataset: TokenSets, start: int, stop: int, probes: Probes) -> None:
    for probe in range(start, stop):
        tokens = dataset.tokens[dataset.starts[probe] : dataset.ends[probe]]
        rows = probes.rows[probes.offsets[probe] : probes.offsets[probe + 1]]
        for entry in range(len(tokens)):
            rows[entry] = row_of(dataset, tokens[entry])


@kernel
def _scan(
    matrix: Matrix,
    probes: Probes,
    rule: OverlapRule,
    least_size: int,
    sizes: Array,
    lengths: Array,
    start: int,
    stop: int,
    stripe_stop: int,
    pairs: Pairs,
) -> tuple[int, int, int]:
    """Write to `pairs` each probe from `start` on with the stripe's records that may overlap it enough.

    No record of the stripe may be smaller than `least_size`. It overwrites `matrix.planes`, and returns what
    `resume` expects.
    """
    count = steps = size = required = 0
    probe, last = np.uint64(start), np.uint64(stop - 1)
    while probe <= last and count < PAIRS_PER_CALL and steps < STEPS_PER_CALL:
        ahead = probes.offsets[min(probe + np.uint64(6), last)]
        prefetch(probes.rows, ahead)
        prefetch(probes.rows, ahead + 32)
        if sizes[probe] != size:  # probes come in order of size, so this division is rare
            size = sizes[probe]
            required = max(-(-scaled_requirement(rule, size, max(size, least_size)) // rule.scale), 1)
        if lengths[probe] >= required:
            entry, end = probes.offsets[probe], probes.offsets[probe + np.uint64(1)]
            alive = partners_in_stripe(matrix, probes.first[probe], min(probes.stop[probe], stripe_stop))
            alive, reached = within_misses(matrix, probes.rows, entry, end, lengths[probe] - required, alive)
            steps += reached - entry
            if any_bit(alive):
                count = write_pairs(matrix, probes.records[probe], alive, pairs, count)
        probe += np.uint64(1)
    return signed(probe), count, steps
