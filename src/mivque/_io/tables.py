"""Reading a table from a file of any supported kind."""

import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from mivque._errors import InputError, check_choice, counted, import_extra, listed, quoted, unknown_name, warn
from mivque._io import origin
from mivque._io.cells import Missing, as_list, without_codes
from mivque._io.columns import find_column, label_of
from mivque._io.decoding import plain_text
from mivque._io.delimited import ROW_NAME, parse
from mivque._io.layout import HeaderTest, find_layout, looks_like_header

Source: TypeAlias = str | os.PathLike[str] | io.IOBase
TOTAL = re.compile(r"(?i)((grand )?totals?|sum|mean|average):?")


def read_records(
    source: Source,
    *,
    columns: Sequence[str] | None = None,
    missing: Missing = None,
    text: str | Iterable[str] | None = None,
    header: bool | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a table of records from CSV, TSV, space-separated text, gzip, xlsx or Parquet.

    `columns` names the columns of a file that has no header, or replaces its names. `missing` declares
    codes such as -999, for all columns or as a mapping by column. `text` names columns to keep as text.
    The other options are detected, and settle a file that is ambiguous.
    """
    frame = read_table(
        source, as_list(columns), as_list(text), looks_like_header if header is None else header,
        separator=separator, decimal=decimal, encoding=encoding, sheet=sheet,
    )  # fmt: skip
    frame = _without_totals(frame)
    by_column = missing if isinstance(missing, Mapping) else dict.fromkeys(frame.columns, missing)
    for wanted, codes in by_column.items():
        if codes is not None:
            name = find_column(frame.columns, wanted)
            frame[name] = without_codes(frame[name], as_list(codes))
    return frame


def _without_totals(frame: pd.DataFrame) -> pd.DataFrame:
    """A spreadsheet's last rows may sum up the others."""
    first, count = frame.iloc[:, 0], len(frame)
    while count > 1 and TOTAL.fullmatch(str(label := first.iloc[count - 1])) and (first == label).sum() == 1:
        count -= 1
        warn(f"The row {quoted(label)} on {origin.place(frame, count)} looks like a summary, and was skipped.")
    return frame if count == len(frame) else frame.iloc[:count].copy()


def read_table(
    source: Source,
    columns: list[str],
    text: list[str],
    header: bool | HeaderTest,
    *,
    ids: bool = False,
    needs_names: bool = True,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """With `ids`, the table is one of IDs: its columns need no names, and `columns` may name only some."""
    if decimal is not None:
        check_choice("decimal mark", decimal, [".", ","])
    data, name = contents(source)
    notes: list[str] = []

    def name_columns(found: list[str] | None, width: int) -> list[str]:
        return _column_names(found, width, columns, ids or not needs_names, name)

    def kept_as_text(names: list[str]) -> set[str]:
        return {find_column(names, wanted, f" in {name}") for wanted in text}

    if data.startswith(b"PAR1") and data.endswith(b"PAR1"):
        frame, lines = _parquet(data, name), None
        frame.columns = pd.Index(name_columns(list(map(str, frame.columns)), frame.shape[1]))
        for column in kept_as_text(list(frame.columns)):
            frame[column] = frame[column].astype(object).map(label_of, na_action="ignore")
    else:
        if data.startswith(b"PK\x03\x04"):
            data, separator, encoding = _worksheet(data, name, sheet), "\t", "utf-8"
        data = plain_text(data, name, encoding)
        layout = find_layout(data, name, separator, header)
        notes += [f"the title {quoted(title.rstrip(layout.separator))} was skipped" for title in layout.titles]
        if ids and (b"." in data or (layout.separator != "," and b"," in data)):
            # As numbers, the IDs 12.1 and 12.10 would be one animal.
            frame, lines = parse(data, layout, name, decimal, name_columns, set, notes)
        else:
            frame, lines = parse(data, layout, name, decimal, name_columns, kept_as_text, notes)
    origin.attach(frame, name, lines, notes[:20])
    return frame


def contents(source: Any) -> tuple[bytes, str]:
    if hasattr(source, "read"):
        data, name = source.read(), "the table"
        data = data.encode() if isinstance(data, str) else data
    elif isinstance(source, str | os.PathLike):
        name = Path(source).name or str(source)
        try:
            data = Path(source).expanduser().read_bytes()
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(f"Cannot read {os.fspath(source)!r}: {reason}. Check the path.") from None
    else:
        raise InputError(f"Expected the path of a file, not {type(source).__name__}.")
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{name} is a damaged gzip file ({error}). Copy or compress it again.") from None
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or protected Excel file. Save it as xlsx or CSV.")
    return data, name


def _column_names(found: list[str] | None, width: int, columns: list[str], ids: bool, name: str) -> list[str]:
    columns = list(map(str, columns))
    names = [cell or (f"unnamed_{i + 1}" if i else ROW_NAME) for i, cell in enumerate(found or [""] * width)]
    if found is None and not columns:
        if not ids:
            raise InputError(
                f"{name} seems to have no header: its first line holds data. Name its {width} columns with "
                "columns=, or give header=True if that line does hold the names."
            )
        names = [f"column_{i + 1}" for i in range(width)]
    elif not {column.lower() for column in columns} <= {cell.lower() for cell in found or ()}:
        if ids and len(columns) <= width and (found is None or len(columns) == width):
            names = columns + [f"column_{i + 1}" for i in range(len(columns), width)]
        elif len(columns) == width:
            names = columns
        elif not (ids and found):
            raise InputError(
                f"columns= has {counted(len(columns), 'name')}, but {name} has {counted(width, 'column')}. "
                "Give one name for each."
            )
    repeated = pd.Index(names)[pd.Index(names).duplicated()]
    if len(repeated):
        raise InputError(f"{name} has several columns named {listed(repeated)}. Rename them, or give columns=.")
    return names


def _parquet(data: bytes, name: str) -> pd.DataFrame:
    parquet = import_extra("pyarrow.parquet", "parquet", "Reading Parquet")
    try:
        frame: pd.DataFrame = parquet.read_table(io.BytesIO(data)).to_pandas(integer_object_nulls=True)
    except (OSError, ValueError) as error:
        raise InputError(f"{name} is a damaged Parquet file ({error}). Write it again.") from None
    if frame.empty:
        raise InputError(f"{name} has no rows of data.")
    return frame.reset_index(drop=frame.index.names == [None])


def _worksheet(data: bytes, name: str, sheet: str | None) -> bytes:
    """A sheet as tab-separated text, so that titles, headers and IDs are judged as in any other file."""
    import_extra("openpyxl", "excel", "Reading xlsx")
    try:
        sheets = pd.read_excel(
            io.BytesIO(data), sheet_name=None, header=None, dtype=object, na_filter=False, engine="openpyxl"
        )
    except (OSError, ValueError, KeyError, SyntaxError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{name} is not a readable xlsx workbook ({error}). Save it as xlsx or CSV.") from None
    filled = [title for title, cells in sheets.items() if not cells.empty] or list(sheets)
    if sheet is not None and sheet not in sheets:
        raise unknown_name("sheet", sheet, sheets, f" in {name}")
    if sheet is None and len(filled) > 1:
        warn(f"{name} has the sheets {listed(filled)}, and the first was read. Choose another with sheet=.")
    return sheets[sheet or filled[0]].to_csv(sep="\t", header=False, index=False).encode()
