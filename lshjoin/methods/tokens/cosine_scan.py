"""Exact search for cosine by scanning bit matrices.

By Cauchy-Schwarz, a partner must hold tokens that carry `t^2` of the probe's mass (its squared
weights). A probe lists its rarest tokens, each once for every unit of mass that it carries, rounded
up; a partner with too few hits among those rows cannot pass even if it holds all the other tokens.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from lshjoin.data.batch import offsets_of
from lshjoin.data.pairs import Pairs
from lshjoin.data.token_sets import TokenSets
from lshjoin.measures.weighted import WeightedMeasure, shared_masses
from lshjoin.methods.base import PAIRS_PER_CALL, STEPS_PER_CALL, Search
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
class CosineScan(Scan[WeightedMeasure]):
    """The bit-matrix scan for measures that have a cosine bound.

    A probe lists its tokens until those left out carry at most `1 - margin` of the mass that a partner needs.
    """

    margin: float

    cost_model = "cosine scan"

    @classmethod
    def variants(cls) -> Sequence[Self]:
        return cls(0.25), cls(0.5), cls(0.8)

    def partners(self, dataset: TokenSets, measure: WeightedMeasure) -> Ranges:
        """A record's partners are the shorter records, which hold fewer of its tokens by chance."""
        return dataset.partners_before(dataset.sizes)

    def search_from(
        self, records: Array, ranges: Ranges, dataset: TokenSets, measure: WeightedMeasure, context: Context
    ) -> Search:
        probing = dataset.take(records)
        # Rounding up adds less than one row a token, and the units themselves come to one a token.
        capacity = (2 * probing.lengths + GROUP) & -GROUP
        offsets = offsets_of(capacity)
        probes = Probes(records, offsets, np.zeros(offsets[-1], np.uint16), *ranges)
        ends, allowed = np.empty((2, len(records)), np.int64)
        masses, needed = shared_masses(probing), measure.filter_threshold**2
        context.each(
            lambda span: _list_rows(probing, masses, needed, self.margin, *span, probes, ends, allowed),
            split_by_work(capacity),
            "indexing",
        )

        def scan(matrix: Matrix, stripe: Stripe, start: int, pairs: Pairs) -> tuple[int, int, int]:
            return _scan(matrix, probes, ends, allowed, start, stripe.probes_stop, stripe.stop, pairs)

        return search_stripes(dataset, probes, scan)


@kernel
def _list_rows(
    dataset: TokenSets,
    masses: Array,
    needed: float,
    margin: float,
    start: int,
    stop: int,
    probes: Probes,
    ends: Array,
    allowed: Array,
) -> None:
    """Write the rows of the probes `start` to `stop`, where they end, and how many of them may be missed."""
    for probe in range(start, stop):
        tokens = dataset.tokens[dataset.starts[probe] : dataset.ends[probe]]
        weights = dataset.units[dataset.starts[probe] : dataset.ends[probe]]
        left_out, listed = masses[probe], 0
        while listed < len(tokens) and left_out > (1 - margin) * needed:
            left_out -= np.float64(weights[listed]) ** 2
            listed += 1
        if listed == len(tokens):
            left_out = 0.0
        per_mass = listed / max(masses[probe] - left_out, 1e-300)
        hits = max(math.ceil((needed - left_out) * per_mass), 1)
        end = probes.offsets[probe]
        for entry in range(listed):
            for _ in range(min(math.ceil(np.float64(weights[entry]) ** 2 * per_mass), hits)):
                probes.rows[end] = row_of(dataset, tokens[entry])
                end += 1
        ends[probe], allowed[probe] = end, end - probes.offsets[probe] - hits


@kernel
def _scan(
    matrix: Matrix,
    probes: Probes,
    ends: Array,
    allowed: Array,
    start: int,
    stop: int,
    stripe_stop: int,
    pairs: Pairs,
) -> tuple[int, int, int]:
    """Write to `pairs` each probe from `start` on with the stripe's records that miss at most `allowed` of its rows.

    Each probe's rows must be padded with row 0 to a multiple of `GROUP`. It overwrites `matrix.planes`, and returns
    what `resume` expects.
    """
    count = steps = 0
    probe, last = np.uint64(start), np.uint64(stop - 1)
    while probe <= last and count < PAIRS_PER_CALL and steps < STEPS_PER_CALL:
        ahead = probes.offsets[min(probe + np.uint64(6), last)]
        prefetch(probes.rows, ahead)
        prefetch(probes.rows, ahead + 32)
        prefetch(probes.rows, ahead + 64)
        if allowed[probe] >= 0:
            entry = probes.offsets[probe]
            alive = partners_in_stripe(matrix, probes.first[probe], min(probes.stop[probe], stripe_stop))
            alive, reached = within_misses(matrix, probes.rows, entry, ends[probe], allowed[probe], alive)
            steps += reached - entry
            if any_bit(alive):
                count = write_pairs(matrix, probes.records[probe], alive, pairs, count)
        probe += np.uint64(1)
    return signed(probe), count, steps
