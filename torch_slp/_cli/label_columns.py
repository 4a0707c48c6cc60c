"""Finding the nodes and the labels in a table."""

import argparse
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from . import numbers
from .headers import LABELS, NODES, Row, header_rule, simplify
from .messages import InputError, quote, say
from .named import strings
from .sheets import Text, read_file
from .table import Table

_MANY = 20  # So many classes with one node each are rather captions.


def open_table(args: argparse.Namespace, names: pa.Array) -> Table:
    is_header = header_rule(NODES, LABELS, (args.node, args.label, args.exposure))

    def names_no_node(row: Row) -> bool:
        return not any(pc.index(names, cell).as_py() >= 0 for cell in row.cells if cell)

    text = read_file(args.labels, args.encoding, args.labels_sheet, "--labels-sheet")
    if args.first_node is not None:
        text = _with_nodes(text, args)
    table = Table(args.labels, text, args, "labels", is_header)
    _refuse_communities(table, args, names)
    if (
        not table.row_names
        and all(row.width < 2 for row in table.sample)
        and (not table.header or table.header.width < 2)
    ):
        raise table.error(
            "expected a node and its label in each row, got one cell, so there is no node "
            "column. Say --first-node 0 if the rows are the nodes 0, 1, 2 and so on. Else put each "
            "node's name before its label, or see --delimiter."
        )
    if table.decided:
        return table
    at = table.title_length()
    top, rest = table.sample[at], table.sample[at + 1 :]
    in_words = rest and not any(numbers.is_number(row.cells[-1]) for row in rest)
    if top.cells == ["0", "1"] and in_words:  # pandas numbers the columns that have no names.
        table.assume_header()
        return table
    below = {cell for row in rest for cell in row.cells if cell}
    if not names_no_node(top) or any(numbers.is_number(c) or c in below for c in top.cells):
        return table
    table.settle_header(names_no_node)
    if not table.decided and not (NODES | LABELS).isdisjoint(map(simplify, top.cells)):
        table.assume_header()
    if not table.decided:
        cause = f"Say --labels-header {top.line} or --labels-header none."
        raise InputError(
            table.path, top.line, f"this could be a header or a node in no edge. {cause}"
        )
    return table


def _with_nodes(text: Text, args: argparse.Namespace) -> Text:
    """One label a line, as a table with the nodes' numbers. A blank line is a node without one."""
    lines = text.data.rstrip(b"\n").split(b"\n")
    given = "1" if text.has_header else args.labels_header
    if given is None and simplify(lines[0].decode()) in LABELS:
        given = "1"
    top = int(given) if given and given.isdecimal() else 0
    cells = [line.strip() for line in lines[top:]]
    sample = [cell.decode().strip('"') for cell in cells[:200]]
    words = [not re.fullmatch(f"{numbers.ANY}|{numbers.GAP}", cell) for cell in sample]
    if given is None and len(words) > 2 and words[0] and not any(words[1:]):
        cause = "this could be a header. Say --labels-header 1 or --labels-header none."
        raise InputError(args.labels, 1, cause)
    for line, cell in enumerate(cells, top + 1):
        if cell[:1] != b'"' and re.search(rb"[,;\t]", cell):
            cause = f"expected one label a row under --first-node, got {quote(cell.decode())}"
            raise InputError(args.labels, line, cause)
    args.labels_header = str(top or "none")
    rows = [b"%d,%s" % pair for pair in enumerate(cells, args.first_node)]
    above = [b""] * (top - 1) + [b"node,label"] * bool(top)
    return Text(b"\n".join([*above, *rows, b""]), rewritten=True)


def _refuse_communities(table: Table, args: argparse.Namespace, names: pa.Array) -> None:
    widths = {row.width for row in table.sample}
    if table.header or args.node or args.label or len(widths) < 2 or max(widths) < 3:
        return
    cells = strings([cell for row in table.sample for cell in row.cells[: row.width]])
    if np.mean(pc.is_in(cells, names).to_numpy(zero_copy_only=False)) > 0.9:
        raise table.error(
            "this seems to list one community a line, as SNAP does, which is not supported. "
            "Write a node and its label in each row."
        )


