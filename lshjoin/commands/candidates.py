"""The `candidates` stage: the pairs that a method proposes, each once, before any test or verification."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lshjoin.commands.sketch import open_sketcher, sketch_by_tasks
from lshjoin.data.model import Labels
from lshjoin.data.pairs import Pairs, ScoredPairs
from lshjoin.engine.output import expand, identical_pairs
from lshjoin.engine.searcher import warn_of_shortfall
from lshjoin.errors import OptionError
from lshjoin.execution.budget import within_budget
from lshjoin.io.output.columns import PairColumns
from lshjoin.io.read import Source
from lshjoin.measures.base import Measure
from lshjoin.measures.registry import MEASURES
from lshjoin.methods.base import Method, Search
from lshjoin.methods.hashing.base import HashingMethod
from lshjoin.options.choices import CANDIDATES_RECALL, Strategy
from lshjoin.options.spec import Settings
from lshjoin.planning.planner import plan_join, plan_prefix_index
from lshjoin.planning.stored import plan_on_sketches
from lshjoin.runtime.context import Context
from lshjoin.sketches.base import HASH_VERSION
from lshjoin.sketches.packed import pack
from lshjoin.stored.header import Header, stored_header
from lshjoin.stored.pair_file import write_stage
from lshjoin.stored.sketch_file import Sketches, combined_header, read_sketches
from lshjoin.stores.opening import load, spill
from lshjoin.stores.prepared import InputStats, PreparedRecords

if TYPE_CHECKING:
    from lshjoin.execution.durable import Runner


class _Proposed(NamedTuple):
    pairs: Iterator[Any]
    search: dict[str, Any]  # the method and its guarantee, as in a report
    measure: str
    records: int
    right_start: int | None
    labels: tuple[Labels, Labels]
    fingerprint: list[str]


def write_candidates(
    left: Sequence[Source], right: Sequence[Source], settings: Settings, path: Path | None, context: Context
) -> dict[str, Any]:
    """From the input itself, or from a sketch file for each side. Returns the report."""
    strategy, is_sketch = settings.strategy(CANDIDATES_RECALL), any(map(stored_header, [*left, *right]))
    needs_records = (
        strategy.recall == 1
        or strategy.method in ("allpairs", "chosen-path")
        or (strategy.method, settings.get("measure")) == ("auto", "containment")
    )
    hash_version = HASH_VERSION
    if is_sketch:
        if needs_records or len(left) > 1 or len(right) > 1:
            raise OptionError(
                "a sketch serves lsh and cpsjoin, one file a side; for anything else, give the input itself"
            )
        sketched = combined_header([*left, *right])[0]
        sketched.warn_of_old_hashes(str(left[0]), context)
        settings, hash_version = settings.inherit(sketched.options, str(left[0])), sketched.hash_version
        strategy = settings.strategy(CANDIDATES_RECALL)
    threshold = settings.similarity().threshold
    sketching = settings.replace(
        hashes=strategy.bands * strategy.rows
        if strategy.bands and strategy.rows and strategy.hashing != "pooled"
        else None
    )

    def planned(sketches: Any) -> tuple[HashingMethod, Measure]:
        with context.phase("plan"):
            measure = sketches.header.measure(threshold)
            return plan_on_sketches(sketches, measure, strategy), measure

    def in_memory(left: Sequence[Source], right: Sequence[Source]) -> _Proposed:
        if needs_records:
            prepared = load(left, right, settings, context, fingerprinted=True)
            return _of_records(*propose_from_records(prepared, strategy, context), prepared)
        if is_sketch:
            sketches = read_sketches([*left, *right], context)
        else:
            with open_sketcher(left, right, sketching, context) as sketcher:
                sketches = sketcher.collect()
        method, measure = planned(sketches)
        return _of_sketches(
            _propose_from_sketches(sketches, method, measure, context),
            _search_report(method, measure),
            sketches,
        )

    def as_tasks(runner: "Runner", left: Sequence[Source], right: Sequence[Source]) -> _Proposed:
        from lshjoin.engine.stages import propose_by_bands, propose_by_blocks
        from lshjoin.stores.sketches import spill_sketches

        if needs_records:
            spilled = spill(left, right, settings, runner)
            return _of_records(*propose_by_blocks(spilled, strategy), spilled.stats(None))
        sketches = (
            spill_sketches([*left, *right], runner)
            if is_sketch
            else sketch_by_tasks(left, right, sketching, runner)[0]
        )
        method, measure = planned(sketches)
        return _of_sketches(
            propose_by_bands(sketches, method, runner), _search_report(method, measure), sketches
        )

    with within_budget("candidates", [left, right], settings, context, in_memory, as_tasks) as proposed:
        search = proposed.search
        warn_of_shortfall(search["guaranteed_recall"], strategy, context)
        hashes = search["parameters"].get("hashes", 0)
        # Exact candidates have no seed, and so go with any sketch.
        options = settings.to_store(
            measure=proposed.measure,
            seed=strategy.seed if hashes else None,
            method=search["method"],
            recall=strategy.recall,
        )
        header = Header(
            "candidates",
            options,
            proposed.fingerprint,
            search["guaranteed_recall"],
            search["parameters"] | {"hashes": hashes},
            hash_version,
        )
        count = write_stage(
            proposed.pairs,
            PairColumns(*proposed.labels, proposed.right_start, score=None),
            path,
            header,
            context,
        )
    facts = {
        "records": proposed.records,
        "measure": proposed.measure,
        **MEASURES[proposed.measure](threshold).bound(),
        "seed": strategy.seed,
    }
    return facts | search | {"candidates": count, "pairs": count}


def propose_from_records(
    prepared: PreparedRecords, strategy: Strategy, context: Context
) -> tuple[Iterator[ScoredPairs], dict[str, Any]]:
    """The candidates, whose scores mean nothing, and the method's report."""
    measure, groups = prepared.measure, prepared.groups
    with context.phase("plan"):
        dataset = prepared.dataset.take(np.flatnonzero(measure.can_pair(prepared.dataset)))
        method = (
            plan_join(dataset, measure, strategy).method
            if strategy.method == "chosen-path"
            else plan_prefix_index(dataset, measure, strategy.seed)
        )
    with context.phase("join"):
        search = method.search(dataset, measure, context)
    found = (
        ScoredPairs(dataset.groups[left], dataset.groups[right], np.zeros(len(left)))
        for left, right in _proposals(search, context)
    )
    return expand(
        itertools.chain([] if dataset.two_sided else [identical_pairs(groups, 0.0)], found),
        groups,
        directed=False,
    ), _search_report(method, measure)


