"""Chosen Path (Christiani and Pagh), for Braun-Blanquet similarity."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lshjoin.candidates.base import Search
from lshjoin.candidates.buckets import Buckets
from lshjoin.candidates.hashing import ScreenedMethod
from lshjoin.candidates.screen import make_screen
from lshjoin.candidates.trees import Tree, search_trees
from lshjoin.measures.base import Measure
from lshjoin.records.layout import Layout, prefetch_record
from lshjoin.runtime.hashing import mix
from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.run import Run
from lshjoin.sketches.packed import sketch_layout


def path_miss(depth: int, repetitions: int) -> float:
    """The chance that a similar pair shares no path of `depth` tokens in any tree.

    A shared path has Binomial(overlap, 1 / (t * larger size)) shared children. The mean is at least 1, and
    long records, where that tends to Poisson(1), are the worst case.
    """
    survival = 1.0
    for _ in range(depth):
        survival = -math.expm1(-survival)
    return (1 - survival) ** repetitions


@dataclass(frozen=True)
class ChosenPath(ScreenedMethod):
    """A record's path grows by each of its tokens with probability `1 / (t * size)`, by a hash of both."""

    depth: int
    repetitions: int

    name = "chosen-path"
    strategy = "random token paths"

    def miss(self, measure: Measure) -> float:
        return path_miss(self.depth, self.repetitions)

    def parameters(self) -> dict[str, Any]:
        return {"depth": self.depth, "repetitions": self.repetitions, **super().parameters()}

    def search(self, layout: Layout, measure: Measure, run: Run) -> Search:
        bits = sketch_layout(layout, measure.hash_family(self.hashes, self.seed), 8, run).bits

        def split(nodes: Buckets, settled: Array, salt: np.uint64, entries: Array) -> int:
            return _extend(layout, nodes, float(measure.threshold), salt, entries)

        tree = Tree(self.depth, lambda nodes, salt: np.zeros(len(nodes.members), np.bool_), split)
        screen = make_screen(bits, self.limits(measure))
        return search_trees(tree, self.repetitions, self.seed, screen, layout.right_start, run)


@kernel
def _extend(layout: Layout, nodes: Buckets, threshold: float, salt: np.uint64, entries: Array) -> int:
    """A node is the records that share a path. Lone tokens are skipped: no partner could follow them."""
    count = 0
    for member in range(len(nodes.members)):
        prefetch_record(layout, nodes.members, member)
        record = nodes.members[member]
        path = mix(salt + np.uint64(nodes.ends[member]))
        chance = np.uint64(2.0**32 / max(threshold * layout.sizes[record], 1.0) + 1)
        for token in layout.tokens[layout.starts[record] : layout.ends[record]]:
            draw = mix(path + np.uint64(token))
            if draw >> np.uint64(32) < chance:
                if count < len(entries):
                    entries[count] = draw << np.uint64(32) | np.uint64(record)
                count += 1
    return count
