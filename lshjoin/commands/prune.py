"""The `prune` stage: candidates put to a sequential test, and perhaps scored, from sketches alone."""

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lshjoin.data.pairs import Pairs, ScoredPairs
from lshjoin.engine.pruner import Pruner
from lshjoin.execution.budget import within_budget
from lshjoin.io.files import rereadable
from lshjoin.io.output.columns import PairColumns
from lshjoin.io.read import Source
from lshjoin.options.spec import Settings
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.sketches.packed import pack
from lshjoin.stored.header import Header
from lshjoin.stored.pair_file import PairFile, write_stage
from lshjoin.stored.sketch_file import combined_header, read_sketches

if TYPE_CHECKING:
    from lshjoin.execution.durable import Runner

_Pruned = tuple[
    Any, Pruner, Iterator[ScoredPairs], Array
]  # the totals are final once the survivors are drawn


def write_survivors(
    source: Source, sketch_files: Sequence[Source], settings: Settings, path: Path | None, context: Context
) -> dict[str, Any]:
    """Returns the report."""
    with rereadable([source]) as sources, rereadable(sketch_files) as sketch_files:
        candidates, (sketched, _), name = (
            PairFile(sources[0], context),
            combined_header(sketch_files),
            str(sketch_files[0]),
        )
        if earlier := candidates.header:
            earlier.check_options(candidates.name, sketched, name, ("measure", "weights", "seed"))
            earlier.check_input(candidates.name, sketched.fingerprint, name)
        settings = candidates.hand_down(settings).inherit(sketched.options, name)
        measure = sketched.measure(settings.similarity().threshold)
        used = earlier.details.get("hashes", 0) if earlier else 0
        hash_version = min(sketched.hash_version, earlier.hash_version if earlier else sketched.hash_version)
        sketched.warn_of_old_hashes(name, context)

        def in_memory(sources: Sequence[Source], sketch_files: Sequence[Source]) -> _Pruned:
            sketches, totals = read_sketches(sketch_files, context), np.zeros(2, np.int64)

            def batches() -> Iterator[Pairs]:
                return (
                    pairs
                    for pairs, _ in context.timed(
                        "read", candidates.numbered(sketches.labels, sketches.records, sketches.right_start)
                    )
                )

            def survivors() -> Iterator[ScoredPairs]:
                for *counts, pairs in context.timed(
                    "join",
                    context.map(
                        functools.partial(pruner.apply, pack(sketches.values, 16), sketches.sizes), batches()
                    ),
                ):
                    totals[:] += counts
                    yield pairs

            with context.phase("plan"):
                pruner = Pruner.for_sketches(sketches, measure, used, batches, settings, context)
            return sketches, pruner, survivors(), totals

        def as_tasks(runner: "Runner", sources: Sequence[Source], sketch_files: Sequence[Source]) -> _Pruned:
            from lshjoin.engine.stages import candidates_in, prune_runs
            from lshjoin.stores.sharded import number_pairs
            from lshjoin.stores.sketches import spill_sketches

            sketches = spill_sketches(sketch_files, runner)
            runs = number_pairs(sources[0], sketches.collection, runner)
            pruner = Pruner.for_sketches(
                sketches, measure, used, lambda: candidates_in(sketches, runs), settings, context
            )
            return sketches, pruner, *prune_runs(sketches, runs, pruner, runner)

        with within_budget(
            "prune", [sources, sketch_files], settings, context, in_memory, as_tasks, streams=True
        ) as (sketches, pruner, survivors, totals):
            known = earlier.guaranteed_recall if earlier else None
            recall = None if known is None else max(known - pruner.facts["test_loss"], 0.0)
            options = settings.to_store(
                measure=measure.name,
                seed=settings.get("seed"),
                method=earlier and earlier.options.get("method"),
            )
            header = Header(
                "survivors",
                options,
                sketched.fingerprint,
                recall,
                {"hashes": pruner.used, **pruner.facts},
                hash_version,
            )
            columns = PairColumns(
                sketches.labels[0],
                sketches.labels[1],
                sketches.right_start,
                None if pruner.estimator is None else "estimate",
            )
            count = write_stage(survivors, columns, path, header, context)
    return {
        "records": sketches.records,
        "measure": measure.name,
        **measure.bound(),
        **pruner.facts,
        "guaranteed_recall": recall,
        "candidates": int(totals[0]),
        "pairs": count,
        "hashes_per_pair": float(totals[1] / max(totals[0], 1)),
    }
