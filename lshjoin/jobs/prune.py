"""The `prune` stage: candidates put to a sequential test, and perhaps scored, from sketches alone."""

import functools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lshjoin.errors import InputError
from lshjoin.jobs.candidates import USUAL_POOLS
from lshjoin.measures.base import Measure
from lshjoin.measures.table import MEASURES
from lshjoin.options import DEFAULT_ALPHA, DEFAULT_DELTA, DEFAULT_GAMMA
from lshjoin.pairs import Pairs, ScoredPairs, pair_keys, pairs_of
from lshjoin.pruning.apply import agreement_shares, apply_table
from lshjoin.pruning.choose import build_table
from lshjoin.pruning.table import Question
from lshjoin.results.columns import PairColumns
from lshjoin.runtime.hashing import mix_array
from lshjoin.runtime.messages import percent_down
from lshjoin.runtime.run import Run
from lshjoin.settings import Settings
from lshjoin.sketches.base import round_up_hashes
from lshjoin.sketches.packed import PackedSketches, pack
from lshjoin.stored.header import Header
from lshjoin.stored.pair_file import PairFile, write_stage
from lshjoin.stored.sketch_file import Sketches

if TYPE_CHECKING:
    from lshjoin.pruning.estimate import Estimator

_PRIOR_SAMPLE = 10_000


def write_survivors(
    candidates: PairFile, sketches: Sketches, settings: Settings, path: Path | None, run: Run
) -> dict[str, Any]:
    """Returns the report."""
    earlier = candidates.header
    if earlier:
        earlier.check_options(candidates.name, sketches.header, sketches.name, ("measure", "weights", "seed"))
        earlier.check_input(candidates.name, sketches.header.fingerprint, sketches.name)
        settings = settings.inherit(earlier.options, candidates.name)
    settings = settings.inherit(sketches.header.options, sketches.name)
    measure, packed = (
        MEASURES[settings.get("measure")](settings.similarity().threshold),
        pack(sketches.values, 16),
    )
    test, alpha = settings.get("test", "calibrated"), settings.get("alpha", DEFAULT_ALPHA)
    used = int(earlier.details.get("hashes", 0)) if earlier else 0

    def batches() -> Iterator[Pairs]:
        for pairs, _ in run.timed(
            "read", candidates.numbered(sketches.labels, len(sketches.sizes), sketches.right_start)
        ):
            yield pairs

    with run.phase("plan"):
        at_hand = max(used, sketches.hashes // 2) if settings.get("estimate") else sketches.hashes
        question = Question(
            measure.collision_law(), min(USUAL_POOLS[packed.hash_bits], at_hand), packed.hash_bits == 1
        )
        if test == "bayes" and not question.single_bits:
            question = question._replace(prior=_fit_prior(batches(), packed))
        table = build_table(test, question, alpha)
        loss, used = table.worst_loss(question.probability), max(used, table.hashes)
        estimator, accuracy = (
            _estimator(sketches, used, measure, settings, run) if settings.get("estimate") else (None, {})
        )
    if loss > alpha * 1.001:
        run.warn(
            f"{test} loses {loss:.2%} of the pairs on the threshold, not {percent_down(alpha)}; "
            "--test calibrated keeps to --alpha"
        )

    def prune(pairs: Pairs) -> tuple[int, int, Pairs | ScoredPairs]:
        outcome = apply_table(table, packed, pairs)
        kept = np.flatnonzero(outcome.kept)
        kept = kept[(sketches.sizes[pairs.left[kept]] > 0) & (sketches.sizes[pairs.right[kept]] > 0)]
        survivors = Pairs(pairs.left[kept], pairs.right[kept])
        if estimator is None:
            return len(pairs.left), int(outcome.compared.sum()), survivors
        _, compared, matches = apply_table(estimator.table, packed, survivors, used)
        return (
            len(pairs.left),
            int(outcome.compared.sum() + compared.sum()),
            ScoredPairs(*survivors, measure.similarity_at(matches / compared)),
        )

    totals = np.zeros(2, np.int64)

    def survivors() -> Iterator[Pairs | ScoredPairs]:
        for *counts, pairs in run.timed("join", run.map(prune, batches())):
            totals[:] += counts
            yield pairs

    recall = (
        max(earlier.guaranteed_recall - loss, 0.0)
        if earlier and earlier.guaranteed_recall is not None
        else None
    )
    options = settings.to_store(
        measure=measure.name,
        seed=settings.get("seed"),
        method=earlier and earlier.options.get("method"),
        test=test,
        alpha=alpha,
    )
    header = Header(
        "survivors",
        options,
        sketches.header.fingerprint,
        recall,
        {"hashes": used, "test_loss": loss, **accuracy},
    )
    count = write_stage(
        survivors(),
        PairColumns(*sketches.labels, sketches.right_start, estimator and "estimate"),
        path,
        header,
        run,
    )
    return {
        "records": len(sketches.sizes),
        "measure": measure.name,
        "threshold": float(measure.threshold),
        "test": test,
        "alpha": alpha,
        "test_loss": loss,
        "guaranteed_recall": recall,
        "candidates": int(totals[0]),
        "pairs": count,
        "hashes_per_pair": float(totals[1] / max(totals[0], 1)),
        **accuracy,
    }


def _fit_prior(batches: Iterator[Pairs], sketches: PackedSketches) -> tuple[float, float]:
    """From an even sample, whatever the file's order: the candidates with the lowest hashes of their numbers."""
    from lshjoin.pruning.bayes import fit_prior

    sample, bound = np.empty(0, np.uint64), np.uint64(2**64 - 1)
    for pairs in batches:
        keys = pair_keys(pairs)
        sample = np.concatenate((sample, keys[mix_array(keys) <= bound]))
        if len(sample) > _PRIOR_SAMPLE:
            sample = sample[np.argsort(mix_array(sample))[:_PRIOR_SAMPLE]]
            bound = mix_array(sample[-1:])[0]
    return fit_prior(agreement_shares(sketches, pairs_of(sample)), sketches.hashes)


def _estimator(
    sketches: Sketches, used: int, measure: Measure, settings: Settings, run: Run
) -> tuple["Estimator", dict[str, float]]:
    """An estimator on the hashes that selected no pair. Unless it was given, delta grows until they suffice."""
    from lshjoin.pruning.estimate import build_estimator

    assert measure.family is not None
    delta, gamma, spare = (
        settings.get("delta", DEFAULT_DELTA),
        settings.get("gamma", DEFAULT_GAMMA),
        sketches.hashes - used,
    )
    build = functools.partial(
        build_estimator,
        settings.get("test") == "bayes",
        measure.similarity_at,
        measure.family.hash_bits == 1,
        gamma=gamma,
    )
    estimator = build(delta)
    advice = f"sketch with --hashes {round_up_hashes(used + estimator.table.hashes)}"
    if estimator.table.hashes > spare and (settings.get("delta") or spare < 64):
        raise InputError(
            f"{sketches.name}: has {spare} hashes that selected no pair, but estimates within "
            f"{delta:g} take {estimator.table.hashes}; {advice}"
        )
    while estimator.table.hashes > spare:
        delta = math.ceil(200 * delta * math.sqrt(estimator.table.hashes / spare)) / 200
        estimator = build(delta)
    if delta != settings.get("delta", DEFAULT_DELTA):
        run.warn(f"{sketches.name} allows estimates within {delta:g} only; for {DEFAULT_DELTA}, {advice}")
    return estimator, {"delta": delta, "gamma": gamma, "coverage": estimator.coverage}
