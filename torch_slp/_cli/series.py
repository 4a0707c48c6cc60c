"""Reading a series: its values, with their gaps, and its times."""

import argparse
import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from . import dates, numbers
from .messages import say
from .series_table import SeriesTable
from .sheets import read_file


class NamedSeries(NamedTuple):
    values: np.ndarray  # [N, C], in the file's order
    names: list[str]
    time: np.ndarray | None
    time_texts: list[str] | None  # as the file has them
    used: str  # which columns were, in words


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


def _values(table: SeriesTable, cells: pa.ChunkedArray, missing: list[str]) -> np.ndarray:
    gaps = numbers.matches(cells, numbers.GAP)
    gaps = gaps | np.asarray(pc.is_in(cells, pa.array(missing, pa.large_string())))
    rows, values = np.flatnonzero(~gaps), np.full(len(cells), np.nan)
    if len(rows):
        values[rows] = table.numbers(cells.take(rows), "value", rows)
    return values


def _times(table: SeriesTable, texts: pa.ChunkedArray, first: str | None) -> np.ndarray | None:
    if (row := pc.index(texts, "").as_py()) >= 0:
        raise table.blame(row, "expected a time, got an empty cell. Mend it, or say --time none.")
    sample = texts[:200].to_pylist()
    amounts = 2 * sum(numbers.is_number(t) and not dates.is_moment(t) for t in sample) > len(sample)
    compact = re.fullmatch(dates.COMPACT, sample[0]) and numbers.matches(texts, dates.COMPACT).all()
    if amounts and not compact:
        return table.numbers(texts, "time")
    time = dates.parse(texts, first, table.blame)
    steps = np.diff(time).astype(np.int64)
    if time.dtype.kind == "m" and (steps < 0).any() and (steps > 0).any():
        say("note", f"{table.path}: the times have no dates, so the rows stay in their order")
        return None
    return time


def _with_empty_rows(table: SeriesTable, values: np.ndarray) -> np.ndarray:
    """Where rows have no time, an empty one among them is a gap, and keeps its place."""
    empty_row = re.compile(rb'(?m)^[ \t,;"]*\n')
    if not empty_row.search(table.data):
        return values
    lines = np.array([row.line for row in table.body()])
    if (np.diff(lines) > 1).all():  # It is only double-spaced.
        return values
    top = table.header.line if table.header else 0
    empty = [
        number
        for number, line in enumerate(table.data.split(b"\n"), 1)
        if empty_row.fullmatch(line + b"\n")
        and (lines[0] < number < lines[-1] or (line == b'""' and number > top))
    ]
    return np.insert(values, np.searchsorted(lines, empty), np.nan, axis=0)
