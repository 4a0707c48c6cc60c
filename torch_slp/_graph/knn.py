"""Nearest-neighbour graphs, by a k-d tree or by brute force."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy  # SciPy imports its submodules on first use.
import torch

from .._inputs.arguments import describe, first_true
from .._runtime.memory import require_memory

_MAX_KD_TREE_DIMENSIONS = 12  # Above this, brute force is faster than a k-d tree.
_DISTANCES_PER_BLOCK = 2**23


def knn_adjacency(points: np.ndarray, k: int) -> "scipy.sparse.csr_array":
    """Return the adjacency matrix of `Graph.knn`."""
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not points.size:
        raise ValueError(f"expected points of shape [N, F], got {describe(points)}")
    bad = ~np.isfinite(points)
    if bad.any():
        raise ValueError(
            f"expected finite points, got {points[first_true(bad)]} in row {first_true(bad)[0]}"
        )
    originals, copy_of = distinct_rows(points)
    distinct = points[originals].astype(np.float64)
    distinct -= np.median(distinct, axis=0)
    distinct /= np.abs(distinct).max() or 1.0
    return neighbour_graph(
        lambda count: _nearest_neighbours(distinct, count), k, originals, copy_of
    )


def distinct_rows(points: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the first occurrence of each distinct row, and each row's index among those."""
    if scipy.sparse.issparse(points):
        points = scipy.sparse.csr_array(points, copy=True)
        points.sum_duplicates()
        points.eliminate_zeros()
        spans = map(slice, points.indptr[:-1], points.indptr[1:])
        keys = (points.indices[span].tobytes() + points.data[span].tobytes() for span in spans)
    else:
        keys = (row.tobytes() for row in points + 0)  # Adding 0 turns -0.0 into 0.0.
    positions: dict[bytes, int] = {}
    copy_of = np.array([positions.setdefault(key, len(positions)) for key in keys])
    return np.unique(copy_of, return_index=True)[1], copy_of


def affinity(distance: np.ndarray) -> np.ndarray:
    """Convert rows of distances to Gaussian weights. Each row is scaled by its maximum."""
    radius = distance.max(axis=1, keepdims=True, initial=0)
    return np.exp(-4 * (distance / np.where(radius > 0, radius, 1)) ** 2)


def neighbour_graph(
    search: Callable[[int], tuple[np.ndarray, np.ndarray]],
    k: int,
    originals: np.ndarray,
    copy_of: np.ndarray,
) -> "scipy.sparse.csr_array":
    """Return the symmetric adjacency matrix that joins points to their neighbours.

    `search(k)` returns the distances and indices of each distinct point's `k` nearest neighbours.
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


def _nearest_neighbours(points: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    if points.shape[1] <= _MAX_KD_TREE_DIMENSIONS:
        distance, index = scipy.spatial.KDTree(points).query(
            points, k + 1, workers=torch.get_num_threads()
        )
        return distance[:, 1:], index[:, 1:]
    squares = np.square(points).sum(axis=1)
    distance, index = np.empty((len(points), k)), np.empty((len(points), k), np.int64)
    step = max(_DISTANCES_PER_BLOCK // max(len(points), k * points.shape[1]), 1)
    for start in range(0, len(points), step):
        block = slice(start, start + step)
        scores = (-2 * points[block]) @ points.T
        scores += squares
        np.fill_diagonal(scores[:, block], np.inf)
        index[block] = np.argpartition(scores, k - 1, axis=1)[:, :k]
        # The expanded square suffers from cancellation, so recompute the distances that were
        # chosen.
        distance[block] = np.linalg.norm(points[index[block]] - points[block, None], axis=2)
    return distance, index
