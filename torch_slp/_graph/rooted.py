"""A forest in depth-first order: a tree is one range of places, and a parent precedes its child."""

from typing import NamedTuple

import numpy as np

from .._runtime.compile import kernel
from .arcs import Arcs, arcs
from .connected import components
from .edges import Edges


class Rooted(NamedTuple):
    order: np.ndarray | None  # [N]: the node at each place; None if that is its number
    starts: np.ndarray  # [trees + 1]: the place of each root, and N
    parent: np.ndarray  # [N]: the parent's place; a root's own
    children: np.ndarray  # [N]: 0, 1, or 2 for more
    lower: np.ndarray | slice  # [E]: the place of each edge's end that is the other's child
    upward: np.ndarray | None  # [E]: whether that is the edge's first end; None if it never is

    def by_place(self, values: np.ndarray) -> np.ndarray:
        """Values [..., N] by node, or one for all, in this order."""
        return (
            values if self.order is None or values.shape[-1] == 1 else values.take(self.order, -1)
        )

    def by_number(self, x: np.ndarray, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The way back for `x` [C, N], and for `flow` [C, N + 1] from each place's parent."""
        flow = flow[:, :-1][:, self.lower]
        if self.upward is None:
            return x, flow
        x[:, self.order] = x.copy()
        return x, np.where(self.upward, -flow, flow)


def is_forest(edges: Edges) -> bool:
    return edges.count < edges.num_nodes == edges.count + edges.derived(components)[1]


def is_series(edges: Edges) -> bool:
    """Whether this is one chain, in the order of its nodes."""
    lesser, greater = edges.ends
    return 0 < edges.count == edges.num_nodes - 1 and bool((greater - lesser == 1).all())


def rooted(edges: Edges) -> Rooted:
    """Each tree hangs from a leaf, so that a chain comes in order however it is numbered."""
    size, (lesser, greater) = edges.num_nodes, edges.ends
    children = np.zeros(size, np.uint8)
    if (greater - lesser == 1).all():
        children[lesser] = 1
        parent = np.arange(size, dtype=np.uint32)
        parent[1:] -= children[:-1]
        starts = np.r_[0, np.flatnonzero(children == 0) + 1]
        lower = slice(1, None) if len(starts) == 2 else greater
        return Rooted(
            order=None, starts=starts, parent=parent, children=children, lower=lower, upward=None
        )
    order, parent, stack = np.empty((3, size), np.uint32)
    place = np.full(size, -1, np.int32)
    _walk(edges.derived(arcs), order, place, parent, children, stack)
    starts = np.r_[np.flatnonzero(parent == np.arange(size)), size]
    first, second = place[lesser], place[greater]
    return Rooted(order, starts, parent, children, np.maximum(first, second), first > second)


@kernel
def _walk(
    graph: Arcs,
    order: np.ndarray,
    place: np.ndarray,
    parent: np.ndarray,
    children: np.ndarray,
    stack: np.ndarray,
) -> None:
    first = graph.first
    head = graph.head
    done = 0
    for root in range(len(order)):
        if place[root] >= 0 or first[root + 1] > first[root] + 1:
            continue
        stack[0], depth = root, 1
        while depth:
            depth -= 1
            i = stack[depth]
            order[done] = i
            place[i] = done
            parent[done] = done
            for a in range(first[i], first[i + 1]):
                if place[head[a]] >= 0:
                    parent[done] = place[head[a]]
                else:
                    stack[depth], children[done] = head[a], min(children[done] + 1, 2)
                    depth += 1
            done += 1
