"""`lshjoin sketch`."""

import click

from lshjoin.cli import shared
from lshjoin.cli.summary import describe_records
from lshjoin.errors import OptionError
from lshjoin.storage.location import Location


@click.command(cls=shared.Command)
@shared.inputs_argument
def sketch(inputs: tuple[Location, ...], **values: object) -> None:
    """Hash every record into a sketch file, for `candidates` and `prune`.

    \b
    Example:
      lshjoin sketch data.sets -o sketch.parquet
    """
    spec = shared.spec_of(values)
    if not spec.output or spec.output.suffix.lower() != ".parquet":
        raise OptionError(f"{spec.output}: a sketch is Parquet; end the name in .parquet")
    context = shared.start(spec, inputs)

    from lshjoin.commands.sketch import write_sketch

    with write_sketch(inputs, spec.right, spec, spec.output, context) as report:
        hashes = f"{report['hashes']:,} {report['family']} hashes"
        wrote = f"wrote {hashes} a record, for {report['measure']}, to {spec.output}"
        shared.finish(report, [describe_records(report), wrote], spec, context)
