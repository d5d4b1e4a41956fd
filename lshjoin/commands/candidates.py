"""`candidates`: the pairs that a method proposes, each once, before any test or verification."""

import contextlib
from collections.abc import Iterator, Sequence

from lshjoin.commands.finding import with_promise
from lshjoin.engine.exit import record_pairs
from lshjoin.engine.partition import Goal
from lshjoin.engine.search import search
from lshjoin.engine.sketch_search import search_sketches
from lshjoin.engine.sketcher import Sketcher
from lshjoin.errors import OptionError
from lshjoin.execution.budget import within_budget
from lshjoin.execution.executor import Executor, PairStream
from lshjoin.io.files import Source
from lshjoin.io.output.columns import PairColumns
from lshjoin.measures.abilities import as_hashed
from lshjoin.measures.fields import FieldMean
from lshjoin.measures.registry import measure_type
from lshjoin.options.choices import CANDIDATES_RECALL
from lshjoin.options.spec import JobSpec
from lshjoin.planning.on_sketches import method_for_sketches, plan_on_sketches
from lshjoin.planning.planner import plan_candidates
from lshjoin.runtime.context import Context, Report
from lshjoin.stage_files.header import Header, stored_header
from lshjoin.stage_files.pair_file import write_stage
from lshjoin.stage_files.sketch_file import combined_header
from lshjoin.stores.base import InputStats
from lshjoin.stores.input import InputRequest
from lshjoin.stores.opening import open_records, open_scan
from lshjoin.stores.sketch_store import SketchStore, gather_sketches, stored_sketches

_PLAN = ("method", "strategy", "parameters", "guaranteed_recall")


@contextlib.contextmanager
def write_candidates(
    left: Sequence[Source], right: Sequence[Source], spec: JobSpec, context: Context
) -> Iterator[Report]:
    """Write the candidates of the input, or of a sketch file for each side, and yield the run's report."""
    spec, sketched = spec.with_defaults(recall=CANDIDATES_RECALL), None
    if spec.is_average:
        raise OptionError(
            f"--method {spec.method} certifies the pairs that it has verified; use `lshjoin join`"
        )
    is_sketch = any(map(stored_header, [*left, *right]))
    named_measure = FieldMean if spec.fields else measure_type(spec.measure, spec.weights, False, spec.kind)
    if method := method_for_sketches(named_measure, spec):
        named_measure.refuse_without_hashes()
    if is_sketch:
        if method is None or len(left) > 1 or len(right) > 1:
            raise OptionError(
                "a sketch serves lsh and cpsjoin, one file a side; for anything else, give the input itself"
            )
        sketched = combined_header([*left, *right], context)
        sketched.warn_of_old_hashes(str(left[0]), context)
        spec = spec.inherit(sketched.options, str(left[0]))
    threshold = spec.bound(required=True)

    def job(
        executor: Executor, left: Sequence[Source], right: Sequence[Source]
    ) -> tuple[InputStats, PairStream]:
        if method is None:
            store = open_records(InputRequest.of(left, right, spec), executor, with_digests=True)
            return store.stats, search(store, Goal(spec, verifies=False, planner=plan_candidates))
        if sketched:
            sketches = stored_sketches([*left, *right], sketched, sketched.measure(threshold), executor)
        else:
            sketches = _sketch_input(left, right, spec, executor)
        with context.phase("plan"):
            planned = plan_on_sketches(sketches, method, as_hashed(sketches.stats.measure), spec)
        return sketches.stats, search_sketches(sketches, planned, executor)

    with within_budget("candidates", [left, right], spec, context, job) as (stats, found):
        with_promise(found, spec, context)
        plan, measure = {name: found.report()[name] for name in _PLAN}, stats.measure
        details = plan["parameters"] | {"hashes": plan["parameters"].get("hashes", 0)}
        # Exact candidates have no seed, and so go with any sketch.
        seed = spec.seed if details["hashes"] else None
        options = spec.to_store(measure=measure.name, seed=seed, method=plan["method"], recall=spec.recall)
        header = Header(
            "candidates", options, stats.digests, plan["guaranteed_recall"], details, measure.hash_version
        )
        pairs = record_pairs(found, measure, stats.right_start is None, directed=False)
        columns = PairColumns(*stats.labels, stats.right_start, score=None)
        count = write_stage(pairs, columns, spec.output, header, context)
        facts = {
            "records": stats.records,
            "compared": list(stats.compared),
            "measure": measure.name,
            **measure.reported_bound(),
            "seed": spec.seed,
        }
        yield facts | plan | {"candidates": count, "pairs": count}


def _sketch_input(
    left: Sequence[Source], right: Sequence[Source], spec: JobSpec, executor: Executor
) -> SketchStore:
    """Sketch the input. If the bands are fixed and not pooled, make just as many hashes as they need."""
    if spec.bands and spec.rows and spec.hashing != "pooled":
        spec = spec.replace(hashes=spec.bands * spec.rows)
    with open_scan(InputRequest.of(left, right, spec), executor) as store:
        sketcher = Sketcher(store, spec, executor.context)
        parts = sketcher.parts()
        return gather_sketches("the input's sketch", parts, sketcher.header, sketcher.measure, executor)
