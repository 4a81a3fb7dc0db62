"""Writing files so that earlier ones stay whole, and so that a spreadsheet runs none of their text."""

import contextlib
import os
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path

import pandas as pd

from mivque._errors import InputError, warn

# A cell that a spreadsheet would evaluate. A plain signed number is harmless, and is left alone.
FORMULA = r"(?![-+]\d+(?:\.\d+)?$)(?:\s*[=+\-@]|[\t\r])"


def _inert(cells: "pd.Series[str]") -> "pd.Series[str]":
    cells = cells.astype(object)
    live = cells.str.match(FORMULA, na=False).astype(bool) if cells.notna().any() else cells.notna()
    if live.any():
        warn("Text that begins with =, +, - or @ was written with a ' before it, so that no spreadsheet runs it.")
        return cells.mask(live, "'" + cells[live])
    return cells


def csv_bytes(table: pd.DataFrame) -> bytes:
    columns = [column if column.dtype.kind in "iufb" else _inert(column) for _, column in table.items()]
    safe = pd.concat(columns, axis=1).set_axis(list(_inert(pd.Series(table.columns))), axis=1)
    return str(safe.to_csv(index=False, lineterminator="\n")).encode()


def check_writable(folder: Path, names: Iterable[str], inputs: Iterable[Path] = ()) -> None:
    """Find out now what would otherwise fail after the fit. Nothing is left behind."""
    try:
        existing = next(path for path in [folder, *folder.absolute().parents] if os.path.lexists(path))
        os.rmdir(tempfile.mkdtemp(prefix=".mivque-", dir=existing))
        with contextlib.suppress(FileNotFoundError):
            folder.stat()  # a name that is too long shows here
        sources = {path.resolve() for path in inputs}
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot write to the folder {str(folder)!r}: {reason}. Choose another --out.") from None
    for target in (folder / name for name in names):
        if target.is_dir() or target.resolve() in sources:
            what = "a folder" if target.is_dir() else "one of the input files"
            raise InputError(f"{str(target)!r} is {what}, and would be replaced. Choose another --out.")


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    numbers = [signal.SIGINT, signal.SIGTERM] if threading.current_thread() is threading.main_thread() else []
    handlers = {number: signal.signal(number, signal.SIG_IGN) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def write_together(folder: Path, files: dict[str, bytes]) -> None:
    """All the files are written aside first. Then they all take their places, or none does."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".mivque-", dir=folder) as staging:
        for name, data in files.items():
            with open(Path(staging, name), "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        moves = []
        with _uninterrupted():
            try:
                for name in files:
                    target, earlier = folder / name, Path(staging, f"earlier-{name}")
                    for move in [(target, earlier)] * os.path.lexists(target) + [(Path(staging, name), target)]:
                        os.replace(*move)
                        moves.append(move)
            except OSError:
                for source, destination in reversed(moves):
                    os.replace(destination, source)
                raise
