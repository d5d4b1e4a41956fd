"""`lshjoin prune`."""

import click

from lshjoin.cli import shared
from lshjoin.cli.summary import describe_guarantee, describe_output
from lshjoin.errors import OptionError
from lshjoin.io.output.formats import output_format
from lshjoin.runtime.messages import counted, percent_down
from lshjoin.storage.location import Location


@click.command(cls=shared.Command)
@click.argument("candidates", type=shared.SOURCE)
def prune(candidates: Location, **values: object) -> None:
    """Drop the candidates whose sketches show that they are not similar.

    \b
    Example:
      lshjoin prune candidates.parquet --sketch sketch.parquet -o survivors.parquet
    """
    spec = shared.spec_of(values)
    output_format(spec.output)
    if len(spec.right) > 1:
        raise OptionError("a side is one sketch file; sketch its inputs together")
    context = shared.start(spec, [candidates], prints=not spec.output)

    from lshjoin.commands.prune import write_survivors

    with write_survivors(candidates, [spec.sketch, *spec.right], spec, context) as report:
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
        summary.append(describe_output(report["pairs"], "survivor", spec.output))
        shared.finish(report, summary, spec, context)
