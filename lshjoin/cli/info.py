"""`lshjoin info`."""

import json
from typing import Any

import click

from lshjoin.cli import shared
from lshjoin.options.spec import spell
from lshjoin.runtime.messages import printable


@click.command(cls=shared.Command)
@click.argument("file", type=shared.SOURCE)
@shared.reading_options
@shared.option("Output", "--json", "as_json", is_flag=True, help="Print JSON.")
@shared.run_options
def info(file: str, as_json: bool, **values: Any) -> None:
    """Describe an input, or a file that lshjoin wrote.

    \b
    Example:
      lshjoin info sketch.parquet --json
    """
    settings, context = shared.start(values, [file], prints=True)

    from lshjoin.commands.info import describe_file

    facts = describe_file(file, settings, context)
    if as_json:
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
