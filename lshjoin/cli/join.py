"""`lshjoin join`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from lshjoin.cli import shared
from lshjoin.cli.input_options import input_options, take_read_options
from lshjoin.cli.summary import describe_method, describe_records, describe_search
from lshjoin.errors import OptionError
from lshjoin.options import Similarity, parse_threshold
from lshjoin.results.formats import output_format
from lshjoin.runtime.atomic import check_outputs
from lshjoin.runtime.messages import counted

if TYPE_CHECKING:
    from lshjoin.jobs.join import Join


@click.command()
@shared.inputs_argument
@shared.right_option
@shared.similarity_options
@shared.strategy_options
@input_options
@shared.output_option
@click.option("--sort", is_flag=True, help="Order the rows by left, then right record.")
@click.option("--explain", is_flag=True, help="Print the plan and the pairs to expect, without joining.")
@shared.report_option
@shared.run_options
def join(
    inputs: tuple[str, ...],
    right: tuple[str, ...],
    output: Path | None,
    sort: bool,
    explain: bool,
    report: Path | None,
    **values: Any,
) -> None:
    """Find every pair of similar records, with its exact score.

    \b
    Examples:
      lshjoin join data.sets -t 0.8 -o pairs.parquet
      lshjoin join a.csv --right b.csv --column title --id-column id --weights tfidf -t 0.6
    """
    if values["threshold"] is None:
        raise OptionError("give the least similarity with -t, such as -t 0.8")
    similarity = Similarity(
        parse_threshold(values["threshold"]), values["measure"], values["weights"] or "raw"
    )
    strategy, reading = shared.take_strategy(values), take_read_options(values)
    output_kind = output_format(output)
    check_outputs([output, report], [*inputs, *right])
    run = shared.start_run(values)

    from lshjoin.jobs.join import Join
    from lshjoin.records.read import read_records

    with run.phase("read"):
        records = read_records(inputs, right, reading, run)
        source = {"output": output_kind}
    job = Join(records, similarity, strategy, run)
    del records
    if explain:
        _explain(job)
    else:
        job.write(output, sort, source)
        run.notice(describe_records(job.report()))
        run.notice(describe_search(job.report()))
        where = output or "standard output"
        run.notice(f"wrote {counted(job.pairs_found, 'pair')} to {where} in {run.seconds()['total']:.1f} s")
    shared.write_report(report, job.report(), run)


def _explain(job: "Join") -> None:
    from lshjoin.planning.forecast import forecast_pairs

    click.echo(describe_records(job.report()))
    click.echo(describe_search(job.report()))
    if job.plan.estimates:
        click.echo("\nestimated seconds on one thread:")
    for estimate in sorted(
        job.plan.estimates, key=lambda estimate: (not estimate.complete, estimate.seconds)
    ):
        method = estimate.method
        seconds = f"{'' if estimate.complete else '> '}{estimate.seconds:,.3f}"
        chosen = "  <- chosen" if method == job.plan.method else ""
        click.echo(
            f"{seconds:>14}  {describe_method(method.name, method.strategy, method.parameters())}{chosen}"
        )
    with job.run.phase("plan"):
        forecasts = forecast_pairs(
            job.prepared.layout, job.prepared.groups, job.measure, job.strategy.seed, job.run
        )
    click.echo("\npairs to expect:")
    for forecast in forecasts:
        spread = f" +- {forecast.error:,.0f}" if forecast.error else ""
        chosen = "  <- this threshold" if forecast.threshold == job.measure.threshold else ""
        click.echo(f"{float(forecast.threshold):>14.6g}  {forecast.pairs:,.0f}{spread}{chosen}")
