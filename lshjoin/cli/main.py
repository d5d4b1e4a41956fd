"""The `lshjoin` command: its subcommands, and how each kind of failure ends."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Sequence
from types import FrameType
from typing import Any, NoReturn

import click

from lshjoin.cli.candidates import candidates
from lshjoin.cli.dedup import dedup
from lshjoin.cli.evaluate import evaluate
from lshjoin.cli.index import index
from lshjoin.cli.info import info
from lshjoin.cli.join import join
from lshjoin.cli.prune import prune
from lshjoin.cli.query import query
from lshjoin.cli.sketch import sketch
from lshjoin.cli.warmup import warmup
from lshjoin.errors import LshjoinError, OptionError
from lshjoin.runtime.memory import reuse_freed_memory
from lshjoin.runtime.messages import printable
from lshjoin.version import VERSION

_CLOSED_PIPE = 141  # what a shell reports for a program that SIGPIPE ended


@click.group(
    commands=[join, dedup, index, query, sketch, candidates, prune, evaluate, info, warmup],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(VERSION, message="lshjoin %(version)s")
def cli() -> None:
    """Find every pair of similar records, exactly or at a stated recall.

    \b
    Example:
      lshjoin join data.sets -t 0.8 -o pairs.parquet
    """


class _Stopped(BaseException):
    """A signal asked the run to end. It unwinds like Ctrl-C, so that drafts are removed."""

    def __init__(self, number: int) -> None:
        self.status = 128 + number


def run_command(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    try:
        return int(cli.main(arguments, "lshjoin", standalone_mode=False) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message(), err=True)
        return 2
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "lshjoin"
        return _fail(f"{' '.join(error.format_message().split())} See `{command} --help`.", 2)
    except LshjoinError as error:
        return _fail(str(error), 2 if isinstance(error, OptionError) else 1)
    except MemoryError:
        return _fail("out of memory; give a --memory that the machine can spare", 1)
    except SystemExit:  # click's answer to a closed pipe, and the end of shell completion
        if isinstance(sys.exception().__context__, BrokenPipeError):  # type: ignore[union-attr]
            return _CLOSED_PIPE
        raise
    except _Stopped as stop:
        return stop.status


def main() -> NoReturn:
    _stop_on_signals()
    reuse_freed_memory()
    status = run_command()
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()
    # Every output is closed by now. Tearing down numba and waiting for threads would only add time.
    os._exit(status)


def _stop_on_signals() -> None:
    def stop(number: int, frame: FrameType | None) -> NoReturn:
        raise _Stopped(number)

    def stop_again(lost: Any) -> None:
        """An exception is lost if it lands in a callback from C, as it may while LLVM compiles."""
        if isinstance(lost.exc_value, _Stopped):
            threading.Timer(0.05, os.kill, (os.getpid(), lost.exc_value.status - 128)).start()
        else:
            sys.__unraisablehook__(lost)

    sys.unraisablehook = stop_again
    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:  # as in a background job
            signal.signal(number, stop)


def _fail(message: str, status: int) -> int:
    click.echo(f"lshjoin: error: {printable(message)}", err=True)
    return status
