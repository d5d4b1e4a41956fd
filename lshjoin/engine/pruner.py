"""The sequential test, and any estimator of scores, that `prune` applies to each batch of candidates."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np

from lshjoin.data.pairs import Pairs, ScoredPairs, pair_keys, pairs_of, renumber
from lshjoin.engine.partition import combined
from lshjoin.engine.verify import once_each
from lshjoin.errors import InputError, OptionError
from lshjoin.execution.executor import Executor, PairStream
from lshjoin.measures.abilities import EstimatedMeasure, HashedMeasure
from lshjoin.options.choices import DEFAULT_DELTA
from lshjoin.options.spec import JobSpec
from lshjoin.planning.on_sketches import USUAL_POOLS
from lshjoin.pruning.apply import agreement_shares, apply_table
from lshjoin.pruning.choose import build_table
from lshjoin.pruning.decision_table import DecisionTable, SequentialTestSpec
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.messages import percent_down
from lshjoin.runtime.mixing import mix_array
from lshjoin.sketches.base import HASH_STEP, round_up_hashes
from lshjoin.sketches.packed import pack
from lshjoin.stores.pair_runs import PairParts
from lshjoin.stores.sketch_store import LoadedSketches, SketchStore

_PRIOR_SAMPLE = 10_000


@dataclass(frozen=True)
class Pruner:
    """A sequential test for the sketches of one job, with an estimator of scores if one was asked for."""

    measure: HashedMeasure
    table: DecisionTable
    used: int  # So many of the first hashes have helped to decide which pairs survive.
    estimator: DecisionTable | None
    facts: Report  # These go into the report and the header.

    @classmethod
    def for_sketches(
        cls,
        sketches: SketchStore,
        measure: HashedMeasure,
        used: int,
        candidates: PairParts,
        spec: JobSpec,
        context: Context,
    ) -> "Pruner":
        """The pruner for `sketches`, the first `used` hashes of which chose the `candidates`."""
        test, alpha = spec.test or "calibrated", spec.alpha
        at_hand = max(used, sketches.hashes // 2) if spec.estimate else sketches.hashes
        hashes = min(USUAL_POOLS[sketches.hash_bits], at_hand, sketches.hashes)
        test_spec = SequentialTestSpec(measure.collision_law(), hashes, sketches.hash_bits == 1)
        if test == "bayes" and not test_spec.single_bits:
            test_spec = test_spec._replace(prior=_fit_prior(itertools.chain(*candidates.parts), sketches))
        table = build_table(test, test_spec, alpha)
        loss, used = table.worst_loss(test_spec.probability), max(used, table.hashes)
        if loss > alpha * 1.001:
            context.warn(
                f"{test} loses {loss:.2%} of the pairs on the threshold, not {percent_down(alpha)}; "
                "--test calibrated keeps to --alpha"
            )
        estimator, facts = None, {"test": test, "alpha": alpha, "test_loss": loss}
        if spec.estimate:
            estimator, accuracy = _estimator(sketches, used, measure, spec, context)
            facts |= accuracy
        return cls(measure, table, used, estimator, facts)

    def apply(self, loaded: LoadedSketches, pairs: Pairs) -> tuple[int, int, ScoredPairs]:
        """Test the pairs. Return their number, the hashes compared, and the survivors with any estimates."""
        sketches, sizes, numbers = loaded
        outcome = apply_table(self.table, sketches, pairs)
        kept = np.flatnonzero(outcome.kept)
        kept = kept[(sizes[pairs.left[kept]] > 0) & (sizes[pairs.right[kept]] > 0)]
        survivors = Pairs(pairs.left[kept], pairs.right[kept])
        compared = int(outcome.compared.sum())
        estimates = np.zeros(len(kept))
        if self.estimator is not None:
            _, hashes, matches = apply_table(self.estimator, sketches, survivors, self.used)
            compared += int(hashes.sum())
            estimates = cast(EstimatedMeasure, self.measure).similarity_at(matches / hashes)
        left, right = survivors if numbers is None else map(numbers.take, survivors)
        return len(pairs.left), compared, ScoredPairs(left, right, estimates)


def prune(sketches: SketchStore, candidates: PairParts, pruner: Pruner, executor: Executor) -> PairStream:
    """The candidates that survive, with any estimates as their scores."""
    parts = [(sketches, part, pruner) for part in candidates.parts]
    return once_each(combined(executor.map("pruning", _prune_part, parts)), candidates, executor.context)


def _prune_part(
    context: Context, sketches: SketchStore, batches: Iterable[Pairs], pruner: Pruner
) -> PairStream:
    report = {"candidates": 0, "compared_hashes": 0}

    def survivors() -> Iterator[ScoredPairs]:
        tasks = itertools.chain.from_iterable(map(sketches.holding, batches))
        results = context.map(lambda task: pruner.apply(*task), tasks)
        for candidates, compared, passed in context.timed("join", results):
            report["candidates"] += candidates
            report["compared_hashes"] += compared
            yield passed

    return PairStream(survivors(), report.copy)


def _fit_prior(batches: Iterable[Pairs], sketches: SketchStore) -> tuple[float, float]:
    """Fit the Bayesian test's prior to the candidates with the lowest hashes: an even sample in any file order."""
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
    sketches: SketchStore, used: int, measure: HashedMeasure, spec: JobSpec, context: Context
) -> tuple[DecisionTable, dict[str, float]]:
    """An estimator on the hashes that selected no pair. Unless it was given, delta grows until they suffice."""
    from lshjoin.pruning.estimate import build_estimator

    if not isinstance(measure, EstimatedMeasure):
        raise OptionError(
            f"sketches cannot estimate {measure.name}; leave out --estimate, and verify with `join --pairs`"
        )
    delta, gamma, spare = spec.delta, spec.gamma, max(sketches.hashes - used, 0)
    build = functools.partial(
        build_estimator, spec.test == "bayes", measure.similarity_at, sketches.hash_bits == 1, gamma=gamma
    )
    estimator = build(delta)
    advice = f"sketch with --hashes {round_up_hashes(used + estimator.table.hashes)}"
    if estimator.table.hashes > spare and ("delta" in spec.given or spare < HASH_STEP):
        raise InputError(
            f"{sketches.name}: has {spare} hashes that selected no pair, but estimates within "
            f"{delta:g} take {estimator.table.hashes}; {advice}"
        )
    while estimator.table.hashes > spare:
        delta = math.ceil(200 * delta * math.sqrt(estimator.table.hashes / spare)) / 200
        estimator = build(delta)
    if delta != spec.delta:
        context.warn(f"{sketches.name} allows estimates within {delta:g} only; for {DEFAULT_DELTA}, {advice}")
    return estimator.table, {"delta": delta, "gamma": gamma, "coverage": estimator.coverage}
