"""Adjacency lists, in which each edge is a pair of opposite arcs."""

from typing import NamedTuple

import numpy as np
import scipy  # which loads each of its parts at first use

from .._runtime.compile import kernel
from .edges import Edges

MAX_EDGES = 2**31 - 2  # Arcs are numbered in 32 bits, which leaves a few numbers for marks.
_CACHED = 2**14  # Fewer nodes fit in the cache in any order.


class Arcs(NamedTuple):
    """The arrays are unsigned, which spares the kernels Numba's test for negative indices."""

    first: np.ndarray  # [N + 1]: the arcs that leave node i are first[i] to first[i + 1]
    head: np.ndarray  # [2E]: the node that an arc enters
    reverse: np.ndarray  # [2E]: the opposite arc
    forward: np.ndarray  # [E]: the arc from each edge's first end to its second


def arcs(edges: Edges) -> Arcs:
    return _arcs(edges.ends, edges.num_nodes)


def is_scattered(edges: Edges) -> bool:
    """Whether neighbours lie far apart in memory."""
    size, sample = edges.num_nodes, edges.ends[:, :: edges.count // 999 + 1]
    return bool(size > _CACHED and edges.count and np.median(sample[1] - sample[0]) > size / 16)


def local_order(edges: Edges) -> tuple[np.ndarray, np.ndarray]:
    """An order of the nodes in which neighbours lie close, and each node's place in it."""
    graph = edges.derived(arcs)
    pattern = (np.ones(len(graph.head), bool), graph.head.view(np.int32), graph.first)
    matrix = scipy.sparse.csr_array(pattern, shape=(edges.num_nodes,) * 2)
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True)
    place = np.empty(len(order), np.uint32)
    place[order] = np.arange(len(order))
    return order, place


def local_arcs(edges: Edges) -> tuple[np.ndarray, Arcs]:
    """That order, and the arcs between its places."""
    order, place = local_order(edges)
    return order, _arcs(place.take(edges.ends), edges.num_nodes)


def _arcs(ends: np.ndarray, num_nodes: int) -> Arcs:
    count = ends.shape[1]
    first = np.zeros(num_nodes + 2, np.uint32)
    head, reverse, forward = (np.empty(size, np.uint32) for size in (2 * count, 2 * count, count))
    _link(ends, first, head, reverse, forward)
    return Arcs(first[:-1], head, reverse, forward)


@kernel
def _link(
    ends: np.ndarray, first: np.ndarray, head: np.ndarray, reverse: np.ndarray, forward: np.ndarray
) -> None:
    counts, cursors = first[2:], first[1:]  # Each cursor ends where the next node's arcs start.
    for e in range(ends.shape[1]):
        counts[ends[0, e]] += 1
        counts[ends[1, e]] += 1
    for i in range(1, len(counts)):
        counts[i] += counts[i - 1]
    for e in range(ends.shape[1]):
        i, j = ends[0, e], ends[1, e]
        a, b = cursors[i], cursors[j]
        cursors[i], cursors[j] = a + 1, b + 1
        head[a] = j
        head[b] = i
        reverse[a] = b
        reverse[b] = a
        forward[e] = a


@kernel
def on_arcs(graph: Arcs, values: np.ndarray, sign: float, out: np.ndarray) -> None:
    """Put each edge's value on its forward arc, and `sign` times it on the other."""
    for e in range(len(values)):
        a = graph.forward[e]
        out[a], out[graph.reverse[a]] = values[e], sign * values[e]
