"""Reading the labels of named nodes."""

import argparse
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from . import numbers
from .decoding import read_text
from .edges import NamedGraph
from .messages import InputError, quote, say
from .table import Row, Table, header_rule, simplify

MAX_CLASSES = 10_000

_NODES = {"node", "id", "nodeid", "name", "nodename", "vertex"}
_LABELS = {"label", "labels", "class", "value", "y", "category", "group", "community", "target"}
# Among numbers these mean "no value". Among classes they are classes, as "NA" may well be.
_NOT_AVAILABLE = r"(?i:na|n/a|#n/a|nan|null|none|-|\?)"


class NamedLabels(NamedTuple):
    names: pa.Array  # the graph's nodes, then those that only the labels name
    y: np.ndarray  # values with NaN, or positions in `classes` with -1
    classes: list[str] | None


def read_labels(args: argparse.Namespace, graph: NamedGraph) -> NamedLabels:
    table = _open(args, graph.names)
    nodes, cells = table.read(_choose_columns(table, args))
    table.require_names(nodes)
    table.require_single_lines(cells)
    _refuse_captions(table, args, cells)
    nodes = _respell(nodes, graph.names)
    extra = pc.unique(nodes.filter(pc.invert(pc.is_in(nodes, graph.names))))
    names = pa.concat_arrays([graph.names, extra])
    table.check_comments(names)
    index = np.asarray(pc.index_in(nodes, names))
    if graph.doubt and not np.isin(graph.ends[:, 0], index).any():
        raise graph.doubt

    given = ~np.asarray(pc.is_in(cells, pa.array(["", *args.missing], pa.large_string())))
    numeric = np.zeros_like(given) if args.classes else given & numbers.matches(cells, numbers.ANY)
    if numeric.any():
        text = given & ~numeric & ~numbers.matches(cells, _NOT_AVAILABLE)
        if text.any():
            row = int((text if text.sum() <= numeric.sum() else numeric).argmax())
            raise table.blame(
                row,
                f"the labels mix numbers and text, such as {quote(cells[row].as_py())}. Say "
                "--classes to treat all as classes, or --missing TEXT if it means no label.",
            )
        given = numeric
    rows, classes = np.flatnonzero(given), None
    if not len(rows):
        raise InputError(args.labels, None, "expected at least one label, got none")
    if numeric.any():
        values, y = table.numbers(cells.take(rows), "label", rows), np.full(len(names), np.nan)
    else:
        values, classes = _encode(table, cells.take(rows))
        y = np.full(len(names), -1)
    _assign(y, index, rows, values, table, nodes, cells)
    strangers = np.unique(index[rows][index[rows] >= len(graph.names)])
    if len(strangers):
        count = (
            "1 labelled node is"
            if len(strangers) == 1
            else f"{len(strangers):,} labelled nodes are"
        )
        say("warning", f"{count} in no edge, such as {quote(names[strangers[0]].as_py())}")
    return NamedLabels(names, y, classes)


def _respell(nodes: pa.ChunkedArray, names: pa.Array) -> pa.ChunkedArray:
    """Match an ë to the graph's, whether it was saved as one character or as two."""
    unknown = pc.invert(pc.is_in(nodes, names))
    if pc.all(pc.string_is_ascii(nodes.filter(unknown)), min_count=0).as_py():
        return nodes
    twin = pc.index_in(pc.utf8_normalize(nodes, "NFD"), pc.utf8_normalize(names, "NFD"))
    return pc.if_else(unknown, pc.coalesce(names.take(twin), nodes), nodes)


def _open(args: argparse.Namespace, names: pa.Array) -> Table:
    is_header = header_rule(_NODES, _LABELS, (args.node, args.label))

    def names_no_node(row: Row) -> bool:
        return not any(pc.index(names, cell).as_py() >= 0 for cell in row.cells if cell)

    table = Table(args.labels, read_text(args.labels, args.encoding), args, "labels", is_header)
    if table.decided:
        return table
    at = table.title_length()
    top, rest = table.sample[at], table.sample[at + 1 :]
    below = {cell for row in rest for cell in row.cells if cell}
    if not names_no_node(top) or any(numbers.is_number(c) or c in below for c in top.cells):
        return table
    table.settle_header(names_no_node)
    if not table.decided and not (_NODES | _LABELS).isdisjoint(map(simplify, top.cells)):
        table.assume_header()
    if not table.decided:
        cause = f"Say --labels-header {top.line} or --labels-header none."
        raise InputError(
            table.path, top.line, f"this could be a header or a node in no edge. {cause}"
        )
    return table


def _choose_columns(table: Table, args: argparse.Namespace) -> list[int]:
    if len(table.columns) < 2:
        raise table.error(
            "expected a node and a label in each row, got one cell. If this is a title, give the "
            "header's line with --labels-header; otherwise see --delimiter."
        )
    label = table.find("--label", args.label, _LABELS)
    node = table.find("--node", args.node, _NODES - {"" if label is None else table.name(label)})
    rest = [i for i in table.columns if i not in (node, label)]
    if (node is None or label is None) and len(rest) != (node is None) + (label is None):
        flags = " and ".join(f for f, c in (("--node", node), ("--label", label)) if c is None)
        raise table.error(f"there are {len(table.columns)} columns. Choose with {flags}.")
    return [rest.pop(0) if column is None else column for column in (node, label)]


def _refuse_captions(table: Table, args: argparse.Namespace, cells: pa.ChunkedArray) -> None:
    """In Gephi's node table, "Label" holds each node's caption and the classes are elsewhere."""
    names = [table.name(i) for i in table.columns]
    if args.label is None and len(names) > 2 and names[:2] == ["id", "label"]:
        filled = cells.filter(pc.not_equal(cells, ""))
        if len(pc.unique(filled)) == len(filled):
            raise table.error("no label repeats, so they may be captions. Choose with --label.")


def _encode(table: Table, cells: pa.ChunkedArray) -> tuple[np.ndarray, list[str]]:
    distinct = pc.unique(cells)
    if len(distinct) > MAX_CLASSES:
        raise table.error(
            f"expected at most {MAX_CLASSES:,} classes, got {len(distinct):,}. Check --label, or "
            "use `solve` for numbers."
        )
    distinct = distinct.sort()
    return np.asarray(pc.index_in(cells, distinct)), distinct.to_pylist()


def _assign(
    y: np.ndarray,
    index: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    table: Table,
    nodes: pa.ChunkedArray,
    cells: pa.ChunkedArray,
) -> None:
    """Give each node its label. A node may be listed again only with the same one."""
    labelled, firsts = np.unique(index[rows], return_index=True)
    y[labelled] = values[firsts]
    clashes = rows[y[index[rows]] != values]
    if len(clashes):
        row = int(clashes[0])
        earlier = int(rows[firsts[np.searchsorted(labelled, index[row])]])
        raise table.blame(
            row,
            f"node {quote(nodes[row].as_py())} has two labels: {quote(cells[row].as_py())} here "
            f"and {quote(cells[earlier].as_py())} on line {table.line_of(earlier)}",
        )
