"""The memory that the process may use, and the refusal of work that would not fit in it."""

import ctypes
import sys

from mivque._errors import InputError
from mivque._runtime.limits import machine_memory

USABLE_SHARE = 0.8  # of the machine's memory; the rest is for the interpreter, the data and the system


def size_text(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:,.2f} MiB"


def check_memory(need: float, work: str, remedy: str) -> None:
    """Refuse work that needs more bytes than the machine has to spare, before any is allocated."""
    allowed = USABLE_SHARE * machine_memory()
    if need > allowed:
        raise InputError(
            f"{work} needs about {size_text(need)} of memory, and {size_text(allowed)} is available. {remedy}"
        )


def return_free_memory() -> None:
    """Ask glibc to give back what has been freed, which it otherwise keeps for each thread apart."""
    if sys.platform == "linux" and hasattr(c_library := ctypes.CDLL(None), "malloc_trim"):
        c_library.malloc_trim(0)
