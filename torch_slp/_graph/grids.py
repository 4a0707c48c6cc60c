"""Building grids, and recognising grids and their subgraphs from the edges alone.

In row-major order, the edges {i, i + d} of a grid have only a few strides d. That also holds with
diagonal edges, missing edges and periodic boundaries.

The pixels under a mask have such strides once they are embedded in their bounding box. They are
numbered in row-major order, so edges along one axis never cross, and those along the outermost axis
enclose all others. That reveals each edge's axis, and summing the steps gives each node's
coordinates. The embedding is verified, so a wrong guess affects only speed.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from .._runtime.compile import inlined, kernel
from .._runtime.memory import require_memory
from .._runtime.torch_internals import outside_transforms
from .components import components
from .edge_list import check_num_nodes
from .edges import Edges

_MAX_STRIDES = 16
_MIN_FILL = 0.4  # A grid has at least this fraction of the edges that its strides allow.
_MAX_CELLS_PER_NODE = 4  # A subgraph's bounding box may be this much larger than the subgraph.
_MAX_PIXEL_DISTANCE = 5


def grid_edges(shape: tuple[int, ...]) -> Edges:
    """Join the neighbours along each axis."""
    size = math.prod(shape)
    require_memory(16.0 * size * len(shape), f"A grid of shape {list(shape)}")
    check_num_nodes(size)
    pairs = np.empty((2, sum(size - size // side for side in shape)), np.int32)
    _fill_grid(np.array(shape[::-1]), np.empty(len(shape), np.int64), pairs)
    with outside_transforms(), torch.inference_mode(False):
        edges = Edges(torch.from_numpy(pairs), size)
    edges.grid_shape = shape
    return edges


@kernel
def _fill_grid(sides: np.ndarray, strides: np.ndarray, pairs: np.ndarray) -> None:
    """List the edges in canonical order, row by row. `sides` starts with the last axis."""
    e, width = 0, sides[0]
    row_start = 0
    while e < pairs.shape[1]:
        count, stride = 0, width
        for side in sides[1:]:
            strides[count] = stride
            count += row_start // stride % side + 1 < side
            stride *= side
        for i in range(row_start, row_start + width):
            if i + 1 < row_start + width:
                pairs[0, e], pairs[1, e] = i, i + 1
                e += 1
            for axis in range(count):
                pairs[0, e], pairs[1, e] = i, i + strides[axis]
                e += 1
        row_start += width


def _has_next(shape: tuple[int, ...]) -> np.ndarray:
    """Flag the pixels that have a next neighbour along each axis, with the last axis first."""
    flags = np.ones((*shape, len(shape)), bool)
    for axis in range(len(shape)):
        np.moveaxis(flags, axis, 0)[-1, ..., -1 - axis] = False
    return flags


def grid_weights(shape: tuple[int, ...], spacing: np.ndarray) -> np.ndarray:
    """Weigh each grid edge by the area between its two pixels, divided by a pixel's volume."""
    if spacing.shape not in ((), (len(shape),)) or not ((spacing > 0) & (spacing < np.inf)).all():
        raise ValueError(
            f"expected a spacing > 0 for each of the {len(shape)} axes, got {spacing.tolist()}"
        )
    flags = _has_next(shape)
    by_axis = 1 / np.broadcast_to(spacing, len(shape))[::-1]
    return np.broadcast_to(by_axis.astype(np.float32), flags.shape)[flags]


class Strides(NamedTuple):
    strides: np.ndarray  # [D], in increasing order
    position: np.ndarray  # [E]: d·cells + i for the edge from cell i along stride number d
    shape: tuple[int, ...]  # the guessed shape of the grid, which affects only speed
    cell: np.ndarray | slice  # [N]: each node's flat index in the grid


