"""The exception and the warning that users see, and the wording that their messages share."""

import difflib
import importlib
import inspect
import itertools
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType


class InputError(ValueError):
    """The data, model or options cannot be used. The message names the place and the remedy."""

    __module__ = "mivque"


class MivqueWarning(UserWarning):
    """The analysis went ahead, but something about it deserves a look."""

    __module__ = "mivque"


class MissingExtraError(InputError, ImportError):
    """An optional dependency is not installed."""


def warn(message: str) -> None:
    """Warn at the first line outside this package."""
    package, frame, level = str(Path(__file__).parent), inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MivqueWarning, stacklevel=level)


def quoted(value: object) -> str:
    text = str(value)
    return repr(text if len(text) <= 80 else text[:77] + "...")


def listed(values: Iterable[object], most: int = 5) -> str:
    first = list(itertools.islice(values, most + 1))
    return ", ".join(map(quoted, first[:most])) + (", ..." if len(first) > most else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def unknown_name(kind: str, name: object, valid: Iterable[object], where: str = "") -> InputError:
    """An error for a name that does not exist, with the nearest one that does."""
    choices = {str(choice).lower(): str(choice) for choice in valid}
    nearest = difflib.get_close_matches(str(name).lower()[:200], choices, n=1, cutoff=0.5)
    hint = f"Did you mean {quoted(choices[nearest[0]])}? " if nearest else ""
    options = f"Choose from {listed(choices.values(), 20)}." if choices else "There are none."
    return InputError(f"Unknown {kind} {quoted(name)}{where}. {hint}{options}")


def check_choice(option: str, value: object, valid: Iterable[str]) -> None:
    choices = list(valid)
    if not isinstance(value, str) or value not in choices:
        raise unknown_name(option, value, choices)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}. Install mivque with its '{extra}' extra: "
            f'pip install "mivque[{extra}]"'
        ) from error
