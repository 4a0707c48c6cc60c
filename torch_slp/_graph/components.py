"""Connected components and constant segments, by union-find.

SciPy's routine would first have to build the graph as a CSR matrix and transpose it.
"""

import numpy as np

from .._runtime.compile import inlined, kernel, value_at
from .edges import Edges


def components(edges: Edges) -> tuple[np.ndarray, int]:
    """Return each node's component and their count. They are numbered by their first node."""
    component = np.empty(edges.num_nodes, np.uint32)
    return component.view(np.int32), _label_components(edges.ends, component)


def segments(edges: Edges, x: np.ndarray) -> tuple[np.ndarray, int]:
    """Find the connected regions on which no column of `x` [N, C] changes."""
    ends, flat = edges.ends, np.ones(edges.count, bool)
    for column in x.T:
        flat &= column[ends[0]] == column[ends[1]]
    return connected_by(edges, flat)


def connected_by(edges: Edges, chosen: np.ndarray) -> tuple[np.ndarray, int]:
    """Find the connected components of the subgraph of the `chosen` edges."""
    segment = np.empty(edges.num_nodes, np.uint32)
    return segment.view(np.int32), _label_components(edges.ends.compress(chosen, axis=1), segment)


@kernel
def _label_components(ends: np.ndarray, parent: np.ndarray) -> int:
    for i in range(len(parent)):
        parent[i] = i
    for e in range(ends.shape[1]):
        _union(parent, ends[0, e], ends[1, e])
    return label_sets(parent)


@inlined
def label_segments_of_channel(
    ends: np.ndarray, weight: np.ndarray, x: np.ndarray, parent: np.ndarray
) -> int:
    """Write the segment labels of `x` [N] to `parent`, and return their count.

    An edge of weight 0 connects nothing.
    """
    for i in range(len(x)):
        parent[i] = i
    for e in range(ends.shape[1]):
        if x[ends[0, e]] == x[ends[1, e]] and value_at(weight, e) > 0:
            _union(parent, ends[0, e], ends[1, e])
    return label_sets(parent)


@kernel
def label_segments(ends: np.ndarray, weight: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """Write the segment labels of each row of `x` [C, N] to `out`."""
    for c in range(len(x)):
        label_segments_of_channel(ends, weight, x[c], out[c])


@inlined
def _union(parent: np.ndarray, lower_end: int, upper_end: int) -> None:
    if parent[upper_end] == upper_end:  # This is the common case, and the only one on a chain.
        parent[upper_end] = parent[lower_end]
    else:
        i, j = find(parent, lower_end), find(parent, upper_end)
        parent[max(i, j)] = min(i, j)


@inlined
def find(parent: np.ndarray, i: int) -> int:
    """Return the root of node i's set, with path halving."""
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i


@inlined
def label_sets(parent: np.ndarray) -> int:
    """Replace union-find parents by consecutive set labels. A parent must precede its children."""
    count = 0
    for i in range(len(parent)):
        if parent[i] == i:
            parent[i], count = count, count + 1
        else:
            parent[i] = parent[parent[i]]
    return count
