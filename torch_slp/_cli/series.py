"""Reading a series from a table: finding and parsing its values and its times."""

import argparse
import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from . import dates, numbers
from .files import Text, read_file
from .headers import TIMES, HeaderRule, Row, usual_names
from .messages import InputError, quote, report
from .table import SAMPLE, Table


class NamedSeries(NamedTuple):
    values: np.ndarray  # [N, C], in the file's order
    names: list[str]
    time: np.ndarray | None
    time_texts: list[str] | None  # as they are written in the file
    used: str  # a description of the columns that were used


def read_series(args: argparse.Namespace) -> NamedSeries:
    table = SeriesTable(read_file(args.file, args.encoding, args.sheet, "--sheet"), args)
    columns = table.named_columns(args.column)
    times = table.time_columns(args.time, columns)
    if not columns or "all" in args.column:
        columns = table.value_columns(times, "all" in args.column)
    cells = table.read(times + columns)
    values = np.stack([_values(table, c, args.missing) for c in cells[len(times) :]], axis=1)
    if np.isnan(values).all():
        raise table.error("expected at least one value, got none")
    names = [(table.header and table.header.cells[i]) or str(i + 1) for i in columns]
    used = table.describe(time=times, values=columns)
    if not times:
        return NamedSeries(
            _with_empty_rows(table, values), names, time=None, time_texts=None, used=used
        )
    joint = " " if table.holds_dates(times[0]) else "-"
    texts = pc.binary_join_element_wise(*cells[: len(times)], pa.scalar(joint, pa.large_string()))
    return NamedSeries(values, names, _times(table, texts, args.first), texts.to_pylist(), used)


def _values(table: "SeriesTable", cells: pa.ChunkedArray, missing: list[str]) -> np.ndarray:
    gaps = numbers.matches(cells, numbers.GAP)
    gaps = gaps | np.asarray(pc.is_in(cells, pa.array(missing, pa.large_string())))
    rows, values = np.flatnonzero(~gaps), np.full(len(cells), np.nan)
    if len(rows):
        values[rows] = table.numbers(cells.take(rows), "value", rows)
    return values


def _times(table: "SeriesTable", texts: pa.ChunkedArray, first: str | None) -> np.ndarray | None:
    if (row := pc.index(texts, "").as_py()) >= 0:
        raise table.error_at(
            row, "expected a time, got an empty cell. Fix it, or pass --time none."
        )
    sample = texts[:200].to_pylist()
    amounts = 2 * sum(numbers.is_number(t) and not dates.is_moment(t) for t in sample) > len(sample)
    compact = re.fullmatch(dates.COMPACT, sample[0]) and numbers.matches(texts, dates.COMPACT).all()
    if amounts and not compact:
        return table.numbers(texts, "time")
    time = dates.parse(texts, first, table.error_at)
    steps = np.diff(time).astype(np.int64)
    if time.dtype.kind == "m" and (steps < 0).any() and (steps > 0).any():
        report("note", f"{table.path}: the times have no dates, so the rows stay in their order")
        return None
    return time


def _with_empty_rows(table: "SeriesTable", values: np.ndarray) -> np.ndarray:
    """Insert NaN for each empty row, which is a missing value if the rows have no times."""
    empty_row = re.compile(rb'(?m)^[ \t,;"]*\n')
    if not empty_row.search(table.data):
        return values
    lines = np.array([row.line for row in table.body()])
    if (np.diff(lines) > 1).all():  # The file is only double-spaced.
        return values
    top = table.header.line if table.header else 0
    empty = [
        number
        for number, line in enumerate(table.data.split(b"\n"), 1)
        if empty_row.fullmatch(line + b"\n")
        and (lines[0] < number < lines[-1] or (line == b'""' and number > top))
    ]
    return np.insert(values, np.searchsorted(lines, empty), np.nan, axis=0)


_TIMES = {*TIMES, "t", "datetime", "year", "month", "day", "week", "period", "step", "epoch", "ds"}
_TIMES |= {"times", "timems", "seconds", "position", "pos", "datum", "jahr", "zeit"}
_ROW_NUMBERS = {"index", "unnamed0", "id", "row", "no"}
_VALUES = {"value", "y", "obsvalue"}
_CALENDAR = ("year", "month", "day")
_NO_DELIMITER = "\x1f"


