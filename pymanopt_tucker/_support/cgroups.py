"""The limits that Linux's control groups set: those of a container, a Slurm job or a service.

A limit holds for all the groups below it, so each one from this process's up to the top counts.
"""

import math
import os
from functools import cache
from pathlib import Path

PROCESS = Path("/proc/self")
MOUNT = Path("/sys/fs/cgroup")


def memory_limit() -> float:
    """The bytes that this process's groups may hold, or infinity."""
    names = ("memory.max", "memory.limit_in_bytes")  # in version 2, and in version 1
    limits = [size for group in _groups("memory") for size in _numbers(group, *names)]
    return min(limits, default=math.inf)


@cache
def cpu_limit() -> float:
    """The cores' worth of time that this process's groups may use, or infinity."""
    names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")  # one file, or two in version 1
    quotas = [_numbers(group, *names) for group in _groups("cpu")]
    return min((pair[0] / pair[1] for pair in quotas if len(pair) == 2), default=math.inf)


def _groups(controller: str) -> list[Path]:
    """Return the folders of this process's groups and their ancestors, in both versions of cgroups.

    A container has its own group at the top of the mount, and then lacks the deeper folders.
    """
    groups = []
    for line in system_text(PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        is_version_2 = not controllers
        if is_version_2 or controller in controllers.split(","):
            top = MOUNT if is_version_2 else MOUNT / controller
            own = Path(path.lstrip("/"))
            groups += [top / group for group in (own, *own.parents)]
    return groups


def _numbers(group: Path, *names: str) -> list[int]:
    """The numbers in a group's files. Those that stand for no limit, max and -1, are left out."""
    return [
        int(word) for name in names for word in system_text(group / name).split() if word.isdigit()
    ]


def system_text(path: Path) -> str:
    """A file of the kernel's, whose names need not be valid text. It is empty if it is missing."""
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
