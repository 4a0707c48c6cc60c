"""Delimited text: finding its delimiter, comments and header, and going through its rows."""

import argparse
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

from . import headers, numbers
from .headers import IsHeader, Row, find_header
from .messages import InputError, say
from .sheets import Text

_DELIMITERS = "\t;,| "
SAMPLE = 200  # rows


class Outline:
    """If `is_header` recognises no row, call `settle_header`."""

    def __init__(
        self, path: Path, text: Text, args: argparse.Namespace, file: str, is_header: IsHeader
    ) -> None:
        self.path = path
        self.data = text.data
        self.decimal = args.decimal
        name = f"{file}_header".lstrip("_")
        self.flag, given = "--" + name.replace("_", "-"), getattr(args, name)
        given = "1" if text.has_header else given
        comments = args.comments or ("none" if text.rewritten else None)
        self.marks_given = comments is not None
        self.marks = () if comments == "none" else tuple(comments or "#%")
        self.last_comment = Row(0, [""])  # above the first row
        self.row_names = False  # whether the first column has names, but none of its own
        self.skipped = 0  # rows from `first_line` on that are no data
        self.commented: list[int] = []  # comment lines that have the shape of a row
        self.width = 0
        self.header: Row | None = None
        self.first_line = 1
        hint = re.match(rb'"?sep=([^\n])"?\n', self.data)  # Excel's way to name the delimiter
        if hint:
            self.first_line = 2
        if given not in (None, "none"):
            if not given.isdecimal() or not 0 < int(given) < 2**31:
                raise InputError(
                    self.flag, None, f"expected a line number or 'none', got {given!r}"
                )
            self.first_line = int(given)
        self.header_line = self.first_line if given not in (None, "none") else None
        named = {"tab": "\t", "\\t": "\t", "space": " "}.get(args.delimiter, args.delimiter)
        if named is not None and (len(named) != 1 or not named.isascii() or named in '"\r\n'):
            raise InputError("--delimiter", None, f"expected one character, got {named!r}")
        named = "," if text.rewritten else named
        self.delimiter = named or (hint[1].decode() if hint else self._find_delimiter(is_header))
        self.sample = self._sample(self.delimiter, strict=True)
        if not self.sample:
            raise InputError(path, None, "expected rows, got only blank lines and --comments")
        self.decided = given is not None
        at = 0 if self.header_line else None if given else find_header(self.sample, is_header)
        if at is not None:
            self._take_header(at)
        elif not given:
            self._find_other_header(is_header)

    def _find_other_header(self, is_header: IsHeader) -> None:
        """One above row names, or one in a comment."""
        for at in sorted({0, self.title_length()}):
            top, rest = self.sample[at], self.sample[at + 1 :]
            quoted = self.data.lstrip()[:1] == b'"' and self.data.lstrip()[1:2] != b'"'
            short = at == 0 and quoted and headers.lacks_corner(top, rest)
            if short or headers.has_empty_corner(top, rest):
                return self._take_header(at)
        line, (text,) = self.last_comment
        width = len(self.sample[0].cells)
        if cells := headers.header_in_comment(text, self.delimiter, width, is_header):
            self.header, self.decided = Row(line, cells), True

    def _lines(self, delimiter: str, position: list[int]) -> Iterator[str]:
        """The lines to parse. `position` is the first line of the row being read, or 0."""
        stream = io.TextIOWrapper(io.BytesIO(self.data), "utf-8", newline="\n")
        lines = itertools.islice(enumerate(stream, 1), self.first_line - 1, None)
        above = True
        for number, line in lines:
            if not position[0]:
                text = line.lstrip()
                if text.startswith(self.marks):
                    if number == self.header_line:
                        line = text.lstrip("".join(self.marks))
                    else:
                        if above and (words := text.lstrip("".join(self.marks))).strip():
                            self.last_comment = Row(number, [words])
                        if text[1:2].strip() and text.count(delimiter) == self.width - 1:
                            self.commented.append(number)
                        continue
                position[0], above = number, above and not text
            yield line.replace("\t", " ").strip(" \n") + "\n" if delimiter == " " else line

    def _rows(self, delimiter: str, strict: bool = True) -> Iterator[Row]:
        position = [0]
        lines = self._lines(delimiter, position)
        try:
            for cells in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
                row, position[0] = Row(position[0], [cell.strip() for cell in cells]), 0
                if strict and "\n" in "".join(cells[-1:]) and not self._closed(row):
                    raise csv.Error("a quotation mark is never closed")
                if any(row.cells):
                    yield row
        except csv.Error as error:
            if strict:
                raise InputError(
                    self.path, position[0] or row.line, f"bad quoting: {error}"
                ) from None

    def _closed(self, row: Row) -> bool:
        """Whether a last cell with a line break in it ends before the file does."""
        end = row.cells[-1][-200:].replace('"', '""').encode()
        return not self.data[-1000:].rstrip().endswith(end)

    def _sample(self, delimiter: str, strict: bool = False) -> list[Row]:
        return list(itertools.islice(self._rows(delimiter, strict), SAMPLE))

    def _find_delimiter(self, is_header: IsHeader) -> str:
        samples = {d: self._sample(d) for d in _DELIMITERS}
        shares = {}
        for delimiter, rows in samples.items():
            at = find_header(rows, is_header)
            widths = Counter(len(row.cells) for row in rows[at or 0 :] if len(row.cells) > 1)
            shares[delimiter] = max(widths.values(), default=0) / max(len(rows) - (at or 0), 1)
            if at is not None and shares[delimiter] > 0.5:
                return delimiter
        likely = [d for d in _DELIMITERS if shares[d] >= 0.5] or [
            max(shares, key=shares.__getitem__)
        ]
        best = likely[0]
        if best == "\t" and shares[" "] == 1 > shares[best]:
            return " "  # tabs on some lines and spaces on others
        if best == "," and shares[" "] >= shares[best]:
            cells = [cell for row in samples[" "] for cell in row.cells if "," in cell]
            if all(map(numbers.is_number, cells)) and not any(c.endswith(",") for c in cells):
                if shares[" "] > shares[best] or len(samples[" "][0].cells) > 2:
                    return " "
                cause = "either commas or spaces could separate the columns. Say --delimiter."
                raise InputError(self.path, samples[" "][0].line, cause)
        return best

    def _take_header(self, at: int) -> None:
        if at:
            say(
                "note",
                f"{self.path}: lines above the header on line {self.sample[at].line} skipped",
            )
        self.header = self.sample[at]
        self.sample = self.sample[at + 1 :]
        self.decided = True
        self.first_line, self.skipped = self.header.line, 1
        if headers.lacks_corner(self.header, self.sample) and self._are_row_names():
            self.header = Row(self.header.line, ["", *self.header.cells])
        self.row_names = bool(self.sample) and not self.header.cells[0]
        self.row_names &= any(row.cells[0] for row in self.sample)

    def _are_row_names(self) -> bool:
        """Rows can also be too long because a cell holds the delimiter, or a name is missing."""
        firsts = [row.cells[0] for row in self.sample]
        counting = firsts == [str(i + 1) for i in range(len(firsts))] and len(firsts) > 2
        assert self.header is not None
        quoted = b'"%s"' % firsts[0].encode() in self.data[: 2**20]
        return quoted or counting or set(firsts) <= set(self.header.cells)

    def skip_row(self) -> None:
        self.sample, self.skipped = self.sample[1:], 1

    def title_length(self) -> int:
        """How many rows at the top have a single cell."""
        single = itertools.takewhile(lambda row: sum(map(bool, row.cells)) < 2, self.sample)
        return min(len(list(single)), len(self.sample) - 1)

    def settle_header(self, seems_header: Callable[[Row], bool]) -> None:
        """Take the first full row as header if it has words above numbers and `seems_header`."""
        if self.decided:
            return
        at = self.title_length()
        top, rest = self.sample[at], self.sample[at + 1 :]
        for i, cell in enumerate(top.cells):
            below = [row.cells[i] for row in rest if i < len(row.cells) and row.cells[i]]
            if (
                cell
                and below
                and not numbers.is_number(cell)
                and all(map(numbers.is_number, below))
            ):
                if seems_header(top):
                    return self._take_header(at)
                break

    def assume_header(self, at: int | None = None) -> None:
        self._take_header(self.title_length() if at is None else at)

    def body(self) -> Iterator[Row]:
        self.commented = []
        return itertools.islice(self._rows(self.delimiter), self.skipped, None)

    def blame(self, row: int, cause: str) -> InputError:
        return InputError(self.path, self.line_of(row), cause)

    def line_of(self, row: int) -> int:
        return next(itertools.islice(self.body(), row, None)).line
