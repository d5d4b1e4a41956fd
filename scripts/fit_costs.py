"""Fit the planner's cost constants on generated data, and check them on shapes that the fit has not seen.

Each variant that the planner knows is run on one thread, and its time set against the planner's own
counts for it. Run it on a quiet machine. New constants change which rows a seed gives, so they belong
to a release.
"""

import dataclasses
import json
import time
from collections.abc import Iterator
from fractions import Fraction

import click
import numpy as np
import scipy.optimize

from generate import Shape, zipf_parts
from lshjoin.jobs.prepare import prepare
from lshjoin.jobs.search import Searcher
from lshjoin.options import Similarity, Strategy
from lshjoin.planning.costs import COSTS_FILE, Counts, Estimate
from lshjoin.planning.planner import plan_join
from lshjoin.records.batch import Batch
from lshjoin.records.collect import collect
from lshjoin.records.keys import number_keys
from lshjoin.records.model import Places
from lshjoin.runtime.run import Run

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
_MOST_SECONDS = 2.0
_RIVAL_RATIO = 5  # slower variants never decide a plan
_PULL = 0.3  # towards the present constants, which steadies those that the runs say little about

Timing = tuple[Estimate, float]


def _timings(shapes: list[Shape]) -> Iterator[Timing]:
    for number, shape in enumerate(shapes):
        places = Places("generated", "row", ())
        records = collect(
            [
                (
                    Batch(part.offsets, number_keys(part.tokens), part.counts.astype(float), places)
                    for part in zipf_parts(shape)
                )
            ]
        )
        for measure, threshold in _JOBS + (_RARE_JOBS if number % 3 == 2 else []):
            similarity = Similarity(Fraction(threshold), measure, "tfidf" if measure == "cosine" else "raw")
            prepared = prepare(records, similarity, Run(1))
            layout = prepared.layout.take(np.flatnonzero(prepared.measure.can_pair(prepared.layout)))
            plan = plan_join(layout, prepared.measure, Strategy(), thorough=True)
            estimates = sorted(plan.estimates, key=lambda estimate: estimate.seconds)
            taken: dict[str, int] = {}
            for estimate in estimates:
                taken[estimate.model] = taken.get(estimate.model, 0) + 1
                is_rival = (
                    estimate.seconds < _RIVAL_RATIO * estimates[0].seconds or taken[estimate.model] == 1
                )
                if (
                    estimate.seconds < _MOST_SECONDS
                    and is_rival
                    and taken[estimate.model] <= (3 if estimate.model != "trees" else 1)
                ):
                    run, started = Run(1), time.perf_counter()
                    for _ in Searcher(run).carry_out(
                        layout, prepared.measure, dataclasses.replace(plan, method=estimate.method)
                    ):
                        pass
                    yield estimate, time.perf_counter() - started - run.seconds()["compile"]


def _fit(present: Counts, timings: list[Timing]) -> Counts:
    """Least squares on the logarithms, since a plan is judged by ratios and no constant may be negative."""
    names, start = list(present), np.log(list(present.values()))
    counts = np.array([[estimate.counts.get(name, 0.0) for name in names] for estimate, _ in timings])
    nanoseconds = np.array([seconds for _, seconds in timings]) * 1e9

    def errors(logs: np.ndarray) -> np.ndarray:
        return np.concatenate((np.log(counts @ np.exp(logs) / nanoseconds), _PULL * (logs - start)))

    fitted = np.exp(scipy.optimize.least_squares(errors, start, loss="soft_l1", f_scale=0.3).x)
    return {name: float(f"{value:.3g}") for name, value in zip(names, fitted, strict=True)}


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


@click.command(help=__doc__)
@click.option("--write", is_flag=True, help="Replace the constants in the package.")
def main(write: bool) -> None:
    costs = json.loads(COSTS_FILE.read_text())
    fitted, held_out = list(_timings(_FITTED)), list(_timings(_HELD_OUT))
    for model in costs:
        own, unseen = (
            [timing for timing in timings if timing[0].model == model] for timings in (fitted, held_out)
        )
        costs[model] = _fit(costs[model], own) if own else costs[model]
        click.echo(
            f"{model:13} fitted: {_describe(costs[model], own)}; held out: {_describe(costs[model], unseen)}"
        )
    if write:
        COSTS_FILE.write_text(json.dumps(costs, indent=1) + "\n")


if __name__ == "__main__":
    main()
