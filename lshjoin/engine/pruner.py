"""A test and any estimator, set up for one sketch: what `prune` applies to each batch of candidates."""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lshjoin.data.pairs import Pairs, ScoredPairs, pair_keys, pairs_of, renumber
from lshjoin.errors import InputError
from lshjoin.measures.base import Measure
from lshjoin.options.choices import DEFAULT_ALPHA, DEFAULT_DELTA, DEFAULT_GAMMA
from lshjoin.options.spec import Settings
from lshjoin.planning.stored import USUAL_POOLS
from lshjoin.pruning.apply import agreement_shares, apply_table
from lshjoin.pruning.choose import build_table
from lshjoin.pruning.table import DecisionTable, SequentialTestSpec
from lshjoin.runtime.context import Context
from lshjoin.runtime.hashing import mix_array
from lshjoin.runtime.jit import Array
from lshjoin.runtime.messages import percent_down
from lshjoin.sketches.base import HASH_STEP, round_up_hashes
from lshjoin.sketches.packed import PackedSketches, pack

_PRIOR_SAMPLE = 10_000


@dataclass(frozen=True)
class Pruner:
    measure: Measure
    table: DecisionTable
    used: int  # the hashes that have had a say in which pairs survive
    estimator: DecisionTable | None
    facts: dict[str, Any]  # for the report and the header

    @classmethod
    def for_sketches(
        cls,
        sketches: Any,
        measure: Measure,
        used: int,
        candidates: Callable[[], Iterable[Pairs]],
        settings: Settings,
        context: Context,
    ) -> "Pruner":
        """`sketches` are `Sketches` or `SketchShards`, the first `used` hashes of which chose the `candidates`."""
        test, alpha = settings.get("test", "calibrated"), settings.get("alpha", DEFAULT_ALPHA)
        at_hand = max(used, sketches.hashes // 2) if settings.get("estimate") else sketches.hashes
        test_spec = SequentialTestSpec(
            measure.collision_law(),
            min(USUAL_POOLS[sketches.hash_bits], at_hand, sketches.hashes),
            sketches.hash_bits == 1,
        )
        if test == "bayes" and not test_spec.single_bits:
            test_spec = test_spec._replace(prior=_fit_prior(candidates(), sketches))
        table = build_table(test, test_spec, alpha)
        loss, used = table.worst_loss(test_spec.probability), max(used, table.hashes)
        if loss > alpha * 1.001:
            context.warn(
                f"{test} loses {loss:.2%} of the pairs on the threshold, not {percent_down(alpha)}; "
                "--test calibrated keeps to --alpha"
            )
        estimator, accuracy = (
            _estimator(sketches, used, measure, settings, context) if settings.get("estimate") else (None, {})
        )
        return cls(
            measure, table, used, estimator, {"test": test, "alpha": alpha, "test_loss": loss, **accuracy}
        )

    def apply(self, sketches: PackedSketches, sizes: Array, pairs: Pairs) -> tuple[int, int, ScoredPairs]:
        """The number of pairs, the hashes compared, and the survivors with any estimates."""
        outcome = apply_table(self.table, sketches, pairs)
        kept = np.flatnonzero(outcome.kept)
        kept = kept[(sizes[pairs.left[kept]] > 0) & (sizes[pairs.right[kept]] > 0)]
        survivors, compared, estimates = (
            Pairs(pairs.left[kept], pairs.right[kept]),
            int(outcome.compared.sum()),
            np.zeros(len(kept)),
        )
        if self.estimator is not None:
            _, hashes, matches = apply_table(self.estimator, sketches, survivors, self.used)
            compared, estimates = compared + int(hashes.sum()), self.measure.similarity_at(matches / hashes)
        return len(pairs.left), compared, ScoredPairs(*survivors, estimates)


def _fit_prior(batches: Iterable[Pairs], sketches: Any) -> tuple[float, float]:
    """From an even sample, whatever the file's order: the candidates with the lowest hashes of their numbers."""
    from lshjoin.pruning.bayes import fit_prior

    sample, bound = np.empty(0, np.uint64), np.uint64(2**64 - 1)
    for pairs in batches:
        keys = pair_keys(pairs)
        sample = np.concatenate((sample, keys[mix_array(keys) <= bound]))
        if len(sample) > _PRIOR_SAMPLE:
            sample = sample[np.argsort(mix_array(sample))[:_PRIOR_SAMPLE]]
            bound = mix_array(sample[-1:])[0]
    records, places = renumber(pairs_of(np.sort(sample)))
    return fit_prior(agreement_shares(pack(sketches.fetch(records)[1], 16), places), sketches.hashes)


def _estimator(
    sketches: Any, used: int, measure: Measure, settings: Settings, context: Context
) -> tuple[DecisionTable, dict[str, float]]:
    """An estimator on the hashes that selected no pair. Unless it was given, delta grows until they suffice."""
    from lshjoin.pruning.estimate import build_estimator

    delta, gamma, spare = (
        settings.get("delta", DEFAULT_DELTA),
        settings.get("gamma", DEFAULT_GAMMA),
        max(sketches.hashes - used, 0),
    )
    build = functools.partial(
        build_estimator,
        settings.get("test") == "bayes",
        measure.similarity_at,
        sketches.hash_bits == 1,
        gamma=gamma,
    )
    estimator = build(delta)
    advice = f"sketch with --hashes {round_up_hashes(used + estimator.table.hashes)}"
    if estimator.table.hashes > spare and (settings.get("delta") or spare < HASH_STEP):
        raise InputError(
            f"{sketches.name}: has {spare} hashes that selected no pair, but estimates within "
            f"{delta:g} take {estimator.table.hashes}; {advice}"
        )
    while estimator.table.hashes > spare:
        delta = math.ceil(200 * delta * math.sqrt(estimator.table.hashes / spare)) / 200
        estimator = build(delta)
    if delta != settings.get("delta", DEFAULT_DELTA):
        context.warn(f"{sketches.name} allows estimates within {delta:g} only; for {DEFAULT_DELTA}, {advice}")
    return estimator.table, {"delta": delta, "gamma": gamma, "coverage": estimator.coverage}
