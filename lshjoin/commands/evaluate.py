"""`evaluate`: judge a file of pairs, by exact search or by known pairs."""

import contextlib
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from lshjoin.data.pairs import ScoredPairs
from lshjoin.errors import InputError, OptionError
from lshjoin.evaluation.html_page import write_evaluation
from lshjoin.evaluation.recall import judge_by_search
from lshjoin.evaluation.truth import judge_by_truth
from lshjoin.execution.executor import Executor
from lshjoin.io.files import Source, rereadable
from lshjoin.measures.registry import measure_type
from lshjoin.options.spec import JobSpec
from lshjoin.reviewing.comparisons import Comparison, compare
from lshjoin.runtime.context import Context, Report
from lshjoin.stage_files.header import certificate_of
from lshjoin.stage_files.pair_file import PairFile
from lshjoin.stores.input import InputRequest
from lshjoin.stores.memory_store import MemoryStore
from lshjoin.stores.opening import check_source
from lshjoin.stores.source_store import warn_of_unused_weights


def evaluate_pairs(
    source: Source, left: Sequence[Source], right: Sequence[Source], spec: JobSpec, context: Context
) -> Report:
    """Judge the pairs in `source` against `spec.truth`, or else against an exact join of the sides.

    Return the report, and also write it as a page if `spec.html` is set.
    """
    with contextlib.ExitStack() as stack:
        # The header of a Parquet file is read before its rows.
        [source] = stack.enter_context(rereadable([source]))
        if not (page := spec.html):
            return _judge(source, left, right, spec, context)[0]
        left, right = (stack.enter_context(rereadable(side)) for side in (left, right))
        report, spec, store = _judge(source, left, right, spec, context)
        missed: list[Comparison] = []
        try:
            if left and report["missed"]:
                store = store or MemoryStore.read(InputRequest.of(left, right, spec), Executor(context))
                missed = _compare_missed(report, store, spec)
        except (InputError, OptionError) as error:
            # Known pairs are judged without the records, so those may turn out to be unusable only now.
            context.warn(f"the page cannot show the records of the missed pairs: {error}")
        write_evaluation(page, report, missed)
    return report


def _compare_missed(report: Report, store: MemoryStore, spec: JobSpec) -> list[Comparison]:
    """Set the records of the report's missed pairs side by side, for the page."""
    ids = pa.table({side: [pair[side] for pair in report["missed"]] for side in ("left", "right")})
    stats, file = store.stats, PairFile(ids, store.executor.context)
    [(pairs, _)] = file.numbered(stats.labels, stats.records, stats.right_start)
    scores = np.array([pair.get(report["score"], np.nan) for pair in report["missed"]], float)
    return compare(ScoredPairs(*pairs, -scores if report["score"] == "distance" else scores), store, spec)


def _judge(
    source: Source, left: Sequence[Source], right: Sequence[Source], spec: JobSpec, context: Context
) -> tuple[Report, JobSpec, MemoryStore | None]:
    """Return the report, the options to read the records with, and the records, or None with `--truth`."""
    if spec.truth is None and not left:
        raise OptionError(
            "give --input, to compare with exact search, or --truth, to compare with known pairs"
        )
    pairs = PairFile(source, context)
    header, options = pairs.header, pairs.header.options if pairs.header else {}
    report = {
        "file": pairs.name,
        "kind": header and header.kind,
        "guaranteed_recall": header and header.guaranteed_recall,
        **certificate_of(options),
    }
    if spec.truth is not None:
        is_self_join = len(header.fingerprint) == 1 if header else bool(left) and not right
        is_directed = measure_type(spec.measure or options.get("measure"), spec.weights, False).directed
        truth = PairFile(spec.truth, context)
        report |= judge_by_truth(pairs, truth, is_self_join and not is_directed, context)
        with contextlib.suppress(OptionError):
            spec = pairs.hand_down(spec)
        return report, spec, None
    spec = spec.with_defaults(top_k=options.get("top_k"), one_to_one=options.get("one_to_one"))
    spec = pairs.hand_down(spec)
    spec.bound(required=True)
    store = MemoryStore.read(InputRequest.of(left, right, spec), Executor(context), with_digests=True)
    warn_of_unused_weights(spec, context)
    check_source(pairs, store)
    report |= {"measure": store.stats.measure.name, **store.stats.measure.reported_bound()}
    return report | judge_by_search(pairs, store, spec), spec, store
