"""What the commands that find pairs share: reading for a route, `--pairs`, and the warning of a low recall."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from lshjoin.engine.partition import Goal
from lshjoin.engine.routes import choose_route
from lshjoin.errors import OptionError
from lshjoin.execution.budget import within_budget
from lshjoin.execution.durable import as_durable
from lshjoin.execution.executor import Executor, PairStream
from lshjoin.io.files import Source
from lshjoin.options.choices import DOUBT
from lshjoin.options.spec import JobSpec
from lshjoin.options.table import Strategy
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.messages import percent_down
from lshjoin.stores.base import InputStore
from lshjoin.stores.corpus import streamed_hashes
from lshjoin.stores.input import InputRequest, with_sided_names
from lshjoin.stores.opening import open_records
from lshjoin.stores.source_store import warn_of_unused_weights

Result = TypeVar("Result")


def with_records(
    command: str,
    inputs: Sequence[Sequence[Source]],
    spec: JobSpec,
    goal: Goal,
    context: Context,
    job: Callable[[InputStore, Goal], Result],
    with_digests: bool = False,
) -> contextlib.AbstractContextManager[Result]:
    """Read the records as their route needs them, and enter with the result of `job(store, goal)`.

    `inputs` are the left sources, the right ones, and any file of given pairs. The job starts again with tasks if it
    outgrows the budget, and their files last until the block ends.
    """

    # Finding these out means sampling the input, so they are kept for when the job goes on with tasks.
    sided: list[JobSpec] = []
    is_corpus: list[bool] = []

    def request_for(left: Sequence[Source], right: Sequence[Source]) -> InputRequest:
        sided[:] = sided or [with_sided_names(spec, left, context)]
        return InputRequest.of(left, right, sided[0])

    def is_streamed(left: Sequence[Source], right: Sequence[Source], given: Sequence[Source]) -> bool:
        if not (is_corpus or given):
            is_corpus.append(choose_route(request_for(left, right), goal, context).name == "streamed")
        return any(is_corpus)

    def read_and_run(
        executor: Executor, left: Sequence[Source], right: Sequence[Source], given: Sequence[Source]
    ) -> Result:
        request = request_for(left, right)
        store: InputStore | None = None
        if (durable := as_durable(executor)) and is_streamed(left, right, given):
            from lshjoin.stores.shards.streamed_store import StreamedStore

            warn_of_unused_weights(spec, context)
            store = StreamedStore.read(request, durable)
        store = store or open_records(request, executor, with_digests or bool(given))
        return job(store, replace(goal, given=given[0]) if given else goal)

    # A pipe is copied to a file if it will be read twice, or if it may bring a corpus to be streamed.
    spools = bool(spec.review or spec.prefixed_names or (spec.tokens and streamed_hashes(spec)))
    return within_budget(command, inputs, spec, context, read_and_run, spools=spools, needs_tasks=is_streamed)


def given_pairs(spec: JobSpec, context: Context) -> tuple[list[Source], JobSpec]:
    """Return `--pairs` as a list of one source or none, and `spec` with the options inherited from that file."""
    if spec.pairs is None:
        return [], spec
    from lshjoin.stage_files.pair_file import PairFile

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


def with_promise(found: PairStream, strategy: Strategy, context: Context) -> PairStream:
    """Return `found` with a report that states its recall for each pair or on average, as `strategy` asks.

    Warn if bands or trees that the user fixed fall short of the recall. No other plan can.
    """
    if found.report().get("route") == "given pairs":  # These keep the promise of their file.
        return found

    def report() -> Report:
        facts = found.report()
        if not strategy.is_average:
            return facts
        # `Strategy.for_each_pair` explains this bound.
        implied = max(1 - (1 - facts["guaranteed_recall"]) / DOUBT, 0.0)
        return facts | {"guaranteed_recall": None, "certified_recall": facts.get("certified_recall", implied)}

    recall = report()["certified_recall" if strategy.is_average else "guaranteed_recall"]
    if recall < strategy.recall - 1e-10:
        what, flags = ("bands", "--bands and --rows") if strategy.bands else ("repetitions", "--repetitions")
        share = f"{recall:.0%}" if recall < 0.9 else percent_down(recall)
        context.warn(
            f"these {what} find only {share} of the pairs on the threshold; "
            f"leave out {flags} to get {strategy.recall:g}"
        )
    return found._replace(report=report)
