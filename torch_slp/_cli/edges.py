"""Reading a graph whose nodes have names."""

import argparse
import io
import re
from pathlib import Path
from typing import NamedTuple
from xml.parsers import expat

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._memory import TooLargeError, require_memory
from . import numbers
from .decoding import read_text
from .messages import InputError, quote
from .table import Table, header_rule, simplify

MAX_NODES = 10**8
_BYTES_PER_NODE = 300

_SOURCES = {"source", "src", "from", "node1", "nodea", "sourceid", "fromnodeid", "id1"}
_TARGETS = {"target", "dst", "to", "node2", "nodeb", "targetid", "tonodeid", "id2", "destination"}
_WEIGHTS = {"weight", "weights", "w", "edgeweight", "strength", "similarity", "value"}
_NOT_WEIGHTS = {"id", "label", "type", "timeset", "timestamp", "time", "index", "key"}


class NamedGraph(NamedTuple):
    names: pa.Array
    ends: np.ndarray  # [2, M], positions in `names`
    weight: np.ndarray | None
    # Raised unless the labels name one of the first two nodes: the first row may be a header.
    doubt: InputError | None = None


def read_edges(args: argparse.Namespace) -> NamedGraph:
    data = read_text(args.edges, args.encoding)
    head = data[:4096].lstrip().lower()
    if head.startswith(b"%%matrixmarket"):
        return _read_matrix_market(args.edges, data.lstrip(), args.weight)
    if head.startswith((b"<?xml", b"<graphml", b"<!")):
        return _GraphML(args.edges, args.weight).read(data)
    return _read_delimited(args, data)


def _read_delimited(args: argparse.Namespace, data: bytes) -> NamedGraph:
    flags = [f for f in (args.source, args.target, args.weight) if f and simplify(f) != "none"]
    is_header = header_rule(_SOURCES, _TARGETS, flags)
    table = Table(args.edges, data, args, "edges", is_header)
    # Words above numbers are a header, unless they are nodes or the row only has a faulty weight.
    table.settle_header(
        lambda top: (
            not any(
                numbers.is_number(cell)
                or any(cell in row.cells for row in table.sample if row != top)
                for cell in top.cells[:2]
                if cell
            )
        )
    )
    columns = _choose_columns(table, args)
    cells = table.read(columns)
    for end in cells[:2]:
        table.require_names(end)
    names, ends = _number(*cells[:2])
    table.check_comments(names)
    weight = None
    if len(columns) == 3:
        weight = _non_negative(table.numbers(cells[2], "weight"), table.blame)
    doubt = None
    if not table.decided and weight is None and ends.shape[1] > 1:
        top = [cell[0].as_py() for cell in cells[:2]]
        if not any(map(numbers.is_number, top)) and not np.isin(ends[:, 1:], ends[:, 0]).any():
            doubt = table.error(
                f"{quote(top[0])} and {quote(top[1])} appear nowhere else, so this could be a "
                f"header. Say --edges-header {table.sample[0].line} or --edges-header none."
            )
    return NamedGraph(names, ends, weight, doubt)


def _choose_columns(table: Table, args: argparse.Namespace) -> list[int]:
    """Source, target and, if there is one, weight."""
    if len(table.columns) < 2:
        raise table.error(
            "expected two nodes in each row, got one cell. If this is a title, give the header's "
            "line with --edges-header; otherwise see --delimiter."
        )
    source = table.find("--source", args.source, _SOURCES)
    target = table.find("--target", args.target, _TARGETS)
    weight = None if args.weight == "none" else table.find("--weight", args.weight, _WEIGHTS)
    rest = [i for i in table.columns if i not in (source, target, weight)]
    needed = (source is None) + (target is None)
    positional = not table.header and len(table.columns) <= 3
    if len(rest) < needed or (needed and len(rest) > needed + positional):
        raise table.error("the columns of the two nodes are unclear. Say --source and --target.")
    columns = [rest.pop(0) if column is None else column for column in (source, target)]
    if weight is not None or args.weight == "none":
        return columns if weight is None else [*columns, weight]
    if positional:
        return columns + rest
    for i in rest:
        if table.is_numeric(i) and table.name(i) not in _NOT_WEIGHTS:
            raise table.error(
                f"column {i + 1} could hold weights. Say --weight {i + 1} or --weight none."
            )
    return columns


def _number(source: pa.ChunkedArray, target: pa.ChunkedArray) -> tuple[pa.Array, np.ndarray]:
    """The distinct names, sources first and in order of appearance, and each end's position."""
    encoded = pa.chunked_array(source.chunks + target.chunks, pa.large_string()).dictionary_encode()
    if not encoded.num_chunks:
        return pa.array([], pa.large_string()), np.empty((2, 0), np.int32)
    ends = np.concatenate([chunk.indices.to_numpy() for chunk in encoded.chunks]).reshape(2, -1)
    return encoded.chunks[-1].dictionary, ends


def _non_negative(weight: np.ndarray, blame: numbers.Blame) -> np.ndarray:
    valid = (weight >= 0) & (weight < np.inf)
    if not valid.all():
        row = int(valid.argmin())
        raise blame(row, f"expected a finite weight >= 0, got {weight[row]:g}")
    return weight


