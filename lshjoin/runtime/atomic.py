"""Outputs that appear complete or not at all."""

import contextlib
import os
import secrets
import stat
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from lshjoin.errors import LshjoinError, OptionError, ResourceError

_OWN_FILES = "/proc/self/fd"


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[object]) -> None:
    """Refuse, before any work, an output that cannot be written or that is an input or another output."""
    taken = {Path(item).resolve(): "an input" for item in inputs if isinstance(item, str | os.PathLike)}
    for output in filter(None, outputs):
        if _is_stream(output):
            continue
        target = output.resolve()
        if target in taken:
            raise OptionError(f"{output}: this output is also {taken[target]}; choose another name")
        taken[target] = "another output"
        if target.is_dir():
            raise ResourceError(f"{output}: is a folder; give a file name")
        with reporting_write_failure(output):
            draft = _draft_name(target)
            draft.touch()
            draft.unlink()


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the name `path` only when the block ends without an error.

    A device or a named pipe cannot be replaced, and is written directly.
    """
    with reporting_write_failure(path):
        if _is_stream(path):
            with path.open("wb") as stream:
                yield stream
            return
        target = path.resolve()  # replace the file behind a link, not the link
        draft = _draft_name(target)
        try:
            nameless = _open_nameless(target.parent)
            with nameless or draft.open("x+b") as file:
                with contextlib.suppress(OSError):  # a new file, or a file system without modes
                    os.fchmod(file.fileno(), stat.S_IMODE(target.stat().st_mode))
                yield file
                file.flush()
                os.fsync(file.fileno())
                if nameless:
                    # Naming a descriptor as the folder makes Python use linkat, which can follow this link.
                    os.link(f"{_OWN_FILES}/{file.fileno()}", draft, src_dir_fd=file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def _open_nameless(folder: Path) -> BinaryIO | None:
    """Where the system allows it, a draft with no name, so that not even SIGKILL leaves it behind."""
    try:
        return (
            os.fdopen(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666), "wb")
            if Path(_OWN_FILES).is_dir()
            else None
        )
    except (AttributeError, OSError):
        return None


def _is_stream(path: Path) -> bool:
    try:
        mode = path.stat().st_mode
    except OSError:
        return False
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))


def _draft_name(target: Path) -> Path:
    return target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.part")


@contextlib.contextmanager
def reporting_write_failure(
    path: Path | str,
    failure: str = "cannot write",
    remedy: str = "check the folder, its permissions and its space",
) -> Iterator[None]:
    try:
        yield
    except (LshjoinError, BrokenPipeError):
        raise
    except OSError as error:
        raise ResourceError(f"{path}: {failure}: {error.strerror or error}; {remedy}") from error
