"""Rooted forests in depth-first order. Each tree is contiguous, and parents precede children."""

from typing import NamedTuple

import numpy as np

from .._runtime.compile import kernel
from .adjacency import Arcs, arcs
from .components import components
from .edges import Edges


class RootedForest(NamedTuple):
    order: np.ndarray | None  # [N]: the node at each position, or None for the identity
    starts: np.ndarray  # [trees + 1]: the position of each root, followed by N
    parent: np.ndarray  # [N]: the position of the parent; a root is its own parent
    children: np.ndarray  # [N]: the number of children, capped at 2
    child_end: np.ndarray | slice  # [E]: the position of each edge's child
    # [E]: whether the child is the edge's lower end, or None if it never is.
    child_is_first: np.ndarray | None

    def to_forest_order(self, values: np.ndarray) -> np.ndarray:
        """Permute values [..., N] into depth-first order. A single broadcast value is unchanged."""
        return (
            values if self.order is None or values.shape[-1] == 1 else values.take(self.order, -1)
        )

    def to_node_order(self, x: np.ndarray, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Convert `x` [C, N] back to node order, and `flow` [C, N + 1] to canonical edges.

        `flow` holds the flow into each position from its parent.
        """
        flow = flow[:, :-1][:, self.child_end]
        if self.child_is_first is None:
            return x, flow
        x[:, self.order] = x.copy()
        return x, np.where(self.child_is_first, -flow, flow)


def is_forest(edges: Edges) -> bool:
    return edges.count < edges.num_nodes == edges.count + edges.derived(components)[1]


def is_series(edges: Edges) -> bool:
    """Whether the graph is the chain 0, 1, …, N − 1."""
    lower_end, upper_end = edges.ends
    return 0 < edges.count == edges.num_nodes - 1 and bool((upper_end - lower_end == 1).all())


def rooted(edges: Edges) -> RootedForest:
    """Root each tree at a leaf, so that a chain comes out in order however it is numbered."""
    size, (lower_end, upper_end) = edges.num_nodes, edges.ends
    children = np.zeros(size, np.uint8)
    if (upper_end - lower_end == 1).all():
        children[lower_end] = 1
        parent = np.arange(size, dtype=np.uint32)
        parent[1:] -= children[:-1]
        starts = np.r_[0, np.flatnonzero(children == 0) + 1]
        child_end = slice(1, None) if len(starts) == 2 else upper_end
        return RootedForest(
            order=None,
            starts=starts,
            parent=parent,
            children=children,
            child_end=child_end,
            child_is_first=None,
        )
    order, parent, stack = np.empty((3, size), np.uint32)
    position = np.full(size, -1, np.int32)
    _depth_first_search(edges.derived(arcs), order, position, parent, children, stack)
    starts = np.r_[np.flatnonzero(parent == np.arange(size)), size]
    first, second = position[lower_end], position[upper_end]
    return RootedForest(order, starts, parent, children, np.maximum(first, second), first > second)


@kernel
def _depth_first_search(
    graph: Arcs,
    order: np.ndarray,
    position: np.ndarray,
    parent: np.ndarray,
    children: np.ndarray,
    stack: np.ndarray,
) -> None:
    first = graph.first
    head = graph.head
    done = 0
    for root in range(len(order)):
        if position[root] >= 0 or first[root + 1] > first[root] + 1:
            continue
        stack[0], depth = root, 1
        while depth:
            depth -= 1
            i = stack[depth]
            order[done] = i
            position[i] = done
            parent[done] = done
            for a in range(first[i], first[i + 1]):
                if position[head[a]] >= 0:
                    parent[done] = position[head[a]]
                else:
                    stack[depth], children[done] = head[a], min(children[done] + 1, 2)
                    depth += 1
            done += 1
