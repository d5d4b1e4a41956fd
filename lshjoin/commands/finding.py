"""What the commands that find pairs share: taking the pairs from a file instead, and owning up to a low recall."""

from lshjoin.engine.partition import combined
from lshjoin.engine.verify import verify_pairs
from lshjoin.errors import OptionError
from lshjoin.execution.executor import PairStream
from lshjoin.io.files import Source
from lshjoin.options.choices import DOUBT
from lshjoin.options.spec import JobSpec
from lshjoin.options.table import Strategy
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.messages import percent_down
from lshjoin.stored.pair_file import PairFile
from lshjoin.stores.base import InputStore
from lshjoin.stores.opening import check_source
from lshjoin.stores.pair_runs import pairs_of_file
from lshjoin.stores.sources import Sides


def given_pairs(spec: JobSpec, context: Context) -> tuple[list[Source], JobSpec]:
    """Any `--pairs` as a list of sources, and the spec with the options that the file hands down."""
    if spec.pairs is None:
        return [], spec
    file = PairFile(spec.pairs, context)
    if spec.top_k or spec.forced_method or spec.test or spec.is_average:
        raise OptionError(
            "--pairs only verifies, so --top-k, --method, --bands, --test and --guarantee do not apply; leave them out"
        )
    guaranteed = (file.header and file.header.guaranteed_recall) or 0
    if "recall" in spec.given and guaranteed < spec.recall:
        raise OptionError(
            f"{file.name} does not guarantee a recall of {spec.recall:g}; leave out --recall and --exact"
        )
    if file.header and guaranteed < 1:
        file.header.warn_of_old_hashes(file.name, context)
    return [spec.pairs], file.hand_down(spec)


def verify_file(file: PairFile, store: InputStore, sides: Sides, spec: JobSpec) -> PairStream:
    """The file's pairs that reach the threshold. It must have been made from the records of these sides."""
    check_source(file, store.stats, sides, spec, store.executor.context)
    options = file.header.options if file.header else {}
    return combined(
        [verify_pairs(store, pairs_of_file(file, store.stats, store.executor))],
        method=options.get("method") or "pairs",
        strategy=f"the pairs of {file.name}",
        parameters={},
        guaranteed_recall=file.header and file.header.guaranteed_recall,
        seed=options.get("seed"),
        **certificate_of(options),
    )


def certificate_of(facts: Report) -> Report:
    """Any certified recall among these facts, as an entry for a report or for the options of a header."""
    return {name: value for name, value in facts.items() if name == "certified_recall"}


def with_promise(found: PairStream, strategy: Strategy, context: Context) -> PairStream:
    """The pairs, with the kind of promise that was asked for in their report.

    It warns if bands or trees that the user fixed fall short of the recall. No other plan can.
    """

    def report() -> Report:
        own = found.report()
        if not strategy.is_average:
            return own
        # `Strategy.for_each_pair` explains this bound.
        implied = max(1 - (1 - own["guaranteed_recall"]) / DOUBT, 0.0)
        return own | {"guaranteed_recall": None, "certified_recall": own.get("certified_recall", implied)}

    recall = report()["certified_recall" if strategy.is_average else "guaranteed_recall"]
    if recall < strategy.recall - 1e-10:
        what, flags = ("bands", "--bands and --rows") if strategy.bands else ("repetitions", "--repetitions")
        share = f"{recall:.0%}" if recall < 0.9 else percent_down(recall)
        context.warn(
            f"these {what} find only {share} of the pairs on the threshold; "
            f"leave out {flags} to get {strategy.recall:g}"
        )
    return found._replace(report=report)
