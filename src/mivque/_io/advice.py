"""Advice that names only the options which the caller of a reader really has."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

TABLE_OPTIONS = ("header", "separator", "decimal", "encoding", "sheet")

_offered: ContextVar[frozenset[str] | None] = ContextVar("offered", default=None)


@contextlib.contextmanager
def offering(*options: str) -> Iterator[None]:
    """State the reading options that the user can give. The outermost block decides."""
    outer = _offered.get()
    token = _offered.set(frozenset(options) if outer is None else outer)
    try:
        yield
    finally:
        _offered.reset(token)


def offered_options() -> frozenset[str]:
    """The options of the open `offering` block. Outside one there are none."""
    return _offered.get() or frozenset()


def or_give(option: str, value: str = "") -> str:
    """The end of a remedy, such as ", or give encoding=". Empty where there is no such option."""
    return f", or give {option}={value}" if option in offered_options() else ""
