"""Fit the planner's cost constants on generated data, and check them on shapes that the fit has not seen.

Each variant that the planner knows is run on one thread, and its time set against the planner's own
counts for it. Run it on a quiet machine. New constants change which rows a seed gives, so they belong
to a release.
"""

import json
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from fractions import Fraction

import click
import numpy as np
import scipy.optimize

from generate import Shape, as_matrix, clustered_vectors, fingerprints, zipf_parts
from lshjoin.data.batch import Batch, TokenBatch
from lshjoin.data.collect import collect
from lshjoin.data.keys import number_keys
from lshjoin.data.model import SourceLocations
from lshjoin.engine.searcher import Searcher
from lshjoin.execution.executor import Executor
from lshjoin.measures.registry import MEASURES
from lshjoin.methods.costs import COSTS_FILE, Counts, Estimate
from lshjoin.options.choices import DISTANCES
from lshjoin.options.spec import JobSpec
from lshjoin.options.table import Strategy
from lshjoin.planning.planner import plan_join
from lshjoin.runtime.context import Context
from lshjoin.stores.input import InputRequest
from lshjoin.stores.memory_store import MemoryStore
from lshjoin.stores.prepared import PreparedRecords, prepare

_JOBS = [("jaccard", "0.35"), ("jaccard", "0.6"), ("jaccard", "0.85"), ("cosine", "0.6"), ("cosine", "0.85")]
_RARE_JOBS = [("weighted-jaccard", "0.7"), ("braun-blanquet", "0.7")]
_FITTED = [
    Shape(80_000, 8, 0.6, 20_000, 1.0),
    Shape(600_000, 12, 0.4, 1_000_000, 0.8),
    Shape(100_000, 60, 0.3, 15_000, 0.7),
    Shape(250_000, 40, 0.5, 300_000, 0.95),
    Shape(20_000, 150, 0.8, 500_000, 1.05, planted=0.3),
    Shape(15_000, 400, 0.1, 3_000, 0.0),
    Shape(3_000, 30, 0.3, 1_000, 0.5, planted=0.97),
]
_HELD_OUT = [Shape(50_000, 25, 0.9, 60_000, 1.0, seed=1), Shape(150_000, 80, 0.2, 30_000, 0.6, seed=1)]
# By whether they are held out: the records, width and decay of dense rows; the records, bits and radius of packed ones.
_DENSE = {
    False: [(150_000, 4, 0.0), (40_000, 24, 0.0), (30_000, 100, 0.7), (12_000, 400, 0.0), (15_000, 700, 0.5)],
    True: [(50_000, 12, 0.3), (25_000, 200, 0.4)],
}
_BITS = {
    False: [(600_000, 64, 2), (200_000, 64, 6), (50_000, 256, 20), (20_000, 1024, 60)],
    True: [(300_000, 128, 8), (30_000, 512, 30)],
}
_MAX_SECONDS = 2.0
_RIVAL_RATIO = 5  # slower variants never decide a plan
_PULL = 0.3  # towards the present constants, which steadies those that the runs say little about

Timing = tuple[Estimate, float]


def _zipf_records(shape: Shape) -> Iterator[Batch]:
    locations = SourceLocations("generated", "row", ())
    for part in zipf_parts(shape):
        yield TokenBatch(
            part.offsets, number_keys(part.tokens), part.counts.astype(float), locations=locations
        )


def _similarity_problems(held_out: bool) -> Iterator[PreparedRecords]:
    for number, shape in enumerate(_HELD_OUT if held_out else _FITTED):
        records = collect([_zipf_records(shape)])
        for measure, threshold in _JOBS + (_RARE_JOBS if number % 3 == 2 else []):
            weights = "tfidf" if measure == "cosine" else "raw"
            yield prepare(records, MEASURES[measure](Fraction(threshold), weights), Context(1))


