"""Taking the holes out of a forest, and putting them back into its solution.

A *hole* is a run of unobserved nodes with one child each. Between two other nodes it acts as its
weakest edge alone, and at a root or a leaf it has no effect. In the order of `_graph/rooted.py` a
hole is a range of places.
"""

from typing import NamedTuple

import numpy as np

from ...._runtime.compile import at, inlined, int64, kernel


class Bridged(NamedTuple):
    """The forest of the other nodes, in the same order."""

    place: np.ndarray  # where each of them stands in the whole forest
    parent: np.ndarray
    weight: np.ndarray  # of the edge above; 0 at a root
    jump: np.ndarray  # the place of the lower end of that edge, in the whole forest


def bridge(
    parent: np.ndarray, children: np.ndarray, weight: np.ndarray, observed: np.ndarray
) -> Bridged:
    place, above, jump, number = np.empty((4, len(parent)), np.uint32)
    bridged = Bridged(place, above, np.empty(len(parent)), jump)
    count = _bridge(parent, children, weight, observed, number, bridged)
    return Bridged(*(values[:count] for values in bridged))


@inlined
def _end_of_hole(children: np.ndarray, observed: np.ndarray, k: int) -> int:
    while children[k] == 1 and not observed[k]:
        k += 1
    return k


@kernel
def _bridge(
    parent: np.ndarray,
    children: np.ndarray,
    weight: np.ndarray,
    observed: np.ndarray,
    number: np.ndarray,
    bridged: Bridged,
) -> int:
    top = count = 0
    while top < len(parent):
        k = _end_of_hole(children, observed, top)
        if observed[k] or children[k]:
            jump, least = top, at(weight, top)
            for edge in range(top + 1, k + 1):  # Of equally weak ones, the middle one jumps.
                w = at(weight, edge)
                if w < least or (w == least and edge + jump < top + k):
                    jump, least = edge, w
            is_root = parent[top] == top
            bridged.place[count], number[k] = k, count
            bridged.parent[count] = count if is_root else number[parent[top]]
            bridged.weight[count], bridged.jump[count] = (0.0, top) if is_root else (least, jump)
            count += 1
        top = k + 1
    return count


@kernel
def fill(
    parent: np.ndarray,
    children: np.ndarray,
    observed: np.ndarray,
    jump: np.ndarray,
    values: np.ndarray,
    flows: np.ndarray,
    x: np.ndarray,
    flow: np.ndarray,
) -> None:
    """Spread the `values` and `flows` of the bridged forest over the whole one."""
    top = count = 0
    while top < len(parent):
        k = _end_of_hole(children, observed, top)
        above = below = 0.0 if parent[top] == top else x[parent[top]]
        passing, first_below = 0.0, top
        if observed[k] or children[k]:
            below = values[count]
            passing = flows[count]
            first_below = int64(jump[count])
            count += 1
        for node in range(top, k + 1):
            x[node], flow[node] = above if node < first_below else below, passing
        top = k + 1
