"""An .xlsx workbook, as the text of a CSV file."""

import csv
import datetime as dt
import io
import re
import warnings
import zipfile
from typing import Any

from lightning_fbsde.settings import SettingError

# Of what it holds when unpacked, and of its sheets' rows and columns.
_MOST_BYTES, _MOST_ROWS, _MOST_COLUMNS = 40_000_000, 50_000, 500


def workbook_text(setting: str, path: str, raw: bytes) -> str:
    """Sheets that share a header are stacked, with their names in a last column, `sheet`."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise SettingError(f"{setting}: {path} is an archive; give a CSV or .xlsx file")
            if sum(each.file_size for each in archive.infolist()) > _MOST_BYTES:
                raise SettingError(
                    f"{setting}: {path} unpacks to more than the limit of "
                    f"{_MOST_BYTES // 10**6} MB; save it as CSV"
                )
        with warnings.catch_warnings(action="ignore"):  # Of styles, which do not matter here.
            sheets = _sheets(setting, raw)
    except SettingError:
        raise
    except Exception as error:  # A damaged file can fail anywhere in the library.
        raise SettingError(f"{setting}: cannot read {path} as a workbook: {error}") from error
    rows = next(iter(sheets.values()), [])
    if len(sheets) > 1:
        header = rows[0]
        if any(each[0] != header for each in sheets.values()) or any(map(_has_digit, header)):
            raise SettingError(
                f"{setting}: the sheets {', '.join(sheets)} of {path} all hold numbers, under "
                "different headers; save the one to read on its own"
            )
        rows = [[*header, "sheet"]] + [
            [*row, *[""] * (len(header) - len(row)), name]
            for name, each in sheets.items()
            for row in each[1:]
        ]
    csv.writer(text := io.StringIO()).writerows(rows)
    return text.getvalue()


def _sheets(setting: str, raw: bytes) -> dict[str, list[list[str]]]:
    """By name, the filled rows of each visible sheet that holds a table."""
    found = {}
    written = _cells(setting, raw, values=False)
    formulas = any(c.data_type == "f" for rows in written.values() for row in rows for c in row)
    for name, rows in (_cells(setting, raw, values=True) if formulas else written).items():
        for row, sources in zip(rows, written[name], strict=True):
            for cell, source in zip(row, sources, strict=True):
                if source.data_type == "f" and cell.value is None and cell.data_type == "n":
                    raise SettingError(
                        f"{setting}: the formula in {name}!{source.coordinate} has no saved "
                        "value; open the workbook and save it again"
                    )
        lines = [line for line in ([_text(cell) for cell in row] for row in rows) if any(line)]
        if sum(sum(map(bool, line)) > 1 and any(map(_has_digit, line)) for line in lines):
            width = max(i for line in lines for i, cell in enumerate(line) if cell) + 1
            found[name] = [(line + [""] * width)[:width] for line in lines]
    return found


def _cells(setting: str, raw: bytes, values: bool) -> dict[str, list[Any]]:
    """values: in place of each formula, what it gave when the file was saved."""
    from openpyxl import load_workbook  # It is slow to import.

    found: dict[str, list[Any]] = {}
    for sheet in load_workbook(io.BytesIO(raw), read_only=True, data_only=values).worksheets:
        if sheet.sheet_state == "visible":
            sheet.reset_dimensions()  # Some programs state them wrongly.
            for index, row in enumerate(sheet.iter_rows()):
                if row and (index >= _MOST_ROWS or len(row) > _MOST_COLUMNS):
                    if any(cell.value is not None for cell in row):
                        raise SettingError(
                            f"{setting}: the sheet {sheet.title} is beyond the limit of "
                            f"{_MOST_ROWS:,} rows or {_MOST_COLUMNS} columns"
                        )
                elif row:
                    found.setdefault(sheet.title, []).append(row)
    return found


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, dt.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        percent = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
        text = f"{100 * value:.15g}%" if percent else f"{value:.15g}"
        # With a fourth decimal, no reader can take the point for a mark of thousands.
        return re.sub(r"(?<=\.\d{3})(?=%?$)", "0", text)
    return "" if value is None else str(value)


def _has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))
