"""Estimating the exact methods, by running their own kernels on the sample and counting."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from lshjoin.data.dense_vectors import Dataset
from lshjoin.methods.base import Search
from lshjoin.methods.costs import Counts, Estimate, seconds_for, spill
from lshjoin.methods.sample import Sample, draw_sample
from lshjoin.methods.selection import PlanCandidate, PlanSelector
from lshjoin.methods.tokens.bit_matrix import BLOCK, GROUP, Stripe
from lshjoin.methods.tokens.cosine_index import CosineIndex
from lshjoin.methods.tokens.cosine_scan import CosineScan
from lshjoin.methods.tokens.positional_index import PositionalPrefixIndex
from lshjoin.methods.tokens.scan import Scan
from lshjoin.methods.tokens.set_index import SetIndex
from lshjoin.methods.tokens.set_scan import SetScan
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array

SET_INDEXES = (SetIndex(1, 0), SetIndex(2, 0.02), SetIndex(3, 0.06))
COSINE_INDEXES = (CosineIndex(0.98), CosineIndex(0.9), CosineIndex(0.75))
COSINE_SCANS = (CosineScan(0.25), CosineScan(0.5), CosineScan(0.8))
_BLOCKS_PER_TRIAL_BLOCK, _MIN_TRIAL_BLOCKS, _MAX_TRIAL_BLOCKS = 24, 3, 12
_WORTH_TIGHTENING = 0.3  # the share of a variant's time that must be verification for a tighter one to win
_SAMPLE_PER_ROOT = 6
_Index = SetIndex | CosineIndex | PositionalPrefixIndex


class ExactProblem(NamedTuple):
    dataset: Any  # these two are of the kinds that the methods serve
    measure: Any
    sample: Sample
    seed: int

    @classmethod
    def of_dataset(cls, dataset: Dataset, measure: Any, seed: int) -> "ExactProblem":
        return cls(dataset, measure, draw_sample(dataset, _SAMPLE_PER_ROOT, seed), seed)


def set_entrants(problem: ExactProblem, selector: PlanSelector) -> list[PlanCandidate]:
    return [
        index_entrant(problem, selector, "set index", SET_INDEXES),
        _scan_entrant(problem, selector, "set scan", [SetScan()]),
    ]


def cosine_entrants(problem: ExactProblem, selector: PlanSelector) -> list[PlanCandidate]:
    return [
        index_entrant(problem, selector, "cosine index", COSINE_INDEXES),
        _scan_entrant(problem, selector, "cosine scan", COSINE_SCANS),
    ]


def index_entrant(
    problem: ExactProblem, selector: PlanSelector, model: str, variants: Sequence[_Index]
) -> PlanCandidate:
    dataset, sample = problem.dataset, problem.sample

    @functools.cache
    def build_counts(method: _Index) -> Counts:
        prefix_tokens = sample.total(method.prefix_lengths(sample.dataset, problem.measure))
        return {
            "records": dataset.records,
            "tokens": sample.total(sample.dataset.lengths),
            "vocabulary": len(dataset.keys) - dataset.singleton_tokens,
            "prefix_tokens": prefix_tokens,
            "far_prefix_tokens": prefix_tokens * spill(12 * prefix_tokens),
        }

    def trial() -> Iterator[Estimate]:
        for method in variants:
            start = Estimate(method, model, build_counts(method))
            if start.seconds >= selector.seconds_to_beat:
                return
            search = method.search(sample.dataset, problem.measure, Context(1))
            per_step = {"steps": 1.0, "far_steps": spill(16 * dataset.records)}
            yield (
                estimate := count_search(
                    selector.seconds_to_beat, start, search, sample.dataset, sample.pair_scale, per_step
                )
            )
            if not _may_gain_by_tightening(selector, estimate):
                return

    return PlanCandidate(seconds_for(model, build_counts(variants[0])), trial)


def _scan_entrant(
    problem: ExactProblem, selector: PlanSelector, model: str, variants: Sequence[Scan]
) -> PlanCandidate:
    dataset, sample, measure = problem.dataset, problem.sample, problem.measure
    first, stop = variants[0].partners(sample.dataset, measure)
    pairs = np.maximum(stop - first, 0) * sample.pair_scale
    visits = float(pairs.sum()) / BLOCK + sample.total(first < stop)
    counts = {"records": dataset.records, "tokens": sample.total(sample.dataset.lengths), "visits": visits}

    def trial() -> Iterator[Estimate]:
        # A block of sampled records would span far more sizes than a real one, so real blocks are used.
        first, stop = (bound[sample.positions] for bound in variants[0].partners(dataset, measure))
        probes = first < stop
        for method in variants:
            search = method.search_from(
                sample.positions[probes], first[probes], stop[probes], dataset, measure, Context(1)
            )
            blocks, scale = _typical_blocks(search.tasks, sample.record_scales[probes])
            start = Estimate(method, model, counts)
            yield (
                estimate := count_search(
                    selector.seconds_to_beat,
                    start,
                    search._replace(tasks=blocks),
                    dataset,
                    scale,
                    {"steps": 1},
                )
            )
            if not _may_gain_by_tightening(selector, estimate):
                return

    return PlanCandidate(seconds_for(model, {**counts, "steps": GROUP * visits}), trial)


def _typical_blocks(blocks: Sequence[Stripe], probe_scales: Array) -> tuple[list[Stripe], float]:
    """A few blocks, drawn in proportion to their probes, and how many visits one visit to them stands for."""
    if not blocks:
        return [], 0.0
    visits = np.cumsum(
        [(block.probes_stop - block.probes_first) * probe_scales[block.probes_first] for block in blocks]
    )
    count = min(max(len(blocks) // _BLOCKS_PER_TRIAL_BLOCK, _MIN_TRIAL_BLOCKS), _MAX_TRIAL_BLOCKS)
    places = np.searchsorted(visits, (np.arange(count) + 0.5) * visits[-1] / count)
    chosen = [blocks[place] for place in sorted(set(places.tolist()))]
    return chosen, float(visits[-1]) / sum(block.probes_stop - block.probes_first for block in chosen)


def count_search(
    limit: float, start: Estimate, search: Search, dataset: Dataset, scale: float, per_step: Counts
) -> Estimate:
    """`start` plus `scale` times the work of `search`, counted only until it passes `limit` seconds."""
    steps = candidates = tokens = 0
    estimate, work = start, dataset.verifying_work
    for task in search.tasks:
        for found in search.candidates(task):
            steps += found.steps
            candidates += len(found.pairs.left)
            tokens += int(work[found.pairs.right].sum())
            counts = {name: share * steps * scale for name, share in per_step.items()}
            counts |= {"candidates": candidates * scale, "candidate_tokens": tokens * scale}
            estimate = Estimate(start.method, start.model, start.counts | counts)
            if estimate.seconds > limit:
                return Estimate(start.method, start.model, estimate.counts, complete=False)
    return estimate


def _may_gain_by_tightening(selector: PlanSelector, estimate: Estimate) -> bool:
    """The variants run from the quickest search to the fewest candidates."""
    verifying = {name: count for name, count in estimate.counts.items() if name.startswith("candidate")}
    return selector.thorough or seconds_for(estimate.model, verifying) > _WORTH_TIGHTENING * estimate.seconds
