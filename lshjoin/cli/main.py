"""The `lshjoin` command: its subcommands, and how each kind of failure ends."""

import contextlib
import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from types import FrameType
from typing import NoReturn

import click

from lshjoin.cli import shared
from lshjoin.cli.candidates import candidates
from lshjoin.cli.dedup import dedup
from lshjoin.cli.evaluate import evaluate
from lshjoin.cli.index import index
from lshjoin.cli.info import info
from lshjoin.cli.join import join
from lshjoin.cli.prune import prune
from lshjoin.cli.query import query
from lshjoin.cli.review import review
from lshjoin.cli.sketch import sketch
from lshjoin.cli.warmup import warmup
from lshjoin.errors import LshjoinError, OptionError
from lshjoin.runtime.limits import describe_exhaustion, spare_address_space
from lshjoin.runtime.memory import reuse_freed_memory
from lshjoin.runtime.messages import say
from lshjoin.storage.descriptors import occupy_closed_outputs
from lshjoin.version import VERSION

_OBJECTS_PER_COLLECTION = 20_000
_COMMANDS = {
    "Find similar records": [join, dedup],
    "Check a result": [review, evaluate],
    "Save records, and search them later": [index, query],
    "Run a join in stages": [sketch, candidates, prune],
    "Other commands": [info, warmup],
}


class _Stopped(BaseException):
    """A signal or a closed pipe asked the run to end. It unwinds like Ctrl-C, so that drafts are removed."""

    def __init__(self, number: int) -> None:
        self.status = 128 + number  # This is what a shell reports for a program that the signal ended.


class _Group(click.Group):
    """The group of commands. It hides a closed pipe from click, which would end the run with status 1."""

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self.commands))
        for title, commands in _COMMANDS.items():
            # The first line of a command's help is shown whole, and wrapped if need be.
            rows = [(f"{cmd.name:{width}}", (cmd.help or "").partition("\n")[0]) for cmd in commands]
            with formatter.section(title):
                formatter.write_dl(rows)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with _stopping_on_closed_pipe():  # --help and --version print while they are parsed.
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> object:
        with _stopping_on_closed_pipe():
            return super().invoke(ctx)


@contextlib.contextmanager
def _stopping_on_closed_pipe() -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise _Stopped(signal.SIGPIPE) from None


@click.group(
    cls=_Group,
    commands=[command for commands in _COMMANDS.values() for command in commands],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(VERSION, message="lshjoin %(version)s")
def cli() -> None:
    """Find every pair of similar records, exactly or at a stated recall.

    \b
    Examples:
      lshjoin join data.csv --column title -t 0.8 -o pairs.csv --review review.html
      lshjoin dedup corpus.jsonl --tokens words:5 -t 0.8 -o kept.jsonl

    `lshjoin COMMAND --help` lists a command's options.
    """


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
    except _Stopped as stop:
        return stop.status
    except Exception as error:
        # A limit can strike anywhere, and the code that meets it may blame a file that is not at fault.
        if exhaustion := describe_exhaustion(error):
            return _fail(exhaustion, 1)
        if isinstance(error, LshjoinError):
            return _fail(str(error), 2 if isinstance(error, OptionError) else 1)
        raise


def main() -> NoReturn:
    """Set up the process, run the command line in `sys.argv`, and exit with its status."""
    occupy_closed_outputs()
    _stop_on_signals()
    # A run calls BLAS on its own threads. OpenBLAS would start one more for each core, and have them spin.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    # Importing makes many objects and no garbage. The usual threshold would go through them again and again.
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    spare_address_space()
    reuse_freed_memory()
    shared.is_own_process = True
    try:
        status = run_command()
    except OSError as error:  # No command has explained this one, as when standard output is on a full disk.
        place = f"{error.filename}: " if error.filename else ""
        cause = error.strerror or error
        status = _fail(f"{place}{cause}; check the paths, their permissions and the free space", 1)
    for stream in filter(None, (sys.stdout, sys.stderr)):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()
    # Every output is closed by now. Tearing down Python and waiting for threads would only add time.
    os._exit(status)


def _stop_on_signals() -> None:
    def stop(number: int, frame: FrameType | None) -> NoReturn:
        raise _Stopped(number)

    def stop_again(lost: "sys.UnraisableHookArgs") -> None:
        """Resend a signal whose exception was lost in a callback from C, as it may be while LLVM compiles."""
        if isinstance(lost.exc_value, _Stopped):
            threading.Timer(0.05, os.kill, (os.getpid(), lost.exc_value.status - 128)).start()
        else:
            sys.__unraisablehook__(lost)

    sys.unraisablehook = stop_again
    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:  # A background job may have it ignored.
            signal.signal(number, stop)


def _fail(message: str, status: int) -> int:
    say(f"lshjoin: error: {message}")
    return status
