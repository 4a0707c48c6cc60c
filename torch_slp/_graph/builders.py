"""Edge lists of grids and of nearest-neighbour graphs."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy  # which loads each of its parts at first use
import torch

from .._inputs.arguments import describe, first
from .._runtime.memory import require_memory

_TREE_DIMENSIONS = 12  # Above this, a k-d tree loses to comparing all pairs.
_BLOCK = 2**23  # distances held at one time


def grid(shape: tuple[int, ...]) -> np.ndarray:
    """The edges between neighbours along each axis, in canonical order."""
    size = math.prod(shape)
    require_memory(40.0 * size * len(shape), f"A grid of shape {list(shape)}")
    nodes = np.arange(size, dtype=np.int32 if size < 2**31 else np.int64)
    strides = np.cumprod([1, *shape[:0:-1]], dtype=nodes.dtype)
    ends = np.empty((2, size, len(shape)), nodes.dtype)
    for axis, stride in enumerate(strides):
        ends[0, :, axis], ends[1, :, axis] = nodes, nodes + stride
    return ends.reshape(2, -1).compress(_has_next(shape).ravel(), axis=1)


def _has_next(shape: tuple[int, ...]) -> np.ndarray:
    """Whether each pixel has a neighbour along each axis, the last one first."""
    flags = np.ones((*shape, len(shape)), bool)
    for axis in range(len(shape)):
        np.moveaxis(flags, axis, 0)[-1, ..., -1 - axis] = False
    return flags


def grid_weights(shape: tuple[int, ...], spacing: np.ndarray) -> np.ndarray:
    """Of the edges of `grid`: the area between two pixels, over the volume of one."""
    if spacing.shape not in ((), (len(shape),)) or not ((spacing > 0) & (spacing < np.inf)).all():
        raise ValueError(
            f"expected a spacing > 0 for each of the {len(shape)} axes, got {spacing.tolist()}"
        )
    flags = _has_next(shape)
    by_axis = 1 / np.broadcast_to(spacing, len(shape))[::-1]
    return np.broadcast_to(by_axis.astype(np.float32), flags.shape)[flags]


def knn(points: np.ndarray, k: int) -> "scipy.sparse.csr_array":
    """The adjacency matrix of `Graph.knn`."""
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not points.size:
        raise ValueError(f"expected points of shape [N, F], got {describe(points)}")
    bad = ~np.isfinite(points)
    if bad.any():
        raise ValueError(f"expected finite points, got {points[first(bad)]} in row {first(bad)[0]}")
    originals, copy_of = distinct_rows(points)
    distinct = points[originals].astype(np.float64)
    distinct -= np.median(distinct, axis=0)
    distinct /= np.abs(distinct).max() or 1.0
    return neighbour_graph(lambda count: _search(distinct, count), k, originals, copy_of)


def distinct_rows(points: Any) -> tuple[np.ndarray, np.ndarray]:
    """The first occurrence of each distinct row, and for every row its place among those."""
    if scipy.sparse.issparse(points):
        points = scipy.sparse.csr_array(points, copy=True)
        points.sum_duplicates()
        points.eliminate_zeros()
        spans = map(slice, points.indptr[:-1], points.indptr[1:])
        keys = (points.indices[span].tobytes() + points.data[span].tobytes() for span in spans)
    else:
        keys = (row.tobytes() for row in points + 0)  # Adding 0 turns -0.0 into 0.0.
    places: dict[bytes, int] = {}
    copy_of = np.array([places.setdefault(key, len(places)) for key in keys])
    return np.unique(copy_of, return_index=True)[1], copy_of


def affinity(distance: np.ndarray) -> np.ndarray:
    """Gaussian weights for rows of distances, each row scaled by its greatest."""
    reach = distance.max(axis=1, keepdims=True, initial=0)
    return np.exp(-4 * (distance / np.where(reach > 0, reach, 1)) ** 2)


def neighbour_graph(
    search: Callable[[int], tuple[np.ndarray, np.ndarray]],
    k: int,
    originals: np.ndarray,
    copy_of: np.ndarray,
) -> "scipy.sparse.csr_array":
    """Join points to their neighbours.

    `search(k)` gives each distinct point's distances to, and indices of, its `k` nearest others.
    """
    size, k = len(copy_of), min(k, len(originals) - 1)
    require_memory(80.0 * size * k, f"A graph of {size:,} points with {k:,} neighbours each")
    distance, index = search(k) if k else (np.empty((1, 0)), np.empty((1, 0), int))
    copies = np.flatnonzero(originals[copy_of] != np.arange(size))
    source = np.concatenate([np.repeat(np.arange(size), k), copies])
    target = originals[np.concatenate([index[copy_of].ravel(), copy_of[copies]])]
    weight = np.concatenate([affinity(distance)[copy_of].ravel(), np.full(len(copies), 2.0)])
    directed = scipy.sparse.csr_array(
        (weight.astype(np.float32) / 2, (source, target)), shape=(size, size)
    )
    return directed + directed.T


def _search(points: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    if points.shape[1] <= _TREE_DIMENSIONS:
        distance, index = scipy.spatial.KDTree(points).query(
            points, k + 1, workers=torch.get_num_threads()
        )
        return distance[:, 1:], index[:, 1:]
    squares = np.square(points).sum(axis=1)
    distance, index = np.empty((len(points), k)), np.empty((len(points), k), np.int64)
    step = max(_BLOCK // max(len(points), k * points.shape[1]), 1)
    for start in range(0, len(points), step):
        block = slice(start, start + step)
        scores = (-2 * points[block]) @ points.T
        scores += squares
        np.fill_diagonal(scores[:, block], np.inf)
        index[block] = np.argpartition(scores, k - 1, axis=1)[:, :k]
        # The expanded square cancels for close points, so measure the chosen ones again.
        distance[block] = np.linalg.norm(points[index[block]] - points[block, None], axis=2)
    return distance, index
