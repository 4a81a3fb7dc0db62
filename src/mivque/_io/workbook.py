"""A sheet of an xlsx workbook as tab-separated text, so that it is judged like any other table."""

import csv
import io
import itertools
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from mivque._errors import InputError, counted, import_extra, listed, quoted, unknown_name, warn
from mivque._io.advice import or_give
from mivque._io.cells import MISSING_TEXT
from mivque._io.limits import check_table_fits

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.reader.excel import ExcelReader

LARGEST_SPARSE_RANGE = 10**7  # cells; a larger range must be filled to at least the next share
LEAST_FILLED_SHARE = 0.01
LARGEST_KEPT_NUMBER = 10**15  # a spreadsheet keeps 15 digits
FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
MERGED_RANGE = re.compile(rb'mergeCell ref="([A-Z]+(\d+):[A-Z]+(\d+))"')
DAMAGE = (OSError, EOFError, ValueError, LookupError, TypeError, SyntaxError, zipfile.BadZipFile, zlib.error)


@dataclass
class _Sheet:
    """The text of a sheet's rows, and the addresses of the cells whose text does not tell all."""

    rows: list[Sequence[str]] = field(default_factory=list)
    width: int = 0
    errors: list[str] = field(default_factory=list)
    uncalculated: list[str] = field(default_factory=list)
    rounded: list[str] = field(default_factory=list)
    merged: list[str] = field(default_factory=list)


def sheet_text(data: bytes, name: str, title: str | None) -> bytes:
    """The sheet of that title, or the first that is not empty. Its rows keep their numbers as lines."""
    import_extra("openpyxl", "excel", "Reading xlsx")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which are not read
            workbook = _open(data, stored_values=True)
            filled = _filled_titles(workbook, name, title)
            sheet = _read_sheet(workbook, data, filled[0], name)
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(f"{name} is not a readable xlsx workbook ({error}). Save it as xlsx or CSV.") from None
    if len(filled) > 1:
        warn(
            f"{name} has the sheets {listed(filled)}, and the first was read. "
            f"To read another, move it to the front{or_give('sheet')}."
        )
    for caution in _cautions(sheet, name):
        warn(caution)
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for row in sheet.rows:
        writer.writerow([*row, *[""] * (sheet.width - len(row))] if row else [])
    return text.getvalue().encode()


def _open(data: bytes, *, stored_values: bool) -> "ExcelReader":
    from openpyxl.reader.excel import ExcelReader

    workbook = ExcelReader(io.BytesIO(data), read_only=True, data_only=stored_values, keep_links=False)
    workbook.read()
    for worksheet in workbook.wb.worksheets:
        worksheet.reset_dimensions()  # the stated ones may be wrong, and every row would be padded to them
    return workbook


def _filled_titles(workbook: "ExcelReader", name: str, wanted: str | None) -> list[str]:
    """The sheets that could be meant."""
    sheets = {worksheet.title: worksheet for worksheet in workbook.wb.worksheets}
    if wanted is not None:
        if wanted not in sheets:
            raise unknown_name("sheet", wanted, sheets, f" in {name}")
        return [wanted]
    filled = []
    for title, worksheet in sheets.items():
        if any(row.count(None) < len(row) for row in worksheet.values):
            filled.append(title)
    return filled or list(sheets)


def _read_sheet(workbook: "ExcelReader", data: bytes, title: str, name: str) -> _Sheet:
    paths = {entry.name: relation.target for entry, relation in workbook.parser.find_sheets()}
    markup = workbook.archive.read(paths[title])
    sheet = _Sheet(merged=[span.decode() for span, top, bottom in MERGED_RANGE.findall(markup) if top != bottom])
    # Only a second reading tells a formula that has no stored value from an empty cell.
    formula_rows = _open(data, stored_values=False).wb[title].rows if FORMULA.search(markup) else itertools.repeat(())
    filled_cells = 0
    for cells, formulas in zip(workbook.wb[title].rows, formula_rows, strict=False):
        for cell, formula in zip(cells, formulas, strict=False):
            if formula.data_type == "f" and cell.value is None and cell.data_type == "n":
                sheet.uncalculated.append(formula.coordinate)
        row = [_cell_text(cell, sheet) for cell in cells]
        while row and not row[-1]:
            row.pop()
        sheet.rows.append(row or ())
        if row:
            sheet.width = max(sheet.width, len(row))
            filled_cells += len(row) - row.count("")
            used_range = len(sheet.rows) * sheet.width
            if used_range > max(LARGEST_SPARSE_RANGE, filled_cells / LEAST_FILLED_SHARE):
                raise _stray_cells(sheet, title, name)
    check_table_fits(name, rows=sum(map(bool, sheet.rows)), columns=sheet.width, text_bytes=0)
    return sheet


def _stray_cells(sheet: _Sheet, title: str, name: str) -> InputError:
    from openpyxl.utils import get_column_letter

    return InputError(
        f"The sheet {quoted(title)} of {name} reaches to column {get_column_letter(sheet.width)} and row "
        f"{len(sheet.rows)}, but is nearly empty. Delete the stray cells outside the table."
    )


def _cell_text(cell: "ReadOnlyCell", sheet: _Sheet) -> str:
    value = cell.value
    if value is None:
        return ""
    if cell.data_type == "e":
        if value not in MISSING_TEXT:
            sheet.errors.append(f"{cell.coordinate} {value}")
        return "NA"
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, int) and abs(value) >= LARGEST_KEPT_NUMBER:
        sheet.rounded.append(cell.coordinate)
    return str(value)


def _cautions(sheet: _Sheet, name: str) -> Iterator[str]:
    if sheet.errors:
        yield (
            f"{name} has an error value in {counted(len(sheet.errors), 'cell')}, read as missing: "
            f"{listed(sheet.errors)}. Correct the formulas, or empty the cells."
        )
    if sheet.uncalculated:
        yield (
            f"{name} has {counted(len(sheet.uncalculated), 'formula')} with no stored value, read as missing: "
            f"{listed(sheet.uncalculated)}. Open the workbook in a spreadsheet program, and save it again."
        )
    if sheet.rounded:
        yield (
            f"{name} has numbers of more than 15 digits, of which a spreadsheet keeps only the first 15: "
            f"{listed(sheet.rounded)}. If they are IDs, export them again into cells formatted as text."
        )
    if sheet.merged:
        yield (
            f"{name} has cells merged across rows: {listed(sheet.merged)}. Only the first row of each has the value, "
            "and the others were read as missing. If they are in the table, unmerge and fill them."
        )
