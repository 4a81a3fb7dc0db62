"""The memory and cores that a process may use, on made-up systems."""

import ctypes
import os
import sys
from types import SimpleNamespace

import pytest

from mivque._runtime import limits

MIB = 2**20
NO_LIMIT = "9223372036854771712"


@pytest.fixture
def system(monkeypatch):
    """The text of the files of a machine with 48 cores and 4,096 MiB."""
    files = {}
    monkeypatch.setattr(limits, "_read", lambda path: files.get(str(path), ""))
    monkeypatch.setattr(limits, "_physical_memory", lambda: [4096 * MIB])
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(48), raising=False)
    if sys.platform != "win32":
        import resource

        monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)
    return files


LAYOUTS = {
    "no control groups": ({}, 4096, 48),
    "version 2, in a container": (
        {
            "/proc/self/cgroup": "0::/\n",
            "/sys/fs/cgroup/memory.max": f"{300 * MIB}\n",
            "/sys/fs/cgroup/cpu.max": "250000 100000\n",
        },
        300,
        3,
    ),
    "version 2, tightest in different ancestors": (
        {
            "/proc/self/cgroup": "0::/users/run:7/step\n",
            "/sys/fs/cgroup/users/memory.max": f"{200 * MIB}\n",
            "/sys/fs/cgroup/users/cpu.max": "800000 100000\n",
            "/sys/fs/cgroup/users/run:7/memory.max": f"{900 * MIB}\n",
            "/sys/fs/cgroup/users/run:7/cpu.max": "5000 50000\n",
            "/sys/fs/cgroup/users/run:7/step/memory.max": "max\n",
            "/sys/fs/cgroup/users/run:7/step/cpu.max": "max 100000\n",
            "/sys/fs/cgroup/users/neighbour/memory.max": f"{MIB}\n",
        },
        200,
        1,
    ),
    "version 1, with controllers mounted together": (
        {
            "/proc/self/cgroup": "7:cpuset:/other\n5:cpuacct,cpu:/batch/42\n3:memory:/batch/42\n0::/\n",
            "/proc/self/mountinfo": "30 20 0:25 / /cgroup/cpu,cpuacct rw shared:9 - cgroup cgroup rw,cpuacct,cpu\n",
            "/sys/fs/cgroup/memory/batch/memory.limit_in_bytes": f"{700 * MIB}\n",
            "/sys/fs/cgroup/memory/batch/42/memory.limit_in_bytes": NO_LIMIT,
            "/cgroup/cpu,cpuacct/batch/cpu.cfs_quota_us": "-1\n",
            "/cgroup/cpu,cpuacct/batch/cpu.cfs_period_us": "100000\n",
            "/cgroup/cpu,cpuacct/batch/42/cpu.cfs_quota_us": "400000\n",
            "/cgroup/cpu,cpuacct/batch/42/cpu.cfs_period_us": "100000\n",
        },
        700,
        4,
    ),
    "version 1, under an ancestor that cannot be seen": (
        {
            "/proc/self/cgroup": "3:memory:/pods/a/b\n",
            "/sys/fs/cgroup/memory/memory.limit_in_bytes": NO_LIMIT,
            "/sys/fs/cgroup/memory/memory.stat": f"cache 0\nhierarchical_memory_limit {500 * MIB}\n",
        },
        500,
        48,
    ),
    "part of a tree, mounted elsewhere": (
        {
            "/proc/self/cgroup": "0::/box/inner\n",
            "/proc/self/mountinfo": "31 20 0:26 /box /mnt/my\\040groups rw - cgroup2 none rw\n",
            "/mnt/my groups/inner/memory.max": f"{100 * MIB}\n",
            "/mnt/my groups/cpu.max": "200000 100000\n",
        },
        100,
        2,
    ),
    "limits above the machine's": (
        {"/sys/fs/cgroup/memory.max": f"{9000 * MIB}", "/sys/fs/cgroup/cpu.max": "9900000 100000"},
        4096,
        48,
    ),
    "files that make no sense": (
        {"/proc/self/cgroup": "?\n", "/sys/fs/cgroup/memory.max": "much", "/sys/fs/cgroup/cpu.max": "100 0"},
        4096,
        48,
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_limit_of_a_group_and_its_ancestors_holds(system, layout):
    files, mebibytes, cores = LAYOUTS[layout]
    system.update(files)
    assert limits.machine_memory() == mebibytes * MIB
    assert limits.available_cores() == cores


@pytest.mark.parametrize(
    ("kind", "limit", "room"), [("RLIMIT_AS", 1000, 400), ("RLIMIT_DATA", 1000, 750), ("RLIMIT_AS", 500, 0)]
)
def test_a_ulimit_leaves_what_is_not_mapped_yet(system, monkeypatch, kind, limit, room):
    resource = pytest.importorskip("resource")
    soft_limits = {getattr(resource, kind): limit * MIB}
    monkeypatch.setattr(resource, "getrlimit", lambda asked: (soft_limits.get(asked, resource.RLIM_INFINITY), -1))
    system["/proc/self/status"] = "Name:\tpython\nVmSize:\t  614400 kB\nVmData:\t  256000 kB\n"
    assert limits.machine_memory() == room * MIB


def test_windows_is_asked_for_its_memory(monkeypatch):
    def fill_status(pointer):
        words = ctypes.cast(pointer, ctypes.POINTER(ctypes.c_uint64))
        words[1] = 6000 * MIB
        return words[0] == 64  # Windows refuses a structure of any other length

    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill_status))
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    monkeypatch.setattr(limits, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(limits, "_read", lambda _: "")
    assert limits.machine_memory() == 6000 * MIB


def test_this_machine_is_read():
    psutil = pytest.importorskip("psutil")
    assert 100 * MIB < limits.machine_memory() <= psutil.virtual_memory().total
    assert 1 <= limits.available_cores() <= os.cpu_count()
