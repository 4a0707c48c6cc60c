"""Seeded random problems, and their certificate recomputed from `x` and `dual` alone."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import kl_div, logit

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


def random_l2_problem(seed):
    """The same under "l2", with one scale for all channels."""
    problem, rng = random_problem(seed) | {"penalty": "l2"}, np.random.default_rng([seed, 2])
    y = problem["y"][:, :1]
    spread = np.nanmax(y) - np.nanmin(y)
    y = y + spread * rng.choice([0, 0.1]) * rng.normal(size=(len(y), rng.integers(2, 4)))
    y[1:][rng.random(y[1:].shape) < rng.choice([0, 0, 0.2])] = np.nan
    return problem | {"y": y}


def random_loss_problem(seed):
    """The same under one of the other losses. Counts have regions of 0, and proportions of 1."""
    problem, rng = random_problem(seed) | {"penalty": "l1"}, np.random.default_rng([seed, 1])
    y, loss = problem["y"], ["absolute", "poisson", "binomial"][seed // 4 % 3]
    problem |= {"loss": loss, "lam": 10 ** rng.uniform(-2, 2)}
    if loss == "absolute":
        return problem | {"quantile": rng.choice([0.5, 0.5, 0.1, 0.75, 0.99])}
    spread = np.nanmax(y, axis=0) - np.nanmin(y, axis=0)
    level = np.nan_to_num((y - np.nanmin(y, axis=0)) / np.where(spread > 0, spread, 1))
    share, trials = np.clip(2 * level - 0.5, 0, 1), rng.choice([1, 5, 1000])
    values = (
        rng.binomial(trials, share) / trials if loss == "binomial" else rng.poisson(trials * share)
    )
    if problem["node_weight"] is not None:
        hard = (problem["node_weight"] == np.inf)[:, None]
        values = np.where(hard, np.clip(values, 0.1, 0.9), values)
    return problem | {"y": np.where(np.isnan(y), np.nan, values)}


def _loss_terms(loss, quantile):
    """A node's cost at t and x, and the link."""

    def deviance(t, x):
        return 2 * kl_div(t, x)

    return {
        "absolute": (
            lambda t, x: 2 * np.maximum(quantile * (t - x), (quantile - 1) * (t - x)),
            np.positive,
        ),
        "poisson": (deviance, np.log),
        "binomial": (lambda t, x: deviance(t, x) + deviance(1 - t, 1 - x), logit),
    }[loss]


def _loss_bounds(loss, quantile, lam, t, x, c, g, box, edges):
    """One column's objective and bound. `edges` has the ends and the weights."""
    (cost, link), (low, high), (i, j, w) = _loss_terms(loss, quantile), box, edges
    seen = ~np.isnan(t) & (c > 0)
    soft, free = seen & (c < np.inf), low < high
    if loss != "absolute":

        def margin(values):
            least, total = values[seen & (values > 0)].min(initial=np.inf), c[c < np.inf].sum()
            return min(least, min(c[c > 0].min() * least, lam * w.min(initial=np.inf) / 2) / total)

        low = np.where(free & (low == 0), margin(t), low)
        if loss == "binomial":
            high = np.where(free & (high == 1), 1 - max(margin(1 - t), 2.0**-52), high)
    jumps = x[i] != x[j]
    objective = c[soft] @ cost(t[soft], x[soft]) + lam * w[jumps] @ abs(
        link(x[i][jumps]) - link(x[j][jumps])
    )
    t, c, g, low, high, seen, soft = (a[free] for a in (t, c, g, low, high, seen, soft))
    inner = t if loss == "absolute" else np.clip(t - g / 2 / np.where(soft, c, 1), low, high)
    tries = np.where(seen & ~soft, t, [low, high, np.where(soft, inner, low)])
    values = np.where(soft, np.where(soft, c, 0) * cost(t, tries), 0) + g * (
        link(tries) - link(low)
    )
    return objective, max(values.min(axis=0).sum(), 0)


def certificate(
    solution, y, lam=0.0, node_weight=None, penalty="l1", loss="squared", quantile=0.5, **_
):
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
        difference = abs(x_[i] - x_[j]) ** (2 if penalty == "squared" else 1) * (penalty != "l2")
        objectives.append(c[soft] @ (x_ - t_)[soft] ** 2 + factor * w @ difference)
        low, high = np.full((2, size), np.nan)
        np.fmin.at(low, part[seen], t_[seen])
        np.fmax.at(high, part[seen], t_[seen])
        box = np.nan_to_num([low[part], high[part]])
        low, span = np.nan_to_num(low[part]), np.nan_to_num((high - low)[part])
        g = factor * (np.bincount(i, w * y_, size) - np.bincount(j, w * y_, size))
        if loss != "squared":
            objectives[-1], bound = _loss_bounds(loss, quantile, lam, t_, x_, c, g, box, (i, j, w))
            bounds.append(bound)
            continue
        best = np.where(seen, t_ - low, np.where(g > 0, 0, span))
        best[soft] = np.clip(best[soft] - g[soft] / (2 * c[soft]), 0, span[soft])
        bound = g @ best + c[soft] @ (best - (t_ - low))[soft] ** 2
        bounds.append(bound - (factor * w @ y_**2 / 4 if penalty == "squared" else 0))
    if penalty == "l2":  # The channels have one objective.
        assert np.linalg.norm(dual, axis=1).max(initial=0) <= 1
        return np.array(
            [sum(objectives) + factor * w @ np.linalg.norm(x[i] - x[j], axis=1)]
        ), np.array([sum(bounds)])
    return np.array(objectives), np.array(bounds)


def assert_proven(solution, problem, tol):
    """Both reported figures follow from `x` and `dual`, and each column is within `tol`."""
    objectives, bounds = certificate(solution, **problem)
    slack = 1e-9 * objectives.sum()
    if problem.get("loss") in ("poisson", "binomial"):  # `kl_div` is only as exact as its targets.
        c = np.nan_to_num(
            1.0 if problem.get("node_weight") is None else problem["node_weight"], posinf=0
        )
        t = np.asarray(problem["y"], float).reshape(solution.graph.num_nodes, -1)
        slack += 1e-15 * np.nansum(c * (1 + t.T))
    assert abs(solution.objective - objectives.sum()) <= slack
    assert abs(solution.lower_bound - bounds.sum()) <= slack
    assert (abs(objectives - bounds) <= (tol + 1e-9) * objectives).all()
    assert solution.converged
