"""One line on stderr that shows the stage of a fit, on a terminal or in a notebook."""

import contextlib
import os
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TextIO

from tqdm import tqdm


@dataclass(frozen=True)
class _Display:
    line: tqdm | None  # None where progress is off


_display: ContextVar[_Display | None] = ContextVar("display", default=None)


@contextlib.contextmanager
def showing_progress(wanted: bool | None) -> Iterator[None]:
    """Show the stages inside the block; with None, only if someone is watching. The outermost call decides."""
    with contextlib.ExitStack() as stack:
        if _display.get() is None:
            line = None
            if _is_watched() if wanted is None else wanted:
                line = stack.enter_context(tqdm(bar_format="[{elapsed}] {desc}", leave=False, file=sys.stderr))
            token = _display.set(_Display(line))
            stack.callback(_display.reset, token)
        yield


def stage(text: str) -> None:
    """Name the work that begins now."""
    display = _display.get()
    if display is not None and display.line is not None:
        display.line.set_description_str(text)


def say(text: str, file: TextIO | None = None) -> None:
    """Print above the progress line, by default on stderr."""
    stream = file or sys.stderr
    tqdm.write(text, stream)
    stream.flush()


def _is_watched() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    is_notebook = hasattr(shell, "kernel")
    return is_notebook or (sys.stderr is not None and sys.stderr.isatty())


def _leave_line_to_parent() -> None:
    _display.set(None)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_line_to_parent)
