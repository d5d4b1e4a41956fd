"""`lshjoin warmup`."""

from typing import Any

import click

from lshjoin.cli import shared


@click.command(cls=shared.Command)
@shared.run_options
def warmup(**values: Any) -> None:
    """Compile every kernel now, so that no later run has to.

    The code goes to $LSHJOIN_CACHE_DIR, or else to lshjoin in the user's cache folder.

    \b
    Example:
      LSHJOIN_CACHE_DIR=/opt/lshjoin-cache lshjoin warmup
    """
    settings, context = shared.start(values, [])

    from lshjoin.commands.warmup import compile_everything

    shared.finish({}, [f"the kernels are ready in {compile_everything(context)}"], settings, context)
