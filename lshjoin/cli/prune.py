"""`lshjoin prune`."""

from typing import Any

import click

from lshjoin.cli import shared
from lshjoin.cli.summary import describe_guarantee, describe_output
from lshjoin.errors import OptionError
from lshjoin.io.output.formats import output_format
from lshjoin.options.choices import DEFAULT_ALPHA, DEFAULT_DELTA, DEFAULT_GAMMA
from lshjoin.runtime.messages import counted, percent_down


@click.command(cls=shared.Command)
@click.argument("candidates", type=shared.SOURCE)
@shared.option(
    "Options",
    "--sketch",
    type=shared.SOURCE,
    required=True,
    metavar="FILE",
    help="The sketch of the records.",
)
@shared.option(
    "Options",
    "--right",
    type=shared.SOURCE,
    multiple=True,
    metavar="FILE",
    help="The right side's sketch, if it is a file of its own.",
)
@shared.threshold_option
@shared.measure_options
@shared.test_option
@shared.option(
    "How to search",
    "--alpha",
    type=shared.Share(0.5),
    metavar="A",
    help=f"The chance of pruning a true pair. Default: {DEFAULT_ALPHA}.",
)
@shared.seed_option
@shared.output_option
@shared.option(
    "Output", "--estimate", is_flag=True, help="Add the column `estimate`, from the sketches alone."
)
@shared.option(
    "Output",
    "--delta",
    type=shared.Share(0.5),
    metavar="D",
    help=f"An estimate's error. Default: {DEFAULT_DELTA}, or what the sketch allows.",
)
@shared.option(
    "Output",
    "--gamma",
    type=shared.Share(0.5),
    metavar="G",
    help=f"The chance of a larger error. Default: {DEFAULT_GAMMA}.",
)
@shared.report_option
@shared.task_options
@shared.run_options
def prune(candidates: str, **values: Any) -> None:
    """Drop the candidates whose sketches show that they are not similar.

    \b
    Example:
      lshjoin prune candidates.parquet --sketch sketch.parquet -o survivors.parquet
    """
    output_format(values["output"])
    if len(values["right"]) > 1:
        raise OptionError("a side is one sketch file; sketch its inputs together")
    settings, context = shared.start(values, [candidates, values["sketch"]], prints=not values["output"])

    from lshjoin.commands.prune import write_survivors

    report = write_survivors(
        candidates, [values["sketch"], *values["right"]], settings, values["output"], context
    )
    summary = [
        f"put {counted(report['candidates'], 'candidate')} to the test {report['test']}, at "
        f"{report['hashes_per_pair']:.1f} hashes a pair",
        f"it loses {report['test_loss']:.3%} of the pairs on the threshold: "
        f"{describe_guarantee(report['guaranteed_recall'])}",
    ]
    if "delta" in report:
        summary.append(
            f"an estimate is within {report['delta']:g} with probability {percent_down(report['coverage'])}"
        )
    shared.finish(
        report, [*summary, describe_output(report["pairs"], "survivor", values["output"])], settings, context
    )
