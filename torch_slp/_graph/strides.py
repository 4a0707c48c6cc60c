"""Recognising a grid from its edges alone.

In row-major order, the edges {i, i + d} of a grid have only a few strides d, also where it has
diagonals, holes or ends that wrap around.
"""

from typing import NamedTuple

import numpy as np

from .edges import Edges

_MAX_STRIDES = 16
_LEAST_FILL = 0.4  # of the places that the strides offer


class Strides(NamedTuple):
    strides: np.ndarray  # [D], rising
    place: np.ndarray  # [E]: d·N + i for the edge from i along stride number d
    shape: tuple[int, ...]  # a guess, on which only speed depends


_REACH = 5  # pixels


def find_strides(edges: Edges) -> Strides | None:
    """None if the graph is no grid."""
    size, (lesser, greater) = edges.num_nodes, edges.pairs.numpy()
    sample = np.s_[:: edges.count // 256 + 1]
    if len(np.unique(greater[sample] - lesser[sample])) > _MAX_STRIDES:
        return None
    stride = (greater - lesser).astype(np.intp)
    counts = np.bincount(stride)
    strides = np.flatnonzero(counts)
    if not 0 < len(strides) <= _MAX_STRIDES or edges.count < _LEAST_FILL * size * len(strides):
        return None
    axes = [1]
    for step in strides.tolist():
        if step > axes[-1] and step % axes[-1] == 0 == size % step:
            axes.append(step)
    shape = tuple(outer // inner for inner, outer in zip(axes, [*axes[1:], size], strict=True))
    counts[strides] = size * np.arange(len(strides))
    return Strides(strides, counts.take(stride) + lesser, shape[::-1])


def joins_near_pixels(edges: Edges, shape: tuple[int, ...]) -> bool:
    """Whether an image of `shape` fits the graph: no edge spans more than a few pixels."""
    lesser, greater = edges.pairs.numpy()
    for size in reversed(shape):
        (lesser, i), (greater, j) = np.divmod(lesser, size), np.divmod(greater, size)
        if abs(i - j).max(initial=0) > min(_REACH, max(size // 4, 1)):
            return False
    return True
