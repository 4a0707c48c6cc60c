"""Putting a part of a grid back in its box, from the edges alone.

The pixels under a mask are numbered in row-major order, so the edges along one axis never cross
each other, and those along the outermost axis enclose all others. That tells each edge's axis, and
adding up the steps tells each node's place. The result is checked, so only speed rests on a guess.
"""

import math
from typing import NamedTuple

import numpy as np

from .._runtime.compile import inlined, kernel
from .connected import components
from .edges import Edges

_MAX_AXES = 3


class Cells(NamedTuple):
    shape: tuple[int, ...]
    cell: np.ndarray  # [N]: each node's flat index in that shape


def find_cells(edges: Edges, most: float) -> Cells | None:
    """None unless each edge then joins neighbours along an axis, in a box of `most` cells."""
    found = _axes(edges) if edges.count <= _MAX_AXES * edges.num_nodes else None
    if found is None:
        return None
    component, count = edges.derived(components)
    places, sides = [], []
    for along in found:
        place, leader = np.zeros(edges.num_nodes, np.int64), np.empty(edges.num_nodes, np.uint32)
        _add_steps(edges.ends, along, leader, place)
        least, side = np.zeros((2, count), np.int64)
        np.minimum.at(least, component, place)
        place -= least.take(component)
        np.maximum.at(side, component, place)
        places.append(place)
        sides.append(side + 1)
    shape, corner = _shelves(sides)
    if math.prod(shape) > most:
        return None
    cell, step = corner.take(component), np.zeros(edges.count, np.int64)
    for axis, (place, along) in enumerate(zip(places, found, strict=True)):
        cell += place * math.prod(shape[axis + 1 :])
        step += along * math.prod(shape[axis + 1 :])
    lesser, greater = cell.take(edges.pairs.numpy())
    fits = np.array_equal(greater - lesser, step) and np.bincount(cell).max() == 1
    return Cells(shape, cell) if fits else None


def _axes(edges: Edges) -> list[np.ndarray] | None:
    """For each axis, the outermost first, which edges run along it."""
    lesser, greater = edges.pairs.numpy()
    innermost = greater - lesser == 1
    if np.count_nonzero(innermost) < edges.num_nodes / 2:
        return None
    axes: list[np.ndarray] = []
    rest = np.flatnonzero(~innermost)
    while len(rest) and len(axes) < _MAX_AXES - 1:
        i, j = lesser.take(rest), greater.take(rest)
        outer = np.r_[True, j[1:] > np.maximum.accumulate(j)[:-1]] & np.r_[i[1:] > i[:-1], True]
        axes.append(np.zeros(edges.count, bool))
        axes[-1][rest[outer]] = True
        rest = rest[~outer]
    return None if len(rest) or not axes else [*axes, innermost]


def _shelves(sides: list[np.ndarray]) -> tuple[tuple[int, ...], np.ndarray]:
    """A box for the components' boxes, and each one's corner. They stand in rows, by height."""
    heights, widths = sides[0].tolist(), sides[-1].tolist()
    inner = tuple(int(side.max()) for side in sides[1:])
    corner = np.empty(len(heights), np.int64)
    top = 0
    bottom = 0
    used = inner[-1]
    for k in np.argsort(-sides[0], kind="stable").tolist():
        if used + widths[k] > inner[-1]:
            top = bottom
            bottom = bottom + heights[k]
            used = 0
        corner[k] = top * math.prod(inner) + used
        used += widths[k]
    return (bottom, *inner), corner


@kernel
def _add_steps(ends: np.ndarray, along: np.ndarray, leader: np.ndarray, place: np.ndarray) -> None:
    """How far each node lies from the first of its component, by a union-find with distances."""
    for i in range(len(leader)):
        leader[i] = i
    for e in range(ends.shape[1]):
        i, before = _root(leader, place, ends[0, e])
        j, after = _root(leader, place, ends[1, e])
        distance = before + along[e] - after
        if i != j:
            leader[max(i, j)], place[max(i, j)] = min(i, j), distance if i < j else -distance
    for i in range(len(leader)):
        place[i] += place[leader[i]]


@inlined
def _root(leader: np.ndarray, place: np.ndarray, i: int) -> tuple[int, int]:
    distance = 0
    while leader[i] != i:
        place[i] += place[leader[i]]
        leader[i] = leader[leader[i]]
        distance += place[i]
        i = leader[i]
    return i, distance