def find_strides(edges: Edges) -> Strides | None:
    """Return the strides of a grid or of a subgraph of one, or None for any other graph."""
    size, ends = edges.num_nodes, edges.pairs.numpy()
    found = _stride_positions(ends, size)
    if found is not None and edges.count >= _MIN_FILL * size * len(found[0]):
        axes = [1]
        for step in found[0].tolist():
            if step > axes[-1] and step % axes[-1] == 0 == size % step:
                axes.append(step)
        shape = tuple(outer // inner for inner, outer in zip(axes, [*axes[1:], size], strict=True))
        return Strides(*found, shape[::-1], slice(None))
    box = embed_in_grid(edges, _MAX_CELLS_PER_NODE * size)
    found = box and _stride_positions(box.cell.take(ends), math.prod(box.shape))
    return Strides(*found, *box) if box and found else None


def _stride_positions(ends: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray] | None:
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
    if shape == edges.grid_shape:
        return True
    ends = edges.pairs.numpy()
    for size in reversed(shape):
        outer = ends // size  # This is several times faster than `divmod`.
        (i, j), ends = ends - size * outer, outer
        if abs(i - j).max(initial=0) > min(_MAX_PIXEL_DISTANCE, max(size // 4, 1)):
            return False
    return True


_MAX_AXES = 3


class GridEmbedding(NamedTuple):
    shape: tuple[int, ...]
    cell: np.ndarray  # [N]: each node's flat index in that shape


def embed_in_grid(edges: Edges, max_cells: float) -> GridEmbedding | None:
    """Embed the graph in a grid of at most `max_cells` cells, or return None if that fails."""
    found = _edges_by_axis(edges) if edges.count <= _MAX_AXES * edges.num_nodes else None
    if found is None:
        return None
    component, count = edges.derived(components)
    positions, sides = [], []
    for along in found:
        position, parent = np.zeros(edges.num_nodes, np.int64), np.empty(edges.num_nodes, np.uint32)
        _integrate_steps(edges.ends, along, parent, position)
        smallest, side = np.zeros((2, count), np.int64)
        np.minimum.at(smallest, component, position)
        position -= smallest.take(component)
        np.maximum.at(side, component, position)
        positions.append(position)
        sides.append(side + 1)
    shape, corner = _shelf_pack(sides)
    if math.prod(shape) > max_cells:
        return None
    cell, step = corner.take(component), np.zeros(edges.count, np.int64)
    for axis, (position, along) in enumerate(zip(positions, found, strict=True)):
        cell += position * math.prod(shape[axis + 1 :])
        step += along * math.prod(shape[axis + 1 :])
    lower_end, upper_end = cell.take(edges.pairs.numpy())
    fits = np.array_equal(upper_end - lower_end, step) and np.bincount(cell).max() == 1
    return GridEmbedding(shape, cell) if fits else None


def _edges_by_axis(edges: Edges) -> list[np.ndarray] | None:
    """Flag the edges that run along each axis, starting with the outermost axis."""
    lower_end, upper_end = edges.pairs.numpy()
    innermost = upper_end - lower_end == 1
    if np.count_nonzero(innermost) < edges.num_nodes / 2:
        return None
    axes: list[np.ndarray] = []
    rest = np.flatnonzero(~innermost)
    while len(rest) and len(axes) < _MAX_AXES - 1:
        i, j = lower_end.take(rest), upper_end.take(rest)
        outer = np.r_[True, j[1:] > np.maximum.accumulate(j)[:-1]] & np.r_[i[1:] > i[:-1], True]
        axes.append(np.zeros(edges.count, bool))
        axes[-1][rest[outer]] = True
        rest = rest[~outer]
    return None if len(rest) or not axes else [*axes, innermost]


def _shelf_pack(sides: list[np.ndarray]) -> tuple[tuple[int, ...], np.ndarray]:
    """Pack the components' boxes into one by shelf packing. Return its shape and their corners."""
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
def _integrate_steps(
    ends: np.ndarray, along: np.ndarray, parent: np.ndarray, position: np.ndarray
) -> None:
    """Find each node's offset from its component's first node, by a weighted union-find."""
    for i in range(len(parent)):
        parent[i] = i
    for e in range(ends.shape[1]):
        i, before = _find_with_offset(parent, position, ends[0, e])
        j, after = _find_with_offset(parent, position, ends[1, e])
        distance = before + along[e] - after
        if i != j:
            parent[max(i, j)], position[max(i, j)] = min(i, j), distance if i < j else -distance
    for i in range(len(parent)):
        position[i] += position[parent[i]]


@inlined
def _find_with_offset(parent: np.ndarray, position: np.ndarray, i: int) -> tuple[int, int]:
    distance = 0
    while parent[i] != i:
        position[i] += position[parent[i]]
        parent[i] = parent[parent[i]]
        distance += position[i]
        i = parent[i]
    return i, distance
