"""`lshjoin candidates`."""

from typing import Any

import click

from lshjoin.cli import shared
from lshjoin.cli.summary import describe_output, describe_search
from lshjoin.io.output.formats import output_format
from lshjoin.options.choices import CANDIDATES_RECALL, HASHINGS


@click.command(cls=shared.Command)
@shared.inputs_argument
@shared.similarity_options
@shared.method_options(CANDIDATES_RECALL)
@shared.choice(
    "How to search",
    "--hashing",
    choices=HASHINGS,
    about="Whether bands share hashes. Default: the cheaper; independent for --bands.",
)
@shared.reading_options
@shared.output_option
@shared.report_option
@shared.task_options
@shared.run_options
def candidates(inputs: tuple[str, ...], **values: Any) -> None:
    """List the pairs that may be similar, from a sketch or from the input itself.

    The default method is lsh. allpairs and chosen-path need the input.

    \b
    Example:
      lshjoin candidates sketch.parquet -t 0.8 --method lsh -o candidates.parquet
    """
    output_format(values["output"])
    settings, context = shared.start(values, inputs, prints=not values["output"])

    from lshjoin.commands.candidates import write_candidates

    report = write_candidates(inputs, values["right"], settings, values["output"], context)
    shared.finish(
        report,
        [describe_search(report), describe_output(report["pairs"], "candidate", values["output"])],
        settings,
        context,
    )