def _row_problems(held_out: bool) -> Iterator[PreparedRecords]:
    """Dense rows, and the distances of sparse ones."""
    seed = int(held_out)
    for records, width, decay in _DENSE[held_out]:
        rows = clustered_vectors(records, width, seed, decay)
        for measure, bound in (
            ("cosine", 0.95),
            ("euclidean", 0.25),
            ("manhattan", round(0.2 * width**0.5, 2)),
        ):
            yield _loaded(rows, measure, bound)
    for records, bits, radius in _BITS[held_out]:
        rows = fingerprints(records, bits, 2 * radius, seed)
        yield _loaded(rows, "hamming", radius, packed_bits=True)
        yield _loaded(rows, "jaccard", 0.9, packed_bits=True)
    for shape in _HELD_OUT[:1] if held_out else _FITTED[:3]:
        matrix = as_matrix(zipf_parts(shape), shape).sign()
        for measure, bound in (("hamming", shape.length // 6), ("euclidean", (shape.length // 6) ** 0.5)):
            yield _loaded(matrix, measure, bound)


def _loaded(data: object, measure: str, bound: float, **options: object) -> PreparedRecords:
    name = "radius" if measure in DISTANCES else "threshold"
    spec = JobSpec.of(measure=measure, **{name: bound}, **options)
    return MemoryStore.read(InputRequest([[data]], spec), Executor(Context(1))).prepared


def _timings(problems: Iterable[PreparedRecords]) -> Iterator[Timing]:
    for prepared in problems:
        dataset = prepared.dataset.take(np.flatnonzero(prepared.measure.can_pair(prepared.dataset)))
        plan = plan_join(dataset, prepared.measure, Strategy(), thorough=True)
        estimates = sorted(plan.estimates, key=lambda estimate: estimate.seconds)
        taken = Counter[str]()
        for estimate in estimates:
            taken[estimate.model] += 1
            is_rival = estimate.seconds < _RIVAL_RATIO * estimates[0].seconds or taken[estimate.model] == 1
            is_new = taken[estimate.model] <= (3 if estimate.model != "trees" else 1)
            if estimate.complete and estimate.seconds < _MAX_SECONDS and is_rival and is_new:
                context, started = Context(1), time.perf_counter()
                search = estimate.method.search(dataset, prepared.measure, context)
                for _ in Searcher(context).verify(dataset, search, prepared.measure.verifier(dataset)):
                    pass
                yield estimate, time.perf_counter() - started - context.seconds()["compile"]


def _part_of(model: str, name: str) -> str:
    """The part of the fit that decides a constant."""
    is_for_rows = model in ("first token", "tile scan", "cell scan", "bit blocks") or name.startswith(
        ("p-stable", "bit-sampling")
    )
    return "rows" if is_for_rows else "similarities"


def _fit(present: Counts, free: list[str], timings: list[Timing]) -> Counts:
    """Least squares on the logarithms, since a plan is judged by ratios and no constant may be negative."""
    fixed = [name for name in present if name not in free]
    start, rest = np.log([present[name] for name in free]), [present[name] for name in fixed]
    counts = np.array([[estimate.counts.get(name, 0.0) for name in free + fixed] for estimate, _ in timings])
    nanoseconds = np.array([seconds for _, seconds in timings]) * 1e9

    def errors(logs: np.ndarray) -> np.ndarray:
        estimated = counts @ np.concatenate((np.exp(logs), rest))
        return np.concatenate((np.log(estimated / nanoseconds), _PULL * (logs - start)))

    fitted = np.exp(scipy.optimize.least_squares(errors, start, loss="soft_l1", f_scale=0.3).x)
    return present | {name: float(f"{value:.3g}") for name, value in zip(free, fitted, strict=True)}


def _describe(costs: Counts, timings: list[Timing]) -> str:
    ratios = [
        sum(costs[name] * count for name, count in estimate.counts.items()) * 1e-9 / seconds
        for estimate, seconds in timings
    ]
    if not ratios:
        return "no runs"
    return (
        f"{len(ratios):3} runs, estimate/time median {np.median(ratios):.2f}, from {min(ratios):.2f} to "
        f"{max(ratios):.2f}"
    )


_PROBLEMS = {"similarities": _similarity_problems, "rows": _row_problems}


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(_PROBLEMS)))
@click.option("--write", is_flag=True, help="Replace the constants in the package.")
def main(parts: tuple[str, ...], write: bool) -> None:
    costs = json.loads(COSTS_FILE.read_text())
    for part in parts or _PROBLEMS:
        fitted, held_out = (list(_timings(_PROBLEMS[part](unseen))) for unseen in (False, True))
        for model in costs:
            seen, unseen = (
                [timing for timing in timings if timing[0].model == model] for timings in (fitted, held_out)
            )
            if seen and (free := [name for name in costs[model] if _part_of(model, name) == part]):
                costs[model] = _fit(costs[model], free, seen)
                click.echo(
                    f"{model:13} fitted: {_describe(costs[model], seen)}; held out: {_describe(costs[model], unseen)}"
                )
    if write:
        COSTS_FILE.write_text(json.dumps(costs, indent=1) + "\n")


if __name__ == "__main__":
    main()
