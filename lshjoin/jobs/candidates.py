"""The `candidates` stage: the pairs that a method proposes, each once, before any test or verification."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lshjoin.candidates.banding import fewest_bands
from lshjoin.candidates.base import Method, Search
from lshjoin.candidates.cpsjoin import POSITIONS
from lshjoin.candidates.hashing import HashingMethod
from lshjoin.errors import InputError, OptionError
from lshjoin.jobs.load import load
from lshjoin.jobs.search import warn_of_shortfall
from lshjoin.jobs.sketch import Sketcher
from lshjoin.measures.base import Measure
from lshjoin.measures.table import MEASURES
from lshjoin.options import CANDIDATES_RECALL, MOST_HASHES, Strategy
from lshjoin.pairs import Pairs, ScoredPairs
from lshjoin.planning.agreement import Agreement
from lshjoin.planning.contest import Standings
from lshjoin.planning.hashing import HashingProblem
from lshjoin.planning.planner import APPROXIMATE, allowed_methods, plan_join, plan_prefix_index
from lshjoin.records.files import rereadable
from lshjoin.records.read import Source
from lshjoin.results.columns import PairColumns
from lshjoin.results.expand import expand, identical_pairs
from lshjoin.runtime.run import Run
from lshjoin.settings import Settings
from lshjoin.sketches.base import HASH_STEP, round_up_hashes
from lshjoin.sketches.packed import pack
from lshjoin.stored.header import Header
from lshjoin.stored.pair_file import write_stage
from lshjoin.stored.sketch_file import Sketches, read_sketches, stored_header

USUAL_POOLS = {16: 256, 1: 1024}  # by the bits of a hash; any further hashes are left for estimates


def write_candidates(
    left: Sequence[Source], right: Sequence[Source], settings: Settings, path: Path | None, run: Run
) -> dict[str, Any]:
    """From the input itself, or from a sketch file for each side. Returns the report."""
    strategy = settings.strategy(CANDIDATES_RECALL)
    needs_input = (
        strategy.recall == 1
        or strategy.method in ("allpairs", "chosen-path")
        or (strategy.method, settings.get("measure")) == ("auto", "containment")
    )
    if any(map(stored_header, [*left, *right])):
        if needs_input or len(left) > 1 or len(right) > 1:
            raise OptionError(
                "a sketch serves lsh and cpsjoin, one file a side; for anything else, give the input itself"
            )
        with run.phase("read"):
            sketches = read_sketches(*left, *right)
        return _from_sketches(sketches, settings.inherit(sketches.header.options, sketches.name), path, run)
    if needs_input:
        return _from_records(left, right, settings, path, run)
    settings.similarity()  # a missing threshold is refused before the work
    hashes = (
        strategy.bands * strategy.rows
        if strategy.bands and strategy.rows and strategy.hashing != "pooled"
        else None
    )
    with rereadable(left) as left, rereadable(right) as right:
        sketcher = Sketcher([left, right] if right else [left], settings.replace(hashes=hashes), run)
        return _from_sketches(sketcher.collect("the sketch"), settings, path, run)


def _from_records(
    left: Sequence[Source], right: Sequence[Source], settings: Settings, path: Path | None, run: Run
) -> dict[str, Any]:
    prepared, strategy = (
        load(left, right, settings, run, fingerprinted=True),
        settings.strategy(CANDIDATES_RECALL),
    )
    measure, groups = prepared.measure, prepared.groups
    with run.phase("plan"):
        layout = prepared.layout.take(np.flatnonzero(measure.can_pair(prepared.layout)))
        method = (
            plan_join(layout, measure, strategy).method
            if strategy.method == "chosen-path"
            else plan_prefix_index(layout, measure, strategy.seed)
        )
    with run.phase("join"):
        search = method.search(layout, measure, run)
    found = (
        ScoredPairs(layout.groups[left], layout.groups[right], np.empty(len(left)))
        for left, right in _proposals(search, run)
    )
    pairs = expand(
        itertools.chain([] if layout.two_sided else [identical_pairs(groups)], found), groups, directed=False
    )
    columns = PairColumns(*prepared.labels, prepared.right_start, score=None)
    return prepared.report() | _write(
        pairs, columns, method, measure, prepared.fingerprint, settings, path, run
    )


def _from_sketches(sketches: Sketches, settings: Settings, path: Path | None, run: Run) -> dict[str, Any]:
    measure = MEASURES[sketches.header.options["measure"]](settings.similarity().threshold)
    records = np.flatnonzero(sketches.sizes).astype(np.uint32)
    right_start = -1 if sketches.right_start is None else int(np.searchsorted(records, sketches.right_start))
    with run.phase("plan"):
        method = _plan(sketches, records, right_start, measure, settings.strategy(CANDIDATES_RECALL))
    with run.phase("join"):
        width = method.hashes * sketches.values.shape[1] // sketches.hashes
        search = method.search_sketches(pack(sketches.values[records, :width], 16), right_start, measure, run)
    pairs = (Pairs(records[left], records[right]) for left, right in _proposals(search, run))
    columns = PairColumns(*sketches.labels, sketches.right_start, score=None)
    counts = {"records": len(sketches.sizes), "measure": measure.name, "threshold": float(measure.threshold)}
    return counts | _write(pairs, columns, method, measure, sketches.header.fingerprint, settings, path, run)


def _plan(
    sketches: Sketches, records: Any, right_start: int, measure: Measure, strategy: Strategy
) -> HashingMethod:
    assert measure.family is not None
    bits, name = measure.family.hash_bits, "cpsjoin" if strategy.method == "cpsjoin" else "lsh"
    allowed_methods(measure, dataclasses.replace(strategy, method=name))
    # The last hashes, which the search uses least: a plan should not depend on those that carry it out.
    sampled = 128 if bits == 16 else 16

    def measure_agreement() -> Agreement:
        sizes = sketches.sizes[records].astype(np.int64)
        return Agreement(
            sizes, right_start, lambda rows: pack(sketches.values[records[rows], -sampled:], 8), strategy.seed
        )

    for pool in sorted({min(USUAL_POOLS[bits], sketches.hashes), sketches.hashes}):
        problem = HashingProblem(
            measure,
            strategy,
            len(records),
            0,
            (pool,),
            bits,
            1 - strategy.recall,
            0.0,
            measure_agreement,
            pool,
        )
        standings = Standings()
        standings.admit([APPROXIMATE[name][0](problem, standings)])
        if (
            (best := standings.winner())
            and isinstance(best.method, HashingMethod)
            and best.method.hashes <= sketches.hashes
        ):
            return best.method
    raise _too_short(sketches, measure, strategy, bits)


def _too_short(sketches: Sketches, measure: Measure, strategy: Strategy, bits: int) -> Exception:
    probability, miss = measure.match_probability(bits), 1 - strategy.recall
    pools = (
        pool
        for pool in range(sketches.hashes + HASH_STEP, MOST_HASHES + 1, HASH_STEP)
        if fewest_bands(
            probability,
            1,
            None if strategy.hashing == "independent" else pool,
            miss,
            pool if strategy.hashing == "independent" else None,
        )
    )
    if strategy.bands and strategy.rows:
        needed, purpose = (
            round_up_hashes(strategy.rows * (1 if strategy.hashing == "pooled" else strategy.bands)),
            "these bands",
        )
    else:
        needed, purpose = (
            (POSITIONS if sketches.hashes < POSITIONS else 0)
            if strategy.method == "cpsjoin"
            else next(pools, 0),
            f"a recall of {strategy.recall}",
        )
    if not needed:
        return OptionError(
            f"no sketch gives this method {purpose} at this threshold; use --method allpairs on the input"
        )
    return InputError(
        f"{sketches.name}: has {sketches.hashes} hashes, but {purpose} would take {needed}; "
        f"sketch with --hashes {needed}"
    )


def _proposals(search: Search, run: Run) -> Iterator[Pairs]:
    with run.progress("searching", len(search.tasks)) as advance:
        for found in run.timed(
            "join", run.stream(lambda task: itertools.chain(search.propose(task), [None]), search.tasks)
        ):
            if found is None:
                advance(1)
            else:
                yield found.pairs


def _write(
    pairs: Iterator[Any],
    columns: PairColumns,
    method: Method,
    measure: Measure,
    fingerprint: list[str],
    settings: Settings,
    path: Path | None,
    run: Run,
) -> dict[str, Any]:
    strategy, recall = settings.strategy(CANDIDATES_RECALL), method.guaranteed_recall(measure)
    warn_of_shortfall(recall, strategy, run)
    seed = strategy.seed if "hashes" in method.parameters() else None  # exact candidates go with any sketch
    options = settings.to_store(measure=measure.name, seed=seed, method=method.name, recall=strategy.recall)
    header = Header(
        "candidates",
        options,
        fingerprint,
        recall,
        {**method.parameters(), "hashes": method.parameters().get("hashes", 0)},
    )
    count = write_stage(pairs, columns, path, header, run)
    return method.describe() | {
        "guaranteed_recall": recall,
        "candidates": count,
        "pairs": count,
        "seed": strategy.seed,
    }
