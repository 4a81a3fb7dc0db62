"""One line on stderr that shows the stage of a fit, on a terminal or in a notebook."""

import contextlib
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

_line: ContextVar[Any] = ContextVar("line", default=None)


def _is_watched() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def showing_progress(wanted: bool | None) -> Iterator[None]:
    if _line.get() is not None or not (_is_watched() if wanted is None else wanted):
        yield
        return
    from tqdm import tqdm

    with tqdm(bar_format="[{elapsed}] {desc}", leave=False, file=sys.stderr) as line:
        token = _line.set(line)
        try:
            yield
        finally:
            _line.reset(token)


def stage(text: str) -> None:
    if (line := _line.get()) is not None:
        line.set_description_str(text)