def _read_matrix_market(path: Path, data: bytes, weight_flag: str | None) -> NamedGraph:
    """Nodes are named by their row, from 1."""
    import scipy.io  # slow to import, and rarely needed

    def content_line(index: int) -> int | None:
        """The number of the size line (0) or of an entry's line (from 1)."""
        for count, match in enumerate(re.finditer(rb"(?m)^[ \t]*[^%\s]", data)):
            if count == index:
                return data.count(b"\n", 0, match.start()) + 1
        return None

    data = data.rstrip() + b"\n"
    try:
        rows, columns, entries, layout, field, _ = scipy.io.mminfo(io.BytesIO(data))
        if rows != columns or field == "complex":
            raise ValueError(f"expected a real square matrix, got a {field} {rows} × {columns} one")
        if rows > MAX_NODES:
            raise ValueError(f"expected at most {MAX_NODES:,} nodes, got a header with {rows:,}")
        if max(entries, rows * rows // 2 if layout == "array" else 0) > len(data):
            raise ValueError(f"the header declares {entries:,} entries, more than the file holds")
        require_memory(_BYTES_PER_NODE * rows, f"A matrix with {rows:,} rows")
        # SciPy reads a number up to its first strange character, and would take 0,5 for 0.
        digits = b"0-9 \t" if field in ("integer", "pattern") else b"0-9 \t.eE+"
        if strange := re.search(
            rb"(?m)^[ \t]*[^%\s][" + digits + rb"-]*[^\n" + digits + b"-]", data
        ):
            line = data.count(b"\n", 0, strange.start()) + 1
            raise InputError(path, line, f"expected only {field} numbers on this line")
        matrix = scipy.sparse.coo_array(scipy.io.mmread(io.BytesIO(data)))
    except (ValueError, OverflowError, RuntimeError, TooLargeError) as error:
        located = re.match(r"Line (\d+): (.*)", str(error))
        where = int(located[1]) if located else content_line(0)
        raise InputError(path, where, located[2] if located else str(error)) from None

    def blame(entry: int, cause: str) -> InputError:
        return InputError(path, content_line(entry + 1) if layout == "coordinate" else None, cause)

    stored = matrix.data != 0
    weight = None if weight_flag == "none" else _non_negative(matrix.data * 1.0, blame)[stored]
    names = pc.cast(pa.array(np.arange(1, rows + 1)), pa.large_string())
    return NamedGraph(names, np.stack([matrix.row, matrix.col])[:, stored], weight)


class _GraphML:
    """Nodes are named by their `id`. Edges weigh what their attribute "weight" says, or 1."""

    def __init__(self, path: Path, weight_flag: str | None) -> None:
        self.path, self.weight_flag = path, weight_flag
        self.parser = expat.ParserCreate("utf-8", " ")
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, self._end
        self.parser.CharacterDataHandler = self._text
        self.parser.EntityDeclHandler = self._refuse_entity
        self.numbers: dict[str, int] = {}
        self.ends: list[int] = []
        self.weights: list[str] = []
        self.lines: list[int] = []
        self.keys: dict[str, str] = {}  # of the weights, with their defaults
        self.open: list[tuple[str, dict[str, str]]] = []
        self.pieces: list[str] = []

    def _error(self, cause: str) -> InputError:
        return InputError(self.path, self.parser.CurrentLineNumber, cause)

    def _refuse_entity(self, *_: object) -> None:
        raise self._error("expected GraphML without entity declarations")

    def _node(self, attributes: dict[str, str], name: str) -> int:
        if not attributes.get(name):
            raise self._error(f"expected an attribute {name!r}, got none")
        return self.numbers.setdefault(attributes[name], len(self.numbers))

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag, self.pieces = tag.rpartition(" ")[2], []
        if (not self.open and tag != "graphml") or tag == "hyperedge":
            raise self._error(f"expected GraphML with ordinary edges, got <{tag}>")
        self.open.append((tag, attributes))
        if tag == "node":
            self._node(attributes, "id")
        elif tag == "edge":
            self.ends += [self._node(attributes, "source"), self._node(attributes, "target")]
            self.weights.append(next(iter(self.keys.values()), "1"))
            self.lines.append(self.parser.CurrentLineNumber)
        elif tag == "key" and attributes.get("for", "all") in ("edge", "all"):
            name = attributes.get("attr.name", attributes.get("id", ""))
            if self.weight_flag != "none" and simplify(name) == simplify(
                self.weight_flag or "weight"
            ):
                self.keys[attributes.get("id", "")] = "1"

    def _text(self, text: str) -> None:
        self.pieces.append(text)

    def _end(self, _: str) -> None:
        tag, attributes = self.open.pop()
        parent, inherited = self.open[-1] if self.open else ("", {})
        if (parent, tag) == ("key", "default") and inherited.get("id") in self.keys:
            self.keys[inherited["id"]] = "".join(self.pieces).strip()
        elif (parent, tag) == ("edge", "data") and attributes.get("key") in self.keys:
            self.weights[-1] = "".join(self.pieces).strip()
            self.lines[-1] = self.parser.CurrentLineNumber

    def read(self, data: bytes) -> NamedGraph:
        try:
            self.parser.Parse(data.lstrip(), True)
        except expat.ExpatError as error:
            raise InputError(self.path, error.lineno, expat.errors.messages[error.code]) from None
        if not self.keys and self.weight_flag not in (None, "none"):
            raise InputError(
                self.path, None, f"--weight {self.weight_flag}: no such edge attribute"
            )

        def blame(edge: int, cause: str) -> InputError:
            return InputError(self.path, self.lines[edge], cause)

        cells = pa.array(self.weights, pa.large_string())
        weight = _non_negative(numbers.parse(cells, "point", "", "weight", blame), blame)
        ends = np.array(self.ends, np.int64).reshape(-1, 2).T
        return NamedGraph(pa.array(list(self.numbers), pa.large_string()), ends, weight)
