"""Matching the names in the labels' file to those of the graph, where that is safe."""

from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from .messages import quote, say
from .named import NamedGraph, strings

_POINT_ZERO = r"^(-?[0-9]+)\.0+$"


def match_names(
    path: Path, nodes: pa.ChunkedArray, graph: NamedGraph
) -> tuple[pa.ChunkedArray, pa.Array]:
    """The nodes as the graph spells them, and the graph's names."""
    names = _best_names(path, nodes, graph)
    unknown = nodes.filter(pc.invert(pc.is_in(nodes, names)))
    if not pc.all(pc.string_is_ascii(unknown), min_count=0).as_py():
        # An ë can be saved as one character or as two.
        nodes = _respell(nodes, names, *(pc.utf8_normalize(n, "NFD") for n in (nodes, names)))
    floats = _with_point_zero(names)
    twins = floats.filter(pc.is_in(_whole(floats), names)) if len(floats) else floats
    if len(twins):
        name, whole = (quote(n[0].as_py()) for n in (twins, _whole(twins)))
        say("warning", f"{name} and {whole} are different nodes in the graph")
    elif len(unknown) and (len(floats) or len(_with_point_zero(unknown))):
        # One missing value makes pandas write all the others as floats.
        before, nodes = nodes, _respell(nodes, names, _whole(nodes), _whole(names))
        if (at := pc.index(pc.not_equal(before, nodes), True).as_py()) >= 0:
            old, new = (quote(n[at].as_py()) for n in (before, nodes))
            say("note", f"{path}: names such as {old} are taken for the graph's {new}")
    return nodes, names


def _best_names(path: Path, nodes: pa.ChunkedArray, graph: NamedGraph) -> pa.Array:
    """The graph's own, unless the labels know none of those and use an attribute instead."""
    if not graph.aliases or pc.any(pc.is_in(nodes, graph.names)).as_py():
        return graph.names
    for attribute, values in graph.aliases.items():
        unique = all(values) and len(set(values)) == len(values)
        if (
            unique
            and attribute.casefold() in ("name", "label", "id")
            and pc.any(pc.is_in(nodes, strings(values))).as_py()
        ):
            say("note", f"{path}: the graph's nodes are named by their {attribute!r}")
            return strings(values)
    return graph.names


def _with_point_zero(names: pa.Array) -> pa.Array:
    names = names.filter(pc.ends_with(names, "0"))  # which is far quicker than the pattern
    return names.filter(pc.match_substring_regex(names, _POINT_ZERO))


def _whole(names: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(names, _POINT_ZERO, r"\1")


def _respell(
    nodes: pa.ChunkedArray, names: pa.Array, node_keys: pa.ChunkedArray, name_keys: pa.Array
) -> pa.ChunkedArray:
    twin = names.take(pc.index_in(node_keys, name_keys))
    return pc.if_else(pc.is_in(nodes, names), nodes, pc.coalesce(twin, nodes))
