"""Reading the labels of named nodes."""

import argparse
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from . import numbers
from .label_columns import choose_columns, open_table, refuse_captions
from .messages import InputError, quote, say
from .named import NamedGraph, strings
from .spelling import match_names
from .table import Table

MAX_CLASSES = 10_000


class NamedLabels(NamedTuple):
    names: pa.Array  # the graph's nodes, then those that only the labels name
    y: np.ndarray  # values with NaN, or positions in `classes` with -1
    classes: list[str] | None
    used: str  # which columns were, in words
    exposure: np.ndarray | None = None


def read_labels(args: argparse.Namespace, graph: NamedGraph) -> NamedLabels:
    known = pa.concat_arrays([graph.names, *map(strings, graph.aliases.values())])
    table = open_table(args, known)
    exposure = table.find("--exposure", args.exposure, ())
    node, label = choose_columns(table, args, known, exposure)
    nodes, cells, *amounts = table.read([node, label] + ([] if exposure is None else [exposure]))
    table.require_names(nodes)
    table.require_single_lines(cells)
    refuse_captions(table, args, cells)
    nodes, names = match_names(args.labels, nodes, graph)
    names = pa.concat_arrays([names, pc.unique(nodes.filter(pc.invert(pc.is_in(nodes, names))))])
    table.check_comments(names)
    index = np.asarray(pc.index_in(nodes, names))
    if graph.doubt and not np.isin(graph.ends[:, 0], index).any():
        raise graph.doubt

    given = ~np.asarray(pc.is_in(cells, pa.array(["", *args.missing], pa.large_string())))
    numeric = np.zeros_like(given) if args.classes else given & numbers.matches(cells, numbers.ANY)
    if numeric.any():
        text = given & ~numeric & ~numbers.matches(cells, numbers.NOT_AVAILABLE)
        if text.any():
            row = int((text if text.sum() <= numeric.sum() else numeric).argmax())
            raise table.blame(
                row,
                f"the labels mix numbers and text, such as {quote(cells[row].as_py())}. Say "
                "--classes to treat all as classes, or --missing TEXT if it means no label.",
            )
        given = numeric
    elif given.any():
        named = [pair.rpartition("=")[0] for pair in args.proportion or ()]
        given[given] = ~_only_seem_classes(
            table, cells.filter(pa.array(given)), args.keep_label + named
        )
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
    if len(graph.names) and index[rows].min() >= len(graph.names):
        theirs, ours = (quote(name.as_py()) for name in (names[0], nodes[int(rows[0])]))
        raise table.blame(
            int(rows[0]),
            f"no labelled node is in the graph: here they are named like {ours}, and in "
            f"{args.edges} like {theirs}. If another column has the names, say --node.",
        )
    if len(strangers):
        count = (
            "1 labelled node is"
            if len(strangers) == 1
            else f"{len(strangers):,} labelled nodes are"
        )
        say("warning", f"{count} in no edge, such as {quote(names[strangers[0]].as_py())}")
    loss = getattr(args, "loss", "squared")
    if loss != "squared" and classes is not None:
        raise table.blame(int(rows[0]), f"expected numbers under --loss {loss}, got classes")
    out_of = table.numbers(amounts[0].take(rows), "exposure", rows) if amounts else None
    if loss in ("poisson", "binomial"):
        check_counts(values, out_of, loss, lambda at, cause: table.blame(int(rows[at]), cause))
    if out_of is None:
        return NamedLabels(names, y, classes, table.describe(node=node, label=label))
    weights = np.zeros(len(names))
    _assign(weights, index, rows, out_of, table, nodes, amounts[0])
    rates = np.divide(y, weights, out=np.full(len(y), np.nan), where=weights > 0)
    return NamedLabels(
        names, rates, None, table.describe(node=node, label=label, exposure=exposure), weights
    )


def check_counts(
    counts: np.ndarray,
    out_of: np.ndarray | None,
    loss: str,
    blame: Callable[[int, str], InputError],
) -> None:
    trials = np.ones(len(counts)) if out_of is None else out_of
    faults = {
        "a count >= 0": counts < 0,
        "an exposure >= 0, and above 0 beside a count": (trials < 0)
        | ((trials == 0) & (counts > 0)),
        "no more successes than --trials": (counts > trials) & (loss == "binomial"),
    }
    for expected, bad in faults.items():
        if bad.any():
            row = int(bad.argmax())
            raise blame(row, f"expected {expected}, got {counts[row]:g} out of {trials[row]:g}")


def _only_seem_classes(table: Table, cells: pa.ChunkedArray, kept: list[str]) -> np.ndarray:
    """Which cells only look like a class."""
    texts = pc.unique(cells).to_pylist()[: MAX_CLASSES + 20]
    marks = [t for t in texts if re.fullmatch(rf"{numbers.NOT_AVAILABLE}|-1(\.0+)?", t)]
    marks, rest = [t for t in marks if t not in kept], [t for t in texts if t and t not in marks]
    if all(re.fullmatch(numbers.PLAIN, text) for text in rest):
        signed = {float(text) for text in rest} == {1} or any(t.startswith("-") for t in rest)
        missing = [mark for mark in marks if not (signed and mark.startswith("-1"))]
    else:  # NA is also North America and Namibia, and R puts such text in quotes.
        codes = all(re.fullmatch("[A-Z]{2,4}", text) for text in rest) or b'"NA"' in table.data
        missing = [
            m for m in marks if m.lower() not in ("none", "-", "?") and (m, codes) != ("NA", True)
        ]
    missing = missing if rest else []
    doubtful = [t for t in texts if t in marks or re.fullmatch("(?i)unknown|unlabell?ed", t)]
    for text in doubtful if rest else ():
        if text in missing:
            say(
                "note",
                f"{table.path}: {quote(text)} means unlabelled; --keep-label makes it a class",
            )
        elif text not in kept:
            say("note", f"{table.path}: {quote(text)} is a class; --missing makes it unlabelled")
    return np.asarray(pc.is_in(cells, strings(missing)))


def _encode(table: Table, cells: pa.ChunkedArray) -> tuple[np.ndarray, list[str]]:
    distinct = pc.unique(cells)
    if len(distinct) > MAX_CLASSES:
        raise table.error(
            f"expected at most {MAX_CLASSES:,} classes, got {len(distinct):,}. Check --label, or "
            "use `solve` for numbers."
        )
    distinct = distinct.sort()
    if twins := sorted({f"{text}.0" for text in distinct.to_pylist()} & set(distinct.to_pylist())):
        say("warning", f"{quote(twins[0])} and {quote(twins[0][:-2])} are different classes")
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