def choose_columns(
    table: Table, args: argparse.Namespace, names: pa.Array, taken: int | None
) -> tuple[int, int]:
    """The node and the label, which is not the column `taken`."""
    columns = [0] * table.row_names + table.columns
    if len(columns) < 2:
        raise table.error(
            "expected a node and a label in each row, got one cell. If this is a title, give the "
            "header's line with --labels-header; otherwise see --delimiter."
        )
    label = table.find("--label", args.label, LABELS)
    node = table.find("--node", args.node, ()) if args.node else _find_nodes(table, label, names)
    # Row names are no labels, and they name the nodes only if `_find_nodes` says so.
    rest = [i for i in table.columns if i not in (node, label, taken)]
    if (node is None or label is None) and len(rest) != [node, label].count(None):
        flags = " and ".join(f for f, c in (("--node", node), ("--label", label)) if c is None)
        raise table.error(f"there are {len(columns)} columns. Choose with {flags}.")
    node, label = (rest.pop(0) if column is None else column for column in (node, label))
    return node, label


def _find_nodes(table: Table, label: int | None, names: pa.Array) -> int | None:
    """Among the columns that could name the nodes, the one that names those of the graph."""

    def fits(column: int) -> bool:
        cells = [re.sub(r"\.0+$", "", cell) for cell in table.sampled(column)]
        found = pc.is_in(strings(table.sampled(column) + cells), names).to_numpy(False)
        return bool(cells) and 2 * found.reshape(2, -1).any(axis=0).sum() > len(cells)

    others = [i for i in table.columns if i != label]
    usual = [i for i in others if table.name(i) in NODES]
    fitting = list(filter(fits, usual))
    if len(fitting) == 1:
        return fitting[0]
    indexed = table.row_names or table.name(0) == "unnamed0"  # pandas' index, saved once more
    if fitting or not indexed or (usual and not fits(0)):
        return table.find("--node", None, {table.name(i) for i in usual})
    # Without a usual name for the labels, the last column has them.
    rivals = [i for i in others[: None if label is not None else -1] if i and fits(i)]
    rivals = [i for i in rivals if len(set(table.sampled(i))) == len(table.sampled(i))]
    if rivals and not fits(0):
        return rivals[0] if len(rivals) == 1 else None
    if rivals:
        rows, rival = table.sampled(0), table.title(rivals[0])
        if any(rows == [str(i + first) for i in range(len(rows))] for first in (0, 1)):
            raise table.error(
                f"the row numbers or {rival} could be the nodes. Say --node 1 or "
                f"--node {rivals[0] + 1}."
            )
        say("note", f"{table.path}: the nodes are the row names, and not {rival}; see --node")
    return 0


def refuse_captions(table: Table, args: argparse.Namespace, cells: pa.ChunkedArray) -> None:
    """In Gephi's node table, "Label" holds each node's caption and the classes are elsewhere."""
    names = [table.name(i) for i in table.columns]
    if args.label is not None or not {"id", "label"} <= set(names):
        return
    filled = cells.filter(pc.not_equal(cells, ""))
    distinct, gephi = len(pc.unique(filled)), table.header and "Label" in table.header.cells
    if (
        rivals := [name for name in names if re.search("class|cluster|communit|partition", name)]
    ) and (gephi or 2 * distinct > len(filled)):
        raise table.error(f"'label' or {quote(rivals[0])} could be meant. Choose with --label.")
    if not args.classes and not gephi and numbers.could_be_amounts(filled[:200].to_pylist()):
        return
    many = distinct > max(_MANY, len(filled) / 2)
    if many or (len(names) > 2 and names[:2] == ["id", "label"] and distinct == len(filled)):
        raise table.error("few labels repeat, so they may be captions. Choose with --label.")
