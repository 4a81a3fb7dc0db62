"""The memory that the process may use, and the refusal of work that would not fit in it."""

import contextlib
import os

from mivque._errors import InputError

USABLE_SHARE = 0.8  # of the machine's memory; the rest is for the interpreter, the data and the system


def machine_memory() -> float:
    """The bytes that this process may use: the least of the machine's, its container's and its own limit."""
    limits = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError), open(path) as file:
            limits.append(int(file.read()))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min((limit for limit in limits if limit > 0), default=2**34)


def size_text(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:,.2f} MiB"


def check_memory(need: float, work: str, remedy: str) -> None:
    """Refuse work that needs more bytes than the machine has to spare, before any is allocated."""
    allowed = USABLE_SHARE * machine_memory()
    if need > allowed:
        raise InputError(
            f"{work} needs about {size_text(need)} of memory, and {size_text(allowed)} is available. {remedy}"
        )
