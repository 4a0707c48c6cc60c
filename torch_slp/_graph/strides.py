"""Recognising a grid from its edges alone.

In row-major order, the edges {i, i + d} of a grid have only a few strides d, also where it has
diagonals, holes or ends that wrap around. A part of a grid has them once it is back in its box.
"""

import math
from typing import NamedTuple

import numpy as np

from .cells import find_cells
from .edges import Edges

_MAX_STRIDES = 16
_LEAST_FILL = 0.4  # of the places that the strides offer
_MOST_CELLS = 4  # for each node of a part of a grid
_REACH = 5  # pixels


class Strides(NamedTuple):
    strides: np.ndarray  # [D], rising
    place: np.ndarray  # [E]: d·cells + i for the edge from cell i along stride number d
    shape: tuple[int, ...]  # of the cells; a guess, on which only speed depends
    cell: np.ndarray | slice  # [N]: that of each node


def find_strides(edges: Edges) -> Strides | None:
    """None if the graph is no grid, and no part of one."""
    size, ends = edges.num_nodes, edges.pairs.numpy()
    found = _places(ends, size)
    if found is not None and edges.count >= _LEAST_FILL * size * len(found[0]):
        axes = [1]
        for step in found[0].tolist():
            if step > axes[-1] and step % axes[-1] == 0 == size % step:
                axes.append(step)
        shape = tuple(outer // inner for inner, outer in zip(axes, [*axes[1:], size], strict=True))
        return Strides(*found, shape[::-1], slice(None))
    box = find_cells(edges, _MOST_CELLS * size)
    found = box and _places(box.cell.take(ends), math.prod(box.shape))
    return Strides(*found, *box) if box and found else None


def _places(ends: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray] | None:
    sample = ends[:, :: ends.shape[1] // 256 + 1]
    if len(np.unique(sample[1] - sample[0])) > _MAX_STRIDES:
        return None
    stride = (ends[1] - ends[0]).astype(np.intp)
    counts = np.bincount(stride)
    strides = np.flatnonzero(counts)
    if not 0 < len(strides) <= _MAX_STRIDES:
        return None
    counts[strides] = size * np.arange(len(strides))
    return strides, counts.take(stride) + ends[0]


def joins_near_pixels(edges: Edges, shape: tuple[int, ...]) -> bool:
    """Whether an image of `shape` fits the graph: no edge spans more than a few pixels."""
    lesser, greater = edges.pairs.numpy()
    for size in reversed(shape):
        (lesser, i), (greater, j) = np.divmod(lesser, size), np.divmod(greater, size)
        if abs(i - j).max(initial=0) > min(_REACH, max(size // 4, 1)):
            return False
    return True
