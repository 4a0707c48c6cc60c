"""Spreadsheets, Parquet and Arrow files, rewritten as CSV so that one reader judges all tables."""

import csv
import io
import re
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.csv

from .decoding import read_text
from .messages import InputError
from .unpacking import ZIP, read_content, require_size


class Text(NamedTuple):
    data: bytes  # UTF-8
    rewritten: bool = False  # from cells, so with commas, decimal points and no comments
    has_header: bool = False  # for certain


def read_file(path: Path, encoding: str | None, sheet: str | None, flag: str) -> Text:
    data = read_content(path)
    if data.startswith((ZIP, b"\xd0\xcf\x11\xe0")):
        return Text(_spreadsheet(path, data, sheet, flag), rewritten=True)
    if sheet is not None:
        raise InputError(path, None, f"expected a spreadsheet for {flag}, got another kind of file")
    if data.startswith((b"PAR1\x15", b"ARROW1\0")):
        try:
            return Text(_columnar(path, data), rewritten=True, has_header=True)
        except (pa.ArrowException, OSError) as error:
            raise InputError(
                path, None, f"cannot read this Parquet or Arrow file: {error}"
            ) from None
    return Text(read_text(path, data, encoding))


def _columnar(path: Path, data: bytes) -> bytes:
    from pyarrow import parquet

    if data.startswith(b"PAR1"):
        file = parquet.ParquetFile(pa.BufferReader(data))
        require_size(path, 8 * file.metadata.num_rows * file.metadata.num_columns)
        table = file.read(use_threads=False)
    else:
        table = pa.ipc.open_file(pa.BufferReader(data)).read_all()
    columns = list(zip(table.column_names, table.columns, strict=True))
    # pandas' index goes first, and has no name unless the user gave it one.
    for index in (table.schema.pandas_metadata or {}).get("index_columns", [])[:1]:
        if isinstance(index, dict):
            rows = range(index["start"], index["stop"], index["step"])
            if len(rows) == len(table):
                columns.insert(0, (index["name"] or "", pa.array(rows)))
        elif index == "__index_level_0__":
            columns.insert(0, ("", columns.pop(table.column_names.index(index))[1]))
    arrays = [_writable(column) for _, column in columns]
    text = pa.BufferOutputStream()
    pyarrow.csv.write_csv(pa.table(arrays, [name for name, _ in columns]), text)
    return text.getvalue().to_pybytes()


def _writable(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """As a type that the CSV writer takes. A column that has no such form is left empty."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        parts = [_writable(part.dictionary).take(part.indices) for part in column.chunks]
        return pa.chunked_array(parts, None if parts else pa.string())
    if pa.types.is_floating(kind):  # Large whole floats would come out as 1e+10.
        with suppress(pa.ArrowInvalid):
            return column.cast(pa.int64())
    if pa.types.is_primitive(kind) and not pa.types.is_interval(kind):
        return column
    if not isinstance(kind, pa.BaseExtensionType):
        with suppress(pa.ArrowException):
            return column.cast(pa.large_string())
    if kind == pa.string_view():  # which older versions of Arrow cannot cast
        return pa.array(column.to_pylist(), pa.large_string())
    if getattr(kind, "extension_name", "") == "arrow.uuid":
        return pa.array([cell and str(cell) for cell in column.to_pylist()], pa.large_string())
    return pa.nulls(len(column), pa.string())


def _spreadsheet(path: Path, data: bytes, sheet: str | None, flag: str) -> bytes:
    import python_calamine

    if data.startswith(ZIP):
        _require_room_for_cells(path, zipfile.ZipFile(io.BytesIO(data)))
    try:
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    except python_calamine.CalamineError as error:
        raise InputError(path, None, f"cannot read it as a spreadsheet: {error}") from None
    filled = [name for name, cells in sheets.items() if cells.width]
    if sheet not in filled and (sheet is not None or len(filled) != 1):
        raise InputError(path, None, f"it has the sheets {filled}. Choose one with {flag}.")
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [int(cell) if isinstance(cell, float) and cell.is_integer() else cell for cell in row]
        for row in sheets[sheet or filled[0]].to_python(skip_empty_area=False)
    )
    return text.getvalue().encode()


def _require_room_for_cells(path: Path, archive: zipfile.ZipFile) -> None:
    """A sheet is held as the whole rectangle around its cells."""
    for name in archive.namelist():
        with archive.open(name) as member:
            corner = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', member.read(4096))
        if corner:
            width = sum((c - 64) * 26**k for k, c in enumerate(reversed(corner[1])))
            require_size(path, 8 * width * int(corner[2]))
