"""`lshjoin join`."""

from typing import TYPE_CHECKING

import click

from lshjoin.cli import shared
from lshjoin.cli.summary import (
    describe_goal,
    describe_join,
    describe_method,
    describe_records,
    describe_search,
    describe_surprises,
)
from lshjoin.errors import OptionError
from lshjoin.io.output.formats import output_format
from lshjoin.storage.location import Location

if TYPE_CHECKING:
    from lshjoin.commands.explain import Explanation
    from lshjoin.planning.planner import Plan


@click.command(cls=shared.Command)
@shared.inputs_argument
def join(inputs: tuple[Location, ...], **values: object) -> None:
    """Find every pair of similar records, with its exact score.

    \b
    Examples:
      lshjoin join data.sets -t 0.8 -o pairs.parquet
      lshjoin join a.csv --right b.csv --column title --id-column id --weights tfidf --top-k 1
    """
    spec = shared.spec_of(values)
    is_parquet = output_format(spec.output) == "parquet"
    if spec.explain and spec.pairs:
        raise OptionError("--explain plans a search, and --pairs needs none; leave out one of the two")
    if spec.explain and spec.review:
        raise OptionError("--explain finds no pairs for --review to show; leave out one of the two")
    context = shared.start(spec, inputs, prints=spec.explain or not spec.output)

    if spec.explain:
        from lshjoin.commands.explain import explain_join

        _print_explanation(explanation := explain_join(inputs, spec.right, spec, context))
        shared.finish(explanation.report, ["planned"], spec, context)
        return
    from lshjoin.commands.join import open_join

    with open_join(inputs, spec.right, spec, context, is_parquet) as result:
        result.write(spec.output)
        # A work directory is cleared when this block ends, so a run whose report fails can still be resumed.
        remarks = describe_surprises(len(inputs), spec, result.shown_columns)
        report = result.report()
        shared.finish(report, describe_join(report, spec.output, spec.review, remarks), spec, context)


def _print_explanation(explanation: "Explanation") -> None:
    report, measure, route, plan, forecasts = explanation
    click.echo(describe_records(report))
    if route.name == "partitions":
        click.echo(f"{describe_goal(report)} by a method that is planned for each pair of partitions")
    else:
        click.echo(describe_search(report, with_parameters=True))
    click.echo(f"route: {route.name}, since {route.reason}")
    if plan and plan.estimates:
        _print_estimates(plan)
    if forecasts:
        click.echo(f"\npairs to expect, by {'radius' if measure.is_distance else 'threshold'}:")
    for forecast in forecasts:
        spread = f" +- {forecast.error:,.0f}" if forecast.error else ""
        chosen = "  <- this one" if forecast.threshold == measure.threshold else ""
        click.echo(f"{float(abs(forecast.threshold)):>14.6g}  {forecast.pairs:,.0f}{spread}{chosen}")


def _print_estimates(plan: "Plan") -> None:
    click.echo("\nestimated seconds on one thread:")
    for estimate in sorted(plan.estimates, key=lambda estimate: (not estimate.complete, estimate.seconds)):
        seconds = f"{'' if estimate.complete else '> '}{estimate.seconds:,.3f}"
        chosen = "  <- chosen" if estimate.method == getattr(plan.method, "inner", plan.method) else ""
        click.echo(f"{seconds:>14}  {describe_method(estimate.method.describe())}{chosen}")
