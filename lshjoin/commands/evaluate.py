"""`evaluate`: judge a file of pairs, by exact search or by known pairs."""

from collections.abc import Sequence

from lshjoin.commands.finding import certificate_of
from lshjoin.errors import OptionError
from lshjoin.evaluation.recall import judge_by_search
from lshjoin.evaluation.truth import judge_by_truth
from lshjoin.execution.executor import Executor
from lshjoin.io.files import Source
from lshjoin.measures.registry import measure_type
from lshjoin.options.spec import JobSpec
from lshjoin.runtime.context import Context, Report
from lshjoin.stored.pair_file import PairFile
from lshjoin.stores.memory import MemoryStore
from lshjoin.stores.opening import check_source, sides_of
from lshjoin.stores.sources import warn_of_unused_weights


def evaluate_pairs(
    source: Source, left: Sequence[Source], right: Sequence[Source], spec: JobSpec, context: Context
) -> Report:
    """The findings on the pairs in `source`: against `spec.truth`, or else against an exact join of the sides."""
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
        return report | judge_by_truth(
            pairs, PairFile(spec.truth, context), is_self_join and not is_directed, context
        )
    spec, sides = (
        pairs.hand_down(spec.with_defaults(top_k=options.get("top_k"), one_to_one=options.get("one_to_one"))),
        sides_of(left, right),
    )
    spec.bound(required=True)
    store = MemoryStore.read(sides, spec, Executor(context), with_digests=True)
    warn_of_unused_weights(spec, context)
    check_source(pairs, store.stats, sides, spec, context)
    report |= {"measure": store.stats.measure.name, **store.stats.measure.reported_bound()}
    return report | judge_by_search(pairs, store, spec)
