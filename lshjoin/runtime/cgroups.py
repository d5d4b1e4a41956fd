"""The memory and CPU limits that Linux control groups put on this process. Nothing heavy is imported.

A limit on any parent group binds too, so each is read from the process's own group up to the top of the
hierarchy. Version 1 has a hierarchy for each set of controllers, version 2 has one for all, and a hybrid
system has both. The `root` arguments stand for `/`, so that a test can lay out a system of its own.
"""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_UNIFIED = ""  # /proc/self/cgroup lists no controller for the hierarchy of version 2


def memory_limits(root: Path = Path("/")) -> list[int]:
    """Every memory limit on this process, in bytes."""
    files = [folder / "memory.max" for folder in _folders(_UNIFIED, root)]
    files += [folder / "memory.limit_in_bytes" for folder in _folders("memory", root)]
    limits = []
    for path in files:
        with contextlib.suppress(OSError, ValueError):  # The file is absent, or says "max".
            limits.append(int(path.read_text()))
    return limits


def cpu_quotas(root: Path = Path("/")) -> list[float]:
    """Every CPU quota on this process, in cores."""
    sources = [[folder / "cpu.max"] for folder in _folders(_UNIFIED, root)]
    for folder in _folders("cpu", root):
        sources.append([folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us"])
    quotas = []
    for files in sources:
        with contextlib.suppress(OSError, ValueError):  # A file is absent, or says "max".
            quota, period = map(int, " ".join(path.read_text() for path in files).split())
            if quota > 0:  # Version 1 writes -1 for no quota.
                quotas.append(quota / period)
    return quotas


def _folders(controller: str, root: Path) -> Iterator[Path]:
    """The folders of this process's group and of its parents, in the hierarchy that has `controller`."""
    group = _own_group(controller, root)
    usual_mount = PurePosixPath("/"), f"/sys/fs/cgroup/{controller}"
    for top, mount_point in list(_mounts(controller, root)) or [usual_mount]:
        # A container mounts only its own part of the hierarchy, so `top` is not always "/".
        inside = PurePosixPath()
        if group.is_relative_to(top) and ".." not in group.parts:
            inside = group.relative_to(top)
        for folder in (inside, *inside.parents):
            yield root / mount_point.lstrip("/") / folder


def _own_group(controller: str, root: Path) -> PurePosixPath:
    """The group that a line such as `4:cpu,cpuacct:/slurm/job_7` names for `controller`."""
    for line in _lines(root / "proc/self/cgroup"):
        fields = line.split(":", 2)
        if len(fields) == 3 and controller in fields[1].split(","):
            return PurePosixPath(fields[2])
    return PurePosixPath("/")


def _mounts(controller: str, root: Path) -> Iterator[tuple[PurePosixPath, str]]:
    """For each mount of the controller's hierarchy, the group at its top and its mount point."""
    for line in _lines(root / "proc/self/mountinfo"):
        place, _, file_system = line.partition(" - ")
        kind, options = file_system.partition(" ")[0], file_system.rpartition(" ")[2].split(",")
        if (kind == "cgroup2" and controller == _UNIFIED) or (kind == "cgroup" and controller in options):
            top, mount_point = map(_unescape, place.split(" ")[3:5])
            yield PurePosixPath(top), mount_point


def _unescape(field: str) -> str:
    """The kernel writes a space, a tab or a backslash in a mount's path as three octal digits."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)


def _lines(path: Path) -> list[str]:
    try:
        return os.fsdecode(path.read_bytes()).split("\n")
    except OSError:  # This is not Linux, or /proc is not mounted.
        return []
