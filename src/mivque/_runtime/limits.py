"""The memory and the cores that this process may use.

Containers, Slurm and systemd confine a process through Linux's control groups. A limit may be set on the
process's own group or on any group above it, and the tightest one holds.
"""

import contextlib
import ctypes
import math
import os
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import PurePosixPath

ASSUMED_MEMORY = 2**34  # bytes, on a system that will not say
USUAL_MOUNT = PurePosixPath("/sys/fs/cgroup")
UNIFIED = ""  # version 2 has one tree for every controller, and lists it under no name


def machine_memory() -> float:
    """The bytes that this process may use: the least of the machine's, its control groups' and its own limits.

    Under `ulimit -v` or `ulimit -d` it is what remains, so it falls as the process grows.
    """
    limits = [*_physical_memory(), *_group_memory_limits(), *_room_under_ulimits()]
    return min(limits, default=ASSUMED_MEMORY)


def available_cores() -> int:
    """The cores that this process may run on, or fewer if its control groups ration its time."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *_group_core_quotas()])


class _WindowsMemoryStatus(ctypes.Structure):
    """MEMORYSTATUSEX."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total_physical", ctypes.c_uint64),
        ("other_sizes", ctypes.c_uint64 * 6),
    )


def _physical_memory() -> Iterator[int]:
    if sys.platform == "win32":
        status = _WindowsMemoryStatus(length=ctypes.sizeof(_WindowsMemoryStatus))
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.byref(status)):
            yield status.total_physical
    else:
        with contextlib.suppress(OSError, ValueError):
            pages = os.sysconf("SC_PHYS_PAGES")
            if pages > 0:
                yield pages * os.sysconf("SC_PAGE_SIZE")


def _room_under_ulimits() -> Iterator[int]:
    """These limits count all that is mapped, and the libraries alone map hundreds of megabytes."""
    if sys.platform == "win32":
        return
    import resource

    for kind, usage in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            mapped = 1024 * (_labelled_number("/proc/self/status", usage) or 0)
            yield max(limit - mapped, 0)


def _group_memory_limits() -> Iterator[int]:
    for folder in _group_folders(UNIFIED):
        yield from _positive_numbers(folder / "memory.max")
    for folder in _group_folders("memory"):
        yield from _positive_numbers(folder / "memory.limit_in_bytes")
        # Version 1 also reports the limit of ancestors that a container cannot see.
        if inherited := _labelled_number(folder / "memory.stat", "hierarchical_memory_limit"):
            yield inherited


def _group_core_quotas() -> Iterator[int]:
    """A group may run for `quota` microseconds in each `period`, summed over its cores."""
    rations = [_positive_numbers(folder / "cpu.max") for folder in _group_folders(UNIFIED)]
    for folder in _group_folders("cpu"):
        rations.append(_positive_numbers(folder / "cpu.cfs_quota_us") + _positive_numbers(folder / "cpu.cfs_period_us"))
    for ration in rations:
        if len(ration) == 2:  # with no quota there is only a period
            quota, period = ration
            yield math.ceil(quota / period)


@dataclass(frozen=True)
class _Mount:
    """A folder that shows a tree of control groups, from one group down."""

    folder: PurePosixPath
    top_group: PurePosixPath


def _group_folders(controller: str) -> set[PurePosixPath]:
    """The folders of the process's group and of its ancestors, in the tree of one controller."""
    group = _own_group(controller)
    folders: set[PurePosixPath] = set()
    for mount in _mounts(controller):
        folders.add(mount.folder)
        if group.is_relative_to(mount.top_group) and ".." not in group.parts:
            below_top = group.relative_to(mount.top_group)
            folders.update(mount.folder / ancestor for ancestor in (below_top, *below_top.parents))
    return folders


def _own_group(controller: str) -> PurePosixPath:
    for line in _read("/proc/self/cgroup").splitlines():
        fields = line.split(":", 2)  # the tree's number, its controllers, and the group
        if len(fields) == 3 and controller in fields[1].split(","):
            return PurePosixPath(fields[2])
    return PurePosixPath("/")


def _mounts(controller: str) -> Iterator[_Mount]:
    """The usual place of a controller's tree, and each place where the kernel says that it is mounted."""
    yield _Mount(folder=USUAL_MOUNT / controller, top_group=PurePosixPath("/"))
    for line in _read("/proc/self/mountinfo").splitlines():
        place, _, file_system = line.partition(" - ")
        if not file_system.startswith("cgroup"):
            continue
        kind, *_, options = file_system.split()
        controllers = [UNIFIED] if kind == "cgroup2" else options.split(",")
        if controller in controllers:
            top_group, folder = place.split()[3:5]
            yield _Mount(folder=_unescaped(folder), top_group=_unescaped(top_group))


def _unescaped(path: str) -> PurePosixPath:
    """The table of mounts writes a space or a backslash as its octal code."""
    return PurePosixPath(re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path))


def _positive_numbers(path: PurePosixPath) -> list[int]:
    """The numbers in a file, leaving out the "max" and -1 that stand for no limit."""
    return [int(word) for word in _read(path).split() if word.isdecimal() and int(word) > 0]


def _labelled_number(path: str | PurePosixPath, label: str) -> int | None:
    match = re.search(rf"^{label}\s+(\d+)", _read(path), re.MULTILINE)
    return int(match[1]) if match else None


def _read(path: str | PurePosixPath) -> str:
    """Empty where there is no such file, as on any system but Linux."""
    try:
        with open(path, errors="surrogateescape") as file:
            return file.read()
    except OSError:
        return ""
