"""`lshjoin info`."""

import json

import click

from lshjoin.cli import shared
from lshjoin.options.messages import spell
from lshjoin.runtime.messages import printable


@click.command(cls=shared.Command)
@click.argument("file", type=shared.SOURCE)
def info(file: str, **values: object) -> None:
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
        if isinstance(value, dict):
            value = ", ".join(
                f"{key.replace('_', ' ')} {spell(item)}"
                for key, item in value.items()
                if item or key in ("seed", "least")
            )
        text = (
            ("yes" if value else "no")
            if isinstance(value, bool)
            else f"{value:,}"
            if isinstance(value, int)
            else spell(value)
        )
        click.echo(f"{name.replace('_', ' '):<18} {printable(text or 'none')}")
