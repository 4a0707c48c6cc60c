"""Connected components and segments, by one union-find.

SciPy's routine would first need the graph as a CSR matrix, twice over.
"""

import numpy as np

from .._runtime.compile import at, inlined, kernel
from .edges import Edges


def components(edges: Edges) -> tuple[np.ndarray, int]:
    """The connected component of each node, numbered in order of their first, and their number."""
    component = np.empty(edges.num_nodes, np.uint32)
    return component.view(np.int32), _connect(edges.ends, component)


def segments(edges: Edges, x: np.ndarray) -> tuple[np.ndarray, int]:
    """The same for the edges across which no column of `x` [N, C] changes."""
    ends, flat = edges.ends, np.ones(edges.count, bool)
    for column in x.T:
        flat &= column[ends[0]] == column[ends[1]]
    return connected_by(edges, flat)


def connected_by(edges: Edges, chosen: np.ndarray) -> tuple[np.ndarray, int]:
    """The same for the edges that the flags have `chosen`."""
    segment = np.empty(edges.num_nodes, np.uint32)
    return segment.view(np.int32), _connect(edges.ends.compress(chosen, axis=1), segment)


@kernel
def _connect(ends: np.ndarray, leader: np.ndarray) -> int:
    for i in range(len(leader)):
        leader[i] = i
    for e in range(ends.shape[1]):
        _join(leader, ends[0, e], ends[1, e])
    return number_sets(leader)


@inlined
def number_column(ends: np.ndarray, weight: np.ndarray, x: np.ndarray, leader: np.ndarray) -> int:
    """Put the segments of `x` [N] in `leader`, and count them. A weight of 0 joins nothing."""
    for i in range(len(x)):
        leader[i] = i
    for e in range(ends.shape[1]):
        if x[ends[0, e]] == x[ends[1, e]] and at(weight, e) > 0:
            _join(leader, ends[0, e], ends[1, e])
    return number_sets(leader)


@kernel
def number_segments(ends: np.ndarray, weight: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """The same for each row of `x` [C, N]."""
    for c in range(len(x)):
        number_column(ends, weight, x[c], out[c])


@inlined
def _join(leader: np.ndarray, lesser: int, greater: int) -> None:
    if leader[greater] == greater:  # Along a chain, this is all that ever happens.
        leader[greater] = leader[lesser]
    else:
        i, j = find(leader, lesser), find(leader, greater)
        leader[max(i, j)] = min(i, j)


@inlined
def find(leader: np.ndarray, i: int) -> int:
    """The node that leads the set of node i, in a union-find structure."""
    while leader[i] != i:
        leader[i] = leader[leader[i]]
        i = leader[i]
    return i


@inlined
def number_sets(leader: np.ndarray) -> int:
    """Replace leaders by the numbers of their sets. Each must precede its followers."""
    count = 0
    for i in range(len(leader)):
        if leader[i] == i:
            leader[i], count = count, count + 1
        else:
            leader[i] = leader[leader[i]]
    return count
