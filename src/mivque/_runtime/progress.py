"""One line on stderr that shows the stage of a fit, on a terminal or in a notebook."""

import contextlib
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

_line: ContextVar[list[Any] | None] = ContextVar("line", default=None)  # empty where progress is off


def _is_watched() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def showing_progress(wanted: bool | None) -> Iterator[None]:
    """The outermost call decides."""
    with contextlib.ExitStack() as stack:
        if _line.get() is None:
            shown = _is_watched() if wanted is None else wanted
            line = tqdm(bar_format="[{elapsed}] {desc}", leave=False, file=sys.stderr) if shown else None
            stack.callback(_line.reset, _line.set([] if line is None else [stack.enter_context(line)]))
        yield


def stage(text: str) -> None:
    for line in _line.get() or []:
        line.set_description_str(text)


def say(text: str, file: Any = None) -> None:
    """Print above the progress line, by default on stderr."""
    tqdm.write(text, file or sys.stderr)
    (file or sys.stderr).flush()
