"""Seeded random problems, and their certificate recomputed from `x` and `dual` alone."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from torch_slp import Graph

SHAPES = ["chain", "tree", "grid", "random"]


def random_edges(rng, shape, size):
    if shape == "grid":
        sides = rng.integers(2, 3 + size ** (1 / (dims := rng.choice([2, 2, 3]))), dims)
        edges, size = Graph.grid(*sides.tolist()).edge_index.numpy(), sides.prod()
    elif shape == "random":
        edges = rng.integers(0, size, (2, rng.integers(size, 5 * size)))
    else:
        reach = 1 if shape == "chain" else rng.choice([2, 5, size])
        child = np.arange(1, size)
        edges = np.stack([child - 1 - rng.integers(0, np.minimum(reach, child)), child])
    if rng.random() < 0.3:
        edges = edges[:, rng.random(edges.shape[1]) < 0.9]
    return (rng.permutation(size)[edges] if rng.random() < 0.3 else edges), int(size)


def random_problem(seed, largest=150):
    """Arguments of `solve`: any weights, node weights, gaps and hard targets, and many ties."""
    rng = np.random.default_rng(seed)
    edges, size = random_edges(rng, SHAPES[seed % 4], int(2 * (largest / 2) ** rng.random()))
    count, channels = edges.shape[1], rng.choice([1, 1, 2, 3])
    weights = [None, rng.integers(1, 4, count) * 1.0, rng.uniform(0.1, 2, count)]
    weights += [10 ** rng.uniform(-5, 5, count)]
    y = rng.normal(size=(4, channels))[np.arange(size) * 4 // size]
    y = y + rng.choice([0.1, 1]) * rng.normal(size=y.shape)
    y = [y, y.round(), 1.0 * (y > 0)][rng.choice(3, p=[0.6, 0.25, 0.15])]
    y[1:][rng.random(y[1:].shape) < rng.choice([0, 0, 0.3, 0.9])] = np.nan
    scale = 10.0 ** rng.choice([0, 0, -6, 6], channels)
    node_weights = [None, None, rng.uniform(0.2, 3, size), 10 ** rng.uniform(-4, 4, size)]
    node_weights += [np.r_[1, rng.choice([0, 1, 1, 2, np.inf], size - 1)]]
    return {
        "y": (y + rng.choice([0, 0, 100])) * scale,
        "edge_index": Graph(edges, weights[rng.integers(4)], size),
        "lam": rng.choice([0, 1, 2, 10 ** rng.uniform(-3, 3), 10 ** rng.uniform(-1, 1)]) * scale[0],
        "node_weight": node_weights[rng.integers(5)],
        "penalty": rng.choice(["l1", "l1", "l1", "squared"]).item(),
    }


def certificate(solution, y, lam=0.0, node_weight=None, penalty="l1", **_):
    """The objective and the lower bound of each column, as docs/method.md states them."""
    size = solution.graph.num_nodes
    (i, j), w = solution.graph.edge_index.numpy(), solution.graph.edge_weight.double().numpy()
    t, x = (np.asarray(values, float).reshape(size, -1) for values in (y, solution.x))
    dual = solution.dual.double().numpy().reshape(len(w), t.shape[1])
    assert penalty == "squared" or abs(dual).max(initial=0) <= 1
    c = np.ones(size) if node_weight is None else node_weight
    part = connected_components(scipy.sparse.coo_array((w, (i, j)), (size, size)))[1]
    factor, objectives, bounds = lam or 1, [], []
    for t_, x_, y_ in zip(t.T, x.T, dual.T, strict=True):
        seen = ~np.isnan(t_) & (c > 0)
        soft = seen & (c < np.inf) & (lam > 0)
        assert (x_ == t_)[seen & ~soft].all()
        difference = abs(x_[i] - x_[j]) ** (2 if penalty == "squared" else 1)
        objectives.append(c[soft] @ (x_ - t_)[soft] ** 2 + factor * w @ difference)
        low, high = np.full((2, size), np.nan)
        np.fmin.at(low, part[seen], t_[seen])
        np.fmax.at(high, part[seen], t_[seen])
        low, span = np.nan_to_num(low[part]), np.nan_to_num((high - low)[part])
        g = factor * (np.bincount(i, w * y_, size) - np.bincount(j, w * y_, size))
        best = np.where(seen, t_ - low, np.where(g > 0, 0, span))
        best[soft] = np.clip(best[soft] - g[soft] / (2 * c[soft]), 0, span[soft])
        bound = g @ best + c[soft] @ (best - (t_ - low))[soft] ** 2
        bounds.append(bound - (factor * w @ y_**2 / 4 if penalty == "squared" else 0))
    return np.array(objectives), np.array(bounds)


def assert_proven(solution, problem, tol):
    """Both reported figures follow from `x` and `dual`, and each column is within `tol`."""
    objectives, bounds = certificate(solution, **problem)
    slack = 1e-9 * objectives.sum()
    assert abs(solution.objective - objectives.sum()) <= slack
    assert abs(solution.lower_bound - bounds.sum()) <= slack
    assert (abs(objectives - bounds) <= (tol + 1e-9) * objectives).all()
    assert solution.converged
