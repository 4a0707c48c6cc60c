"""Recognising a header, and the usual names of columns."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .numbers import is_number

SOURCES = {"source", "src", "from", "node1", "nodea", "sourceid", "fromnodeid", "id1", "startid"}
TARGETS = {"target", "dst", "to", "node2", "nodeb", "targetid", "tonodeid", "id2", "endid"}
TARGETS |= {"destination"}
WEIGHTS = {"weight", "weights", "w", "edgeweight", "strength", "similarity", "value"}
WEIGHTS |= {"combinedscore"}
TIMES = {"timeset", "timestamp", "time", "unixts", "ts", "date"}
NOT_WEIGHTS = {"id", "label", "type", "index", "key", "networkxkey", "unnamed0", *TIMES}
NODES = {"node", "id", "nodeid", "name", "nodename", "vertex"}
LABELS = {"label", "labels", "class", "value", "y", "category", "group", "community", "target"}

_MAX_TITLE = 10
# Neo4j writes a column's role or type after its name.
_ROLE = re.compile(r".*:(ID|START_ID|END_ID|LABEL|TYPE)(\(.*\))?")
_TYPE = re.compile(r":(int|long|float|double|string)$")

IsHeader = Callable[[list[str]], bool]  # of a row of simplified names


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def width(self) -> int:
        """The number of cells, without empty ones at the end."""
        return max((i + 1 for i, cell in enumerate(self.cells) if cell), default=0)


def simplify(name: str) -> str:
    """A column's name without case, spaces or punctuation."""
    role = _ROLE.fullmatch(name)
    return re.sub(r"[\W_]", "", (role[1] if role else _TYPE.sub("", name)).casefold())


def header_rule(first: set[str], second: set[str], flags: Sequence[str | None]) -> IsHeader:
    """A header has a usual name for both main columns, or every name that the `flags` give."""
    given = {simplify(flag) for flag in flags if flag and not flag.isdecimal()} - {""}

    def is_header(names: list[str]) -> bool:
        usual = not first.isdisjoint(names) and not second.isdisjoint(names)
        return usual or (bool(given) and given <= set(names))

    return is_header


def find_header(rows: list[Row], is_header: IsHeader) -> int | None:
    for at, row in enumerate(rows[: _MAX_TITLE + 1]):
        if row.width > 1 and is_header([simplify(cell) for cell in row.cells]):
            return at
        if at >= 2 and all(r.width == row.width > 1 for r in rows[at - 2 : at]):
            break  # Three like rows are data.
    return None


def lacks_corner(top: Row, rows: list[Row]) -> bool:
    """Whether `top` names all columns but the first, as R's `write.table` has it."""
    longer = bool(rows) and all(len(row.cells) == len(top.cells) + 1 for row in rows)
    firsts = [row.cells[0] for row in rows]
    return longer and any(row.cells[-1] for row in rows) and len(set(firsts)) == len(rows)


def has_empty_corner(top: Row, rows: list[Row]) -> bool:
    """Whether the first column has names below an empty cell, as pandas and R write them."""
    corner = top.width > 1 and not top.cells[0] and all(top.cells[1 : top.width])
    return corner and bool(rows) and all(row.cells[0] for row in rows)


def header_in_comment(text: str, delimiter: str, width: int, is_header: IsHeader) -> list[str]:
    """The names in a comment, if it has one for each column."""
    text = re.sub(r"^(?i:columns|fields|format):", "", text.strip())
    for cells in (text.split(delimiter), text.split(","), text.split()):
        cells = [cell.strip(' \t"') for cell in cells]
        names = [simplify(cell) for cell in cells]
        if (
            len(cells) == width
            and all(names)
            and not any(map(is_number, cells))
            and (is_header(names) or not TIMES.isdisjoint(names[2:]))
        ):
            return cells
    return []