class SeriesTable(Table):
    def __init__(self, text: Text, args: argparse.Namespace) -> None:
        flags = [f for f in (args.time, *args.column) if f not in ("none", "all")]
        named = usual_names(set(), set(), flags)

        def is_header(names: list[str]) -> bool:
            has_time = not _TIMES.isdisjoint(names) and not any(n[:1].isdigit() for n in names)
            return named(names) or has_time

        def is_numbered(top: Row, rest: list[Row]) -> bool:
            """pandas writes each float with a decimal point."""
            if not all("." in cell or not cell for row in rest for cell in row.cells):
                return False
            report("note", f"{args.file}:{top.line}: read as pandas' header; see --header")
            return True

        # Excel's mark for a missing value starts like a comment.
        text = text._replace(data=re.sub(rb"(?m)^#N/A", b"NA", text.data))
        if args.delimiter is None and not text.rewritten and _is_one_column(text.data, args):
            args = argparse.Namespace(**vars(args) | {"delimiter": _NO_DELIMITER})
        super().__init__(args.file, text, args, "", HeaderRule(is_header, is_numbered))
        self.guess_header()
        if not self.sample:
            raise self.error("expected rows below the header, got none")
        if self.header:
            missing = min(len(row.cells) for row in self.sample) - len(self.header.cells)
            if missing > 0 and self.header.width == 1:  # The header is only a title.
                self.header = Row(self.header.line, [""] * len(self.sample[0].cells))

    @property
    def columns(self) -> list[int]:
        """The columns that have a name, or a value in most rows."""
        names = self.header.cells if self.header else []
        return [
            i
            for i in range(len(names or self.sample[0].cells))
            if any(names[i : i + 1]) or 2 * len(self.sampled(i)) > len(self.sample)
        ] or [0]

    def holds_dates(self, column: int) -> bool:
        cells = self.sampled(column)
        return 2 * sum(map(dates.is_moment, cells)) > len(cells)

    def _holds_numbers(self, column: int) -> bool:
        return not self.holds_dates(column) and numbers.could_be_amounts(self.sampled(column))

    def _is_ordered(self, column: int) -> bool:
        cells = self.sampled(column)
        return len(cells) == len(self.sample) and _are_ordered(cells)

    def time_columns(self, flag: str | None, taken: list[int]) -> list[int]:
        """Return the column of the time, or several that give it together, or none."""
        if flag == "none":
            return []
        if flag is not None:
            return [self._named("--time", flag)]
        free = [i for i in self.columns if i not in taken]
        found = [i for i in free if self.holds_dates(i)]
        clocks = [i for i in found if re.match(r"\d+:", self.sampled(i)[0])]
        if len(found) == 2 and len(clocks) == 1:
            return sorted(found, key=clocks.__contains__)
        by_name = {self.name(i): i for i in free}
        if not found and {"year", "month"} <= set(by_name):
            return [by_name[name] for name in _CALENDAR if name in by_name]
        found = found or [i for i in free if self.name(i) in _TIMES]
        if len(found) > 1:
            choices = " or ".join(map(self.title, found[:5]))
            raise self.error(f"{choices} could be the time. Name the column with --time.")
        if found or len(self.columns) < 2 or self.columns[0] in taken:
            return found
        first = self.columns[0]
        unnamed = not self.name(first) or self.name(first) in _ROW_NUMBERS
        return [first] if unnamed and self._is_ordered(first) else []

    def named_columns(self, flags: list[str]) -> list[int]:
        return [self._named("--column", flag) for flag in flags if flag != "all"]

    def _named(self, flag: str, given: str) -> int:
        column = self.find(flag, given, ())
        assert column is not None
        return column

    def value_columns(self, times: list[int], wants_all: bool) -> list[int]:
        found = [i for i in self.columns if i not in times and self._holds_numbers(i)]
        if len(found) > 1:
            found = [
                i
                for i in found
                if self.name(i) not in _ROW_NUMBERS and not (self.row_names and i == 0)
            ]
        if len(found) > 1 and (times or not wants_all):
            found = [i for i in found if self.name(i) not in _TIMES] or found
        if not found:
            raise self.error(
                f"expected a column of numbers, got rows like {self.sample[-1].cells[:8]}. See "
                "--column, --header and --delimiter."
            )
        if len(found) == 1 or wants_all:
            return found
        usual = [i for i in found if self.name(i) in _VALUES]
        if len(usual) == 1:
            return usual
        raise self.error(
            f"{' or '.join(map(self.title, found[:8]))} could be the series. Choose with --column, "
            "or pass --column all for series that change together."
        )


def _are_ordered(cells: list[str]) -> bool:
    plain = [cell.replace(",", ".") for cell in cells]
    if not all(re.fullmatch(numbers.PLAIN, cell) for cell in plain):
        return False
    steps = [b - a for a, b in pairwise(map(float, plain))]
    return all(step > 0 for step in steps) or all(step < 0 for step in steps)


def _is_one_column(data: bytes, args: argparse.Namespace) -> bool:
    """Whether the file is one column, although its title or its numbers may contain a delimiter."""
    lines = [line.strip() for line in data[: 2**16].decode(errors="ignore").split("\n")[:SAMPLE]]
    filled = [line for line in lines[:-1] or lines if line and line[0] not in "#%"]
    alone = [
        bool(re.fullmatch(rf'"?({numbers.ANY}|{numbers.GAP})"?', line)) and " " not in line
        for line in filled
    ]
    if 2 * sum(alone) < len(filled) or not filled:
        return False
    top, body = filled[: alone.index(True)], [x for x, a in zip(filled, alone, strict=True) if a]
    rows = [line.split(",") for line in body if line[0] != '"']
    if all(len(row) == 1 for row in rows) or args.decimal == "comma":
        return True
    if top and not re.match('"?sep=', top[-1]):
        return "," not in re.sub(r'"[^"]*"', "", top[-1])
    if any(len(row) == 1 and numbers.is_number(row[0]) for row in rows):
        return True
    split = any(len(row) > 2 or "." in row[-1] for row in rows)
    if top or split or args.decimal == "point" or _are_ordered([row[0] for row in rows]):
        return False
    cause = f"{quote(body[0])} could be one number or two. Pass --decimal comma or --delimiter ,"
    raise InputError(args.file, lines.index(body[0]) + 1, cause)
