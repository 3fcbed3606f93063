"""Limits of control groups, read from imitations of /proc and /sys."""

import math
import os
import sys

import pytest

from pymanopt_tucker._support import cgroups, memory, threads

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX paths")

SYSTEMS = {
    "systemd, limited on a slice above the process": (
        "0::/work.slice/job.scope",
        {
            "work.slice/memory.max": "50000000000",
            "work.slice/cpu.max": "250000 100000",
            "work.slice/job.scope/memory.max": "max",
            "work.slice/job.scope/cpu.max": "max 100000",
            "other.slice/memory.max": "1",
        },
    ),
    "Slurm on version 1, beside an empty version 2": (
        "4:memory:/slurm/job_7/step_0\n3:cpuset:/x\n2:cpu,cpuacct:/slurm/job_7\n0::/",
        {
            "memory/slurm/memory.limit_in_bytes": "9223372036854771712",
            "memory/slurm/job_7/memory.limit_in_bytes": "50000000000",
            "memory/slurm/job_7/step_0/memory.limit_in_bytes": "60000000000",
            "cpu/cpu.cfs_quota_us": "-1",
            "cpu/cpu.cfs_period_us": "100000",
            "cpu/slurm/job_7/cpu.cfs_quota_us": "125000",
            "cpu/slurm/job_7/cpu.cfs_period_us": "50000",
        },
    ),
    "a container, whose own group is at the top": (
        "0::/docker/a:b",
        {"memory.max": "50000000000", "cpu.max": "250000 100000"},
    ),
}


@pytest.fixture
def imitate(tmp_path, monkeypatch):
    def write(membership, files):
        for name, text in (files | {"cgroup": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    monkeypatch.setattr(cgroups, "PROCESS", tmp_path)
    monkeypatch.setattr(cgroups, "MOUNT", tmp_path)
    cgroups.cpu_limit.cache_clear()
    yield write
    cgroups.cpu_limit.cache_clear()


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_tightest_limit_above_the_process_counts(imitate, system):
    imitate(*SYSTEMS[system])
    assert (cgroups.memory_limit(), cgroups.cpu_limit()) == (5e10, 2.5)


def test_without_control_groups_there_is_no_limit(imitate):
    assert cgroups.memory_limit() == cgroups.cpu_limit() == math.inf


def test_the_limits_bound_the_work(imitate, monkeypatch):
    files = {"job/memory.max": str(2**24), "job/cpu.max": "250000 100000"}
    imitate("0::/job/step", files)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert threads.thread_count() == 3
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert threads.thread_count() == 2
    assert not memory.fits_in_memory(2**25)


@pytest.mark.parametrize("name", ["заполнение.py".encode()[:15], b"x: y kB", b"\xff\x85"])
def test_the_name_of_the_process_may_be_any_bytes(tmp_path, monkeypatch, name):
    (tmp_path / "status").write_bytes(b"Name:\t" + name + b"\nRssAnon:\t  1000 kB\n")
    monkeypatch.setattr(memory, "PROCESS", tmp_path)
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**25 + 1024 * 1000)
    assert memory.fits_in_memory(2**25) and not memory.fits_in_memory(2**25 + 1)
