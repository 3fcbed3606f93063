"""The limits that Linux's control groups set: those of a container, a Slurm job or a service.

A limit holds for all the groups below it, so each one from this process's up to the top counts.
"""

import math
import os
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")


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


@cache
def _groups(controller: str) -> list[Path]:
    """The folders of this process's groups and their ancestors, in both versions of cgroups."""
    paths = {}
    for line in _lines(PROCESS / "cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    groups = []
    for system, root, folder in _mounts(controller):
        # A container's mount may show only a branch of the tree, and the process may be outside.
        own = paths.get(system, root)
        below = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
        groups += [folder / part for part in (below, *below.parents) if ".." not in part.parts]
    return groups


def _mounts(controller: str) -> Iterator[tuple[str, PurePosixPath, Path]]:
    """The file system, the group at the top and the folder of each mount that may set a limit."""
    for line in _lines(PROCESS / "mountinfo"):
        mount, _, source = (part.split(" ") for part in line.partition(" - "))
        system, options = source[0], source[-1].split(",")
        if system == "cgroup2" or (system == "cgroup" and controller in options):
            yield system, PurePosixPath(_unescaped(mount[3])), Path(_unescaped(mount[4]))


def _unescaped(path: str) -> str:
    """The kernel writes a space or a backslash in a mount's path as an octal escape."""
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path)


def _numbers(group: Path, *names: str) -> list[int]:
    """The numbers in a group's files. Those that stand for no limit, max and -1, are left out."""
    return [
        int(word) for name in names for word in system_text(group / name).split() if word.isdigit()
    ]


def _lines(path: Path) -> list[str]:
    """Split at line feeds alone: a name may hold the other characters that end a line."""
    return [line for line in system_text(path).split("\n") if line]


def system_text(path: Path) -> str:
    """A file of the kernel's, whose names need not be valid text. It is empty if it is missing."""
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
