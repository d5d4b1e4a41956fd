"""`lshjoin info`."""

import json

import click

from lshjoin.cli import shared
from lshjoin.options.wording import spell
from lshjoin.runtime.messages import printable
from lshjoin.storage.location import Location


@click.command(cls=shared.Command)
@click.argument("file", type=shared.SOURCE)
def info(file: Location, **values: object) -> None:
    """Describe an input, or a file that lshjoin wrote.

    \b
    Example:
      lshjoin info sketch.parquet --json
    """
    spec = shared.spec_of(values)
    context = shared.start(spec, [file], prints=True)

    from lshjoin.commands.info import describe_file

    facts = describe_file(file, spec, context)
    if spec.json:
        click.echo(json.dumps(facts, indent=2))
        return
    for name, value in facts.items():
        click.echo(f"{name.replace('_', ' '):<18} {printable(_spell_fact(value) or 'none')}")


def _spell_fact(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, dict):
        value = ", ".join(
            f"{key.replace('_', ' ')} {spell(item)}"
            for key, item in value.items()
            if (item or key in ("seed", "least")) and key != "reads_as_first_release"
        )
    return spell(value)
