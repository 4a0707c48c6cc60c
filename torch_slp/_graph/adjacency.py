"""Adjacency lists in CSR form, in which each edge is a pair of opposite arcs."""

from typing import NamedTuple

import numpy as np
import scipy  # SciPy imports its submodules on first use.

from .._runtime.compile import kernel
from .edges import Edges

MAX_EDGES = 2**31 - 2  # Arc indices have 32 bits, and a few values are reserved as markers.


class Arcs(NamedTuple):
    """The arrays are unsigned, so that kernels skip Numba's check for negative indices."""

    first: np.ndarray  # [N + 1]: the arcs that leave node i are first[i] to first[i + 1]
    head: np.ndarray  # [2E]: the node that an arc enters
    reverse: np.ndarray  # [2E]: the opposite arc
    forward: np.ndarray  # [E]: the arc from each edge's lower end to its upper end


def arcs(edges: Edges) -> Arcs:
    return _build_arcs(edges.ends, edges.num_nodes)


def has_poor_locality(edges: Edges, nodes_in_cache: int) -> bool:
    """Whether neighbours lie far apart in memory."""
    size, sample = edges.num_nodes, edges.ends[:, :: edges.count // 999 + 1]
    far = np.count_nonzero(sample[1] - sample[0] > size // 16)
    return size > nodes_in_cache and 2 * far > sample.shape[1]


def cuthill_mckee_order(edges: Edges) -> tuple[np.ndarray, np.ndarray]:
    """Return the reverse Cuthill-McKee order of the nodes, and each node's position in it."""
    graph = edges.derived(arcs)
    pattern = (np.ones(len(graph.head), bool), graph.head.view(np.int32), graph.first)
    matrix = scipy.sparse.csr_array(pattern, shape=(edges.num_nodes,) * 2)
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True)
    position = np.empty(len(order), np.uint32)
    position[order] = np.arange(len(order))
    return order, position


def reordered_arcs(edges: Edges) -> tuple[np.ndarray, Arcs]:
    """Return the reverse Cuthill-McKee order, and the arcs of the reordered graph."""
    order, position = cuthill_mckee_order(edges)
    return order, _build_arcs(position.take(edges.ends), edges.num_nodes)


def _build_arcs(ends: np.ndarray, num_nodes: int) -> Arcs:
    count = ends.shape[1]
    first = np.zeros(num_nodes + 2, np.uint32)
    head, reverse, forward = (np.empty(size, np.uint32) for size in (2 * count, 2 * count, count))
    _fill_adjacency(ends, first, head, reverse, forward)
    return Arcs(first[:-1], head, reverse, forward)


@kernel
def _fill_adjacency(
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
def edge_values_to_arcs(graph: Arcs, values: np.ndarray, sign: float, out: np.ndarray) -> None:
    """Put each edge's value on its forward arc, and `sign` times it on the other."""
    for e in range(len(values)):
        a = graph.forward[e]
        out[a], out[graph.reverse[a]] = values[e], sign * values[e]
