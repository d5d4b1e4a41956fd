"""`lshjoin warmup`."""

import click

from lshjoin.cli import shared


@click.command(cls=shared.Command)
def warmup(**values: object) -> None:
    """Compile all the inner loops now, so that no later run has to.

    The code goes to $LSHJOIN_CACHE_DIR, or else to lshjoin in the user's cache folder.

    \b
    Example:
      LSHJOIN_CACHE_DIR=/opt/lshjoin-cache lshjoin warmup
    """
    spec = shared.spec_of(values)
    context = shared.start(spec, [])

    from lshjoin.runtime.compiling.ahead import compile_everything

    shared.finish({}, [f"the kernels are ready in {compile_everything(context)}"], spec, context)
