"""Limits are found in each layout of control groups, which the tests lay out in a folder."""

import pytest

from lshjoin.runtime.cgroups import cpu_quotas, memory_limits

NO_LIMIT = 9223372036854771712


def mount(top, point, kind, options="rw"):
    return f"35 25 0:30 {top} {point} rw,nosuid shared:9 - {kind} cgroup {options}\n"


def quota(folder, microseconds):
    return {f"{folder}/cpu.cfs_quota_us": microseconds, f"{folder}/cpu.cfs_period_us": 100_000}


LAYOUTS = {
    "version 1 under Slurm": {
        "proc/self/cgroup": "5:cpuset:/other\n4:cpu,cpuacct:/slurm/job/step\n3:memory:/slurm/job/step\n",
        "proc/self/mountinfo": mount("/", "/sys/fs/cgroup/cpuset", "cgroup", "rw,cpuset")
        + mount("/", "/sys/fs/cgroup/cpu,cpuacct", "cgroup", "rw,cpu,cpuacct")
        + mount("/", "/sys/fs/cgroup/memory", "cgroup", "rw,memory"),
        "sys/fs/cgroup/memory/memory.limit_in_bytes": NO_LIMIT,
        "sys/fs/cgroup/memory/slurm/job/memory.limit_in_bytes": 1000,
        "sys/fs/cgroup/memory/slurm/job/step/memory.limit_in_bytes": NO_LIMIT,
        "sys/fs/cgroup/memory/slurm/another/memory.limit_in_bytes": 1,
        **quota("sys/fs/cgroup/cpu,cpuacct/slurm/job", 250_000),
        **quota("sys/fs/cgroup/cpu,cpuacct/slurm/job/step", -1),
        **quota("sys/fs/cgroup/cpu,cpuacct/other", 1),
    },
    "version 1 in a container that mounts only its own part": {
        "proc/self/cgroup": "4:cpuacct,cpu:/docker/a/inner\n3:memory:/docker/a/inner\n",
        "proc/self/mountinfo": mount("/docker/a", "/sys/fs/cgroup/cpu", "cgroup", "rw,cpuacct,cpu")
        + mount("/docker/a", "/sys/fs/cgroup/memory", "cgroup", "rw,memory"),
        "sys/fs/cgroup/memory/memory.limit_in_bytes": 2000,
        "sys/fs/cgroup/memory/inner/memory.limit_in_bytes": 1000,
        **quota("sys/fs/cgroup/cpu", 250_000),
    },
    "hybrid, mounted in an unusual place": {
        "proc/self/cgroup": "3:memory:/job:7\n1:name=systemd:/x\n0::/a/b\n",
        "proc/self/mountinfo": mount("/", "/sys/fs/cgroup/unified", "cgroup2")
        + mount("/", r"/my\040groups", "cgroup", "rw,memory"),
        "my groups/job:7/memory.limit_in_bytes": 1000,
        "sys/fs/cgroup/unified/a/cpu.max": "250000 100000",
    },
    "version 2 without a list of mounts": {
        "proc/self/cgroup": "0::/a/b\n",
        "sys/fs/cgroup/a/b/memory.max": "max",
        "sys/fs/cgroup/a/memory.max": 1000,
        "sys/fs/cgroup/a/b/cpu.max": "max 100000",
        "sys/fs/cgroup/a/cpu.max": "250000 100000",
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_limits_are_found(tmp_path, layout):
    for name, content in LAYOUTS[layout].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert min(memory_limits(tmp_path)) == 1000
    assert cpu_quotas(tmp_path) == [2.5]


def test_a_system_without_control_groups_has_no_limits(tmp_path):
    assert memory_limits(tmp_path) == cpu_quotas(tmp_path) == []