def _propose_from_sketches(
    sketches: Sketches, method: HashingMethod, measure: Measure, context: Context
) -> Iterator[Pairs]:
    records = np.flatnonzero(sketches.sizes).astype(np.uint32)
    right_start = -1 if sketches.right_start is None else int(np.searchsorted(records, sketches.right_start))
    with context.phase("join"):
        width = method.hashes * sketches.values.shape[1] // sketches.hashes
        search = method.search_sketches(
            pack(sketches.values[records, :width], 16), right_start, measure, context
        )
    return (Pairs(records[left], records[right]) for left, right in _proposals(search, context))


def _proposals(search: Search, context: Context) -> Iterator[Pairs]:
    with context.progress("searching", len(search.tasks)) as advance:
        for found in context.timed(
            "join",
            context.stream(lambda task: itertools.chain(search.candidates(task), [None]), search.tasks),
        ):
            if found is None:
                advance(1)
            else:
                yield found.pairs


def _search_report(method: Method, measure: Measure) -> dict[str, Any]:
    return method.describe() | {"guaranteed_recall": method.guaranteed_recall(measure)}


def _of_records(pairs: Iterator[Any], search: dict[str, Any], stats: InputStats) -> _Proposed:
    return _Proposed(
        pairs,
        search,
        stats.measure.name,
        stats.records,
        stats.right_start,
        stats.labels,
        stats.fingerprint,
    )


def _of_sketches(pairs: Iterator[Any], search: dict[str, Any], sketches: Any) -> _Proposed:
    header = sketches.header
    return _Proposed(
        pairs,
        search,
        header.options["measure"],
        sketches.records,
        sketches.right_start,
        sketches.labels,
        header.fingerprint,
    )
