"""Mending a dual, so that no flow ends at an unobserved node.

What is left over there costs the bound its amount times the whole span of the targets, and the
iterations remove it slowly. At an observed node it costs only its square. So it is passed on, along
a breadth-first forest of edges that have room, to the nearest of those.
"""

import numpy as np

from ...._runtime.compile import clip, kernel
from .stencil import Stencil

_ROOMY = 0.97  # Edges that are fuller than this are taken only where no other leads.


def balanced(grid: Stencil, unobserved: np.ndarray) -> np.ndarray:
    """The flows [D, N] in float64."""
    flow, size = grid.flow.astype(float), len(grid.x)
    net = flow.sum(axis=0)
    for stride, along in zip(grid.strides, flow, strict=True):
        net[stride:] -= along[:-stride]
    way = np.full(size, -1, np.int8)
    way[unobserved] = 0
    order = np.empty(size, np.int64)
    order[: size - len(unobserved)] = np.flatnonzero(way)
    _pass_on(grid.strides, grid.capacity, flow, net, way, order, size - len(unobserved))
    return flow


@kernel
def _pass_on(
    strides: np.ndarray,
    capacity: np.ndarray,
    flow: np.ndarray,
    net: np.ndarray,
    way: np.ndarray,
    order: np.ndarray,
    roots: int,
) -> None:
    """`way` becomes 1 + d if a node's parent lies before it along stride d, and −1 − d if after."""
    size, count = len(net), roots
    for fullest in (_ROOMY, 1.0):
        done = 0
        while done < count < size:
            i, done = order[done], done + 1
            for d in range(len(strides)):
                for sign in (1, -1):
                    j = i + sign * strides[d]
                    if 0 <= j < size and way[j] == 0:
                        e = min(i, j)
                        if abs(flow[d, e]) < fullest * capacity[d, e]:
                            way[j], order[count] = sign * (1 + d), j
                            count += 1
    for k in range(count - 1, roots - 1, -1):
        j = order[k]
        sign, d = (1 if way[j] > 0 else -1), abs(way[j]) - 1
        i = j - sign * strides[d]
        e = min(i, j)
        most = np.float64(capacity[d, e])
        new = clip(flow[d, e] + sign * net[j], -most, most)
        net[i] += sign * (new - flow[d, e])
        flow[d, e] = new
