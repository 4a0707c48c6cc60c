"""The columns of delimited text: choosing them, and reading them as strings.

Arrow parses a regular body quickly. The standard library's reader takes whatever Arrow refuses,
and finds the line of a faulty row.
"""

import functools
import itertools
import re
from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from . import numbers
from .headers import Row, simplify
from .messages import InputError, quote, say
from .outline import Outline


class Table(Outline):
    @property
    def columns(self) -> list[int]:
        """The columns that have a name or, without a header, anything in the first row."""
        top = self.header or self.sample[0]
        used = [i for i, cell in enumerate(top.cells) if cell]
        return (
            used
            if self.header
            else list(range(used[0], max(len(top.cells[: used[0] + 2]), top.width)))
        )

    def name(self, column: int) -> str:
        return simplify(self.header.cells[column]) if self.header else ""

    def title(self, column: int) -> str:
        """The column in a message."""
        name = self.header.cells[column] if self.header else ""
        return quote(name) if name else f"column {column + 1}"

    def describe(self, **roles: int | list[int] | None) -> str:
        """Which columns were used, and which were not."""

        def listed(columns: list[int]) -> str:
            titles = [self.title(i) for i in columns[:8]] + ["…"] * (len(columns) > 8)
            return ", ".join(titles) or "none"

        used = {role: [c] if isinstance(c, int) else c or [] for role, c in roles.items()}
        words = ", ".join(f"{role} {listed(columns)}" for role, columns in used.items())
        unused = sorted({*[0] * self.row_names, *self.columns}.difference(*used.values()))
        return words + (f" (not used: {listed(unused)})" if unused else "")

    def sampled(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.sample if any(row.cells[column : column + 1])]

    def error(self, cause: str) -> InputError:
        """A fault in the table as a whole, blamed on its first line."""
        return InputError(self.path, (self.header or self.sample[0]).line, cause)

    def find(self, flag: str, given: str | None, names: Collection[str]) -> int | None:
        """The column that the flag names, or else the one with a usual name."""
        top = self.header or self.sample[0]
        if given is None:
            found = [i for i in self.columns if self.name(i) in names]
        else:
            found = [i for i in self.columns if self.header and top.cells[i] == given]
            found = found or [i for i in self.columns if self.name(i) == (simplify(given) or None)]
            if not found and given.isdecimal() and 1 <= int(given) <= len(top.cells):
                return int(given) - 1
            if not found:
                raise self.error(f"{flag} {given}: no such column among {top.cells[:20]}")
        if len(found) > 1:
            choices = " or ".join(quote(top.cells[i]) for i in found)
            raise self.error(f"{choices} could be meant. Name the column with {flag}.")
        return found[0] if found else None

    def read(self, columns: Sequence[int]) -> list[pa.ChunkedArray]:
        """The chosen columns of every row below the header, trimmed."""
        if len(set(columns)) < len(columns):
            raise self.error("expected a different column for each role, got one column twice")
        self.width = max(max(self.columns), *columns) + 1
        result = self._read_regular(columns) or self._read_irregular(columns)
        if self.header and not any(numbers.is_number(self.header.cells[i]) for i in columns[:2]):
            same = [pc.equal(c, self.header.cells[i]) for i, c in zip(columns, result, strict=True)]
            repeat = pc.index(functools.reduce(pc.and_, same[:2]), True).as_py()
            if repeat >= 0 and any(self.header.cells[i] for i in columns[:2]):
                raise self.blame(repeat, "expected data, got the header again")
        return result

    def _read_regular(self, columns: Sequence[int]) -> list[pa.ChunkedArray] | None:
        if not self.sample or any(len(row.cells) != self.width for row in self.sample):
            return None
        start = 0
        for _ in range(self.sample[0].line - 1):
            start = self.data.index(b"\n", start) + 1
        # Each of these searches for one byte is fast, and nearly always finds nothing.
        has = {c: self.data.find(c.encode(), start) >= 0 for c in (*self.marks, '"', "\t")}
        if any(has[mark] for mark in self.marks):
            comment = "|".join(map(re.escape, self.marks))
            if re.compile(rf"\n[ \t]*(?:{comment})".encode()).search(self.data, start):
                return None
        if (self.delimiter == " " and has["\t"]) or (has['"'] and self.data.count(b'"', start) % 2):
            return None
        names = [str(i) for i in range(self.width)]
        # Arrow's threads may let go of the buffer after Python has exited, so Arrow must own it.
        body = pa.allocate_buffer(len(self.data) - start)
        memoryview(body).cast("B")[:] = memoryview(self.data)[start:]
        try:
            table = pyarrow.csv.read_csv(
                body,
                pyarrow.csv.ReadOptions(column_names=names, block_size=2**22),
                pyarrow.csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=has['"']),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.large_string()),
                    include_columns=[names[i] for i in columns],
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        result = [pc.utf8_trim_whitespace(column) for column in table.columns]
        if pc.any(pc.equal(result[0], "")).as_py() or (
            has['"'] and any(pc.any(pc.starts_with(cells, '"')).as_py() for cells in result)
        ):
            return None  # empty rows, or quotes after a space
        return result

    def _read_irregular(self, columns: Sequence[int]) -> list[pa.ChunkedArray]:
        chunks: list[list[pa.Array]] = [[] for _ in columns]
        body = self.body()
        while rows := list(itertools.islice(body, 2**14)):
            for row in rows:
                if len(row.cells) < self.width or any(row.cells[self.width :]):
                    self._check_width(row)
            for chunk, i in zip(chunks, columns, strict=True):
                chunk.append(pa.array([row.cells[i] for row in rows], pa.large_string()))
        return [pa.chunked_array(chunk, pa.large_string()) for chunk in chunks]

    def _check_width(self, row: Row) -> None:
        if len(row.cells) < self.width:
            cause = f"the row is cut short: expected {self.width} columns, got {len(row.cells)}"
            raise InputError(
                self.path, row.line, f"{cause} (see --delimiter)" if row.width == 1 else cause
            )
        cause = f"expected {self.width} columns, got {row.width}"
        raise InputError(self.path, row.line, f"{cause}. Quote cells that hold the delimiter.")

    def require_names(self, cells: pa.ChunkedArray) -> None:
        """Refuse an empty name, and one that swallowed the next lines."""
        row = pc.index(cells, "").as_py()
        if row >= 0:
            raise self.blame(row, "expected a node's name, got an empty cell")
        self.require_single_lines(cells)

    def require_single_lines(self, cells: pa.ChunkedArray) -> None:
        if (
            b'"' in self.data
            and (row := pc.index(pc.match_substring(cells, "\n"), True).as_py()) >= 0
        ):
            raise self.blame(row, "a quoted cell runs over the end of the line")

    def check_comments(self, names: pa.Array) -> None:
        """Make sure that no row was lost because its first name starts like a comment."""
        if self.marks_given:
            return
        marked = any(pc.any(pc.starts_with(names, mark)).as_py() for mark in self.marks)
        if marked:  # The fast path does not look at the lines above the first row.
            for _ in self.body():
                pass
        if marked and self.commented:
            raise InputError(
                self.path,
                self.commented[0],
                "this could be a comment or a row, since some nodes' names start the same way. "
                "Say --comments none, or --comments '#%'.",
            )
        rows = [line for line in self.commented if line > self.sample[0].line]
        if rows:
            what = f"{len(rows):,} comment lines look like rows, the first on line {rows[0]}"
            say("note", f"{self.path}: {what}; --comments none reads them")

    def numbers(
        self, cells: pa.ChunkedArray, what: str, rows: np.ndarray | None = None
    ) -> np.ndarray:
        """`cells` as numbers. They come from `rows`, or else from every row."""

        def blame(row: int, cause: str) -> InputError:
            return self.blame(row if rows is None else int(rows[row]), cause)

        return numbers.parse(cells, self.decimal, self.delimiter, what, blame)
