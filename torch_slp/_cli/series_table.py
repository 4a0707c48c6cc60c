"""Finding the header, the times and the values in a table that holds a series."""

import argparse
import re
from itertools import pairwise

from . import dates, numbers
from .headers import TIMES, Row, header_rule
from .messages import InputError, quote, say
from .outline import SAMPLE
from .sheets import Text
from .table import Table

_TIMES = {*TIMES, "t", "datetime", "year", "month", "day", "week", "period", "step", "epoch", "ds"}
_TIMES |= {"times", "timems", "seconds", "position", "pos", "datum", "jahr", "zeit"}
_ROW_NUMBERS = {"index", "unnamed0", "id", "row", "no"}
_VALUES = {"value", "y", "obsvalue"}
_CALENDAR = ("year", "month", "day")
_NO_DELIMITER = "\x1f"


class SeriesTable(Table):
    def __init__(self, text: Text, args: argparse.Namespace) -> None:
        flags = [f for f in (args.time, *args.column) if f not in ("none", "all")]
        named = header_rule(set(), set(), flags)

        def is_header(names: list[str]) -> bool:
            has_time = not _TIMES.isdisjoint(names) and not any(n[:1].isdigit() for n in names)
            return named(names) or has_time

        # Excel's mark for a missing value starts like a comment.
        text = text._replace(data=re.sub(rb"(?m)^#N/A", b"NA", text.data))
        if args.delimiter is None and not text.rewritten and _is_one_column(text.data, args):
            args = argparse.Namespace(**vars(args) | {"delimiter": _NO_DELIMITER})
        super().__init__(args.file, text, args, "", is_header)
        if not self.decided:
            self._find_header_above_data()
        if not self.sample:
            raise self.error("expected rows below the header, got none")
        if self.header:
            missing = min(len(row.cells) for row in self.sample) - len(self.header.cells)
            if missing > 0 and self.header.width == 1:  # It is only a title.
                self.header = Row(self.header.line, [""] * len(self.sample[0].cells))

    @property
    def columns(self) -> list[int]:
        """Those that have a name, or anything in most rows."""
        names = self.header.cells if self.header else []
        return [
            i
            for i in range(len(names or self.sample[0].cells))
            if any(names[i : i + 1]) or 2 * len(self.sampled(i)) > len(self.sample)
        ] or [0]

    def _find_header_above_data(self) -> None:
        body = self.sample[len(self.sample) // 2 :]
        filled = [
            i
            for i in range(len(body[0].cells))
            if _mostly_data([cell for row in body for cell in row.cells[i : i + 1]])
        ]
        for at, row in enumerate(self.sample):
            cells = [row.cells[i] for i in filled if i < len(row.cells)]
            if len(cells) == len(filled) and all(_is_data(c) or _is_gap(c) for c in cells):
                if at or self._has_numbered_columns():
                    self.assume_header(max(at - 1, 0))
                return

    def _has_numbered_columns(self) -> bool:
        """pandas numbers those without a name, and writes each float with a point."""
        top, *rest = self.sample
        numbered = top.cells == [str(i) for i in range(len(top.cells))]
        if numbered and rest and all("." in cell or not cell for r in rest for cell in r.cells):
            say("note", f"{self.path}:{top.line}: read as pandas' header; see --header")
            return True
        return False

    def holds_dates(self, column: int) -> bool:
        cells = self.sampled(column)
        return 2 * sum(map(dates.is_moment, cells)) > len(cells)

    def _holds_numbers(self, column: int) -> bool:
        return not self.holds_dates(column) and numbers.could_be_amounts(self.sampled(column))

    def _is_ordered(self, column: int) -> bool:
        cells = self.sampled(column)
        return len(cells) == len(self.sample) and _are_ordered(cells)

    def time_columns(self, flag: str | None, taken: list[int]) -> list[int]:
        """One, or several that together give the time, or none."""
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
            "or say --column all for series that change together."
        )


def _is_gap(cell: str) -> bool:
    return re.fullmatch(numbers.GAP, cell) is not None


def _is_data(cell: str) -> bool:
    return numbers.is_number(cell) or dates.is_moment(cell)


def _mostly_data(cells: list[str]) -> bool:
    cells = [cell for cell in cells if not _is_gap(cell)]
    return 2 * sum(map(_is_data, cells)) > len(cells)


def _are_ordered(cells: list[str]) -> bool:
    plain = [cell.replace(",", ".") for cell in cells]
    if not all(re.fullmatch(numbers.PLAIN, cell) for cell in plain):
        return False
    steps = [b - a for a, b in pairwise(map(float, plain))]
    return all(step > 0 for step in steps) or all(step < 0 for step in steps)


def _is_one_column(data: bytes, args: argparse.Namespace) -> bool:
    """A bare column has no delimiter, but its title or its numbers may seem to have one."""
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
    cause = f"{quote(body[0])} could be one number or two. Say --decimal comma or --delimiter ,"
    raise InputError(args.file, lines.index(body[0]) + 1, cause)
