"""`lshjoin join`."""

from typing import TYPE_CHECKING, Any

import click

from lshjoin.cli import shared
from lshjoin.cli.summary import (
    describe_join,
    describe_method,
    describe_records,
    describe_search,
)
from lshjoin.errors import OptionError
from lshjoin.io.output.formats import output_format

if TYPE_CHECKING:
    from lshjoin.commands.join import Join


@click.command(cls=shared.Command)
@shared.inputs_argument
@shared.similarity_options
@shared.top_k_option
@shared.method_options()
@shared.test_option
@shared.pairs_option
@shared.reading_options
@shared.output_option
@shared.show_option
@shared.sort_option
@shared.option(
    "Output", "--explain", is_flag=True, help="Print the plan and the pairs to expect, without joining."
)
@shared.report_option
@shared.task_options
@shared.run_options
def join(inputs: tuple[str, ...], **values: Any) -> None:
    """Find every pair of similar records, with its exact score.

    \b
    Examples:
      lshjoin join data.sets -t 0.8 -o pairs.parquet
      lshjoin join a.csv --right b.csv --column title --id-column id --weights tfidf --top-k 1
    """
    is_parquet = output_format(values["output"]) == "parquet"
    if values["explain"] and (values["pairs"] or not (values["threshold"] or values["radius"])):
        raise OptionError(
            "--explain plans a search for all pairs; give -t or --radius, and leave out --pairs"
        )
    settings, context = shared.start(values, inputs, prints=values["explain"] or not values["output"])

    from lshjoin.commands.join import Join
    from lshjoin.commands.open_join import open_join
    from lshjoin.stores.opening import load

    if values["explain"]:
        context.memory = settings.memory
        _explain(
            planned := Join(load(inputs, values["right"], settings, context), settings.strategy(), context)
        )
        shared.finish(planned.report(), ["planned"], settings, context)
        return
    with open_join(inputs, values["right"], settings, context, is_parquet) as (job, settings):
        job.write(values["output"], settings)
        # A work directory is cleared when this block ends, so a run whose report fails can still be resumed.
        shared.finish(job.report(), describe_join(job.report(), values["output"]), settings, context)


def _explain(job: "Join") -> None:
    from lshjoin.planning.forecast import forecast_pairs

    click.echo(describe_records(job.report()))
    click.echo(describe_search(job.report()))
    if job.plan.estimates:
        click.echo("\nestimated seconds on one thread:")
    for estimate in sorted(
        job.plan.estimates, key=lambda estimate: (not estimate.complete, estimate.seconds)
    ):
        seconds = f"{'' if estimate.complete else '> '}{estimate.seconds:,.3f}"
        chosen = (
            "  <- chosen" if estimate.method == getattr(job.plan.method, "inner", job.plan.method) else ""
        )
        click.echo(f"{seconds:>14}  {describe_method(estimate.method.describe())}{chosen}")
    prepared = job.prepared
    with job.context.phase("plan"):
        forecasts = forecast_pairs(
            prepared.dataset, prepared.groups, prepared.measure, job.strategy.seed, job.context
        )
    click.echo(f"\npairs to expect, by {'radius' if prepared.measure.score == 'distance' else 'threshold'}:")
    for forecast in forecasts:
        spread = f" +- {forecast.error:,.0f}" if forecast.error else ""
        chosen = "  <- this one" if forecast.threshold == prepared.measure.threshold else ""
        click.echo(f"{float(abs(forecast.threshold)):>14.6g}  {forecast.pairs:,.0f}{spread}{chosen}")
