"""A graph layout in linear time, by pivot MDS followed by force-directed steps.

Distances to a few distant pivots give the overall shape. Attraction along the edges and repulsion
from randomly sampled nodes then separate the clusters. Components are packed in rows.
"""

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

_PIVOTS = 30
_STEPS = 200
_SAMPLES = 12
_MAX_WORK = 3e7  # nodes × steps × samples; larger graphs take fewer steps


def layout(edges: np.ndarray, size: int) -> np.ndarray:
    """Return deterministic coordinates [N, 2]."""
    ones = np.ones(edges.shape[1])
    adjacency = scipy.sparse.csr_matrix((ones, tuple(edges)), shape=(size, size))
    adjacency = adjacency + adjacency.T
    component = csgraph.connected_components(adjacency, directed=False)[1]
    sizes = np.bincount(component)
    members = np.split(np.argsort(component, kind="stable"), sizes.cumsum()[:-1])
    pos, rng = np.zeros((size, 2)), np.random.default_rng(0)
    for nodes in members:
        if len(nodes) > 5:
            part = _connected_layout(adjacency[nodes][:, nodes], rng)
        else:
            angle = 2 * np.pi * np.arange(len(nodes)) / len(nodes)
            part = np.stack([np.cos(angle), np.sin(angle)], axis=1)
        part -= part.min(axis=0)
        pos[nodes] = part / (part.max() or 1) * (np.sqrt(len(nodes)) - 0.8)

    width = 1.05 * np.sqrt(max(sizes.max(), sizes.sum() / 1.5))
    x = 0.0
    y = 0.0
    row_height = 0.0
    for nodes in sorted(members, key=len, reverse=True):
        extent = pos[nodes].max(axis=0) + 0.8
        if x and x + extent[0] > width:
            x = 0.0
            y = y - row_height
            row_height = 0.0
        pos[nodes] += (x, y - extent[1])
        x, row_height = x + extent[0], max(row_height, extent[1])
    return pos


def _connected_layout(adjacency: scipy.sparse.csr_matrix, rng: np.random.Generator) -> np.ndarray:
    size = adjacency.shape[0]
    squares, nearest = [], np.full(size, np.inf)
    for _ in range(min(_PIVOTS, size)):
        distance = csgraph.dijkstra(adjacency, indices=nearest.argmax(), unweighted=True)
        squares.append(distance**2)
        nearest = np.minimum(nearest, distance)
    centred = np.array(squares).T
    centred -= centred.mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    left, singular_values, _ = np.linalg.svd(centred, full_matrices=False)
    # Points in the plane are held as complex numbers.
    point = left[:, :2] * np.sqrt(singular_values[:2]) @ np.array([1, 1j])
    point = point / point.std() + 0.02 * (rng.normal(size=size) + 1j * rng.normal(size=size))

    degree = np.asarray(adjacency.sum(axis=1)).ravel()
    steps = int(min(_STEPS, _MAX_WORK / (size * _SAMPLES)))
    for rate in np.linspace(0.6, 0.02, steps):
        away = point - point[(np.arange(size) + rng.integers(1, size, (_SAMPLES, 1))) % size]
        repulsion = (away / (abs(away) ** 2 + 0.01)).mean(axis=0)
        point += rate * (adjacency @ point / degree - point + 0.5 * repulsion)
    return np.stack([point.real, point.imag], axis=1)
