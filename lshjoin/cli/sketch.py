"""`lshjoin sketch`."""

from typing import Any

import click

from lshjoin.cli import shared
from lshjoin.cli.summary import describe_records
from lshjoin.errors import OptionError


@click.command(cls=shared.Command)
@shared.inputs_argument
@shared.option(
    "Options",
    "--hashes",
    type=int,
    metavar="N",
    help="For each record, rounded up to 64s. Default: 512, or 2048 for cosine and Hamming.",
)
@shared.similarity_options
@shared.seed_option
@shared.reading_options
@shared.option(
    "Output",
    "-o",
    "--output",
    type=shared.FILE,
    required=True,
    metavar="FILE",
    help="The sketch, a .parquet file.",
)
@shared.report_option
@shared.task_options
@shared.run_options
def sketch(inputs: tuple[str, ...], **values: Any) -> None:
    """Hash every record into a sketch file, for `candidates` and `prune`.

    \b
    Example:
      lshjoin sketch data.sets -o sketch.parquet
    """
    if values["output"].suffix.lower() != ".parquet":
        raise OptionError(f"{values['output']}: a sketch is Parquet; end the name in .parquet")
    settings, context = shared.start(values, inputs)

    from lshjoin.commands.sketch import write_sketch

    report = write_sketch(inputs, values["right"], settings, values["output"], context)
    wrote = (
        f"wrote {report['hashes']:,} {report['family']} hashes a record, for {report['measure']}, to "
        f"{values['output']}"
    )
    shared.finish(report, [describe_records(report), wrote], settings, context)
