"""Optimal values from solvers that share nothing with torch_slp. NaN marks unobserved targets."""

import cvxpy
import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.csgraph
import scipy.special


def _parts(graph):
    (i, j), eye = graph.edge_index.numpy(), np.eye(graph.num_nodes)
    return eye[i] - eye[j], graph.edge_weight.double().numpy()


def objective(graph, x, targets, penalty="l1", lam=0.0, c=1.0):
    B, w = _parts(graph)
    x, targets = (np.asarray(v, float).reshape(graph.num_nodes, -1) for v in (x, targets))
    d = B @ x
    per_edge = {"l1": abs(d).sum(1), "l2": np.sqrt((d * d).sum(1)), "squared": (d * d).sum(1)}
    if lam == 0:
        return w @ per_edge[penalty]
    c = np.broadcast_to(np.where(np.isinf(c), 0, c), len(x))
    return c @ np.nansum((x - targets) ** 2, axis=1) + lam * w @ per_edge[penalty]


def highs(graph, targets):
    """A minimiser for "l1" with hard targets [N]."""
    B, w = _parts(graph)
    eye = np.eye(len(w))
    bounds = [(None, None) if np.isnan(t) else (t, t) for t in targets] + [(0, None)] * len(w)
    result = scipy.optimize.linprog(
        np.r_[np.zeros(len(targets)), w],
        A_ub=np.block([[B, -eye], [-B, -eye]]),
        b_ub=np.zeros(2 * len(w)),
        bounds=bounds,
        method="highs",
    )
    assert result.success
    return result.x[: len(targets)]


def quantile_fit(graph, targets, lam, quantile, c):
    """The optimum under the absolute loss, for targets [N], as a linear program."""
    (B, w), seen = _parts(graph), ~np.isnan(targets)
    rows = np.vstack([B, np.eye(len(targets))[seen]])
    above = np.r_[lam * w, 2 * (1 - quantile) * c[seen]]
    below = np.r_[lam * w, 2 * quantile * c[seen]]
    result = scipy.optimize.linprog(
        np.r_[np.zeros(len(targets)), above, below],
        A_eq=np.hstack([rows, -np.eye(len(rows)), np.eye(len(rows))]),
        b_eq=np.r_[np.zeros(len(w)), targets[seen]],
        bounds=[(None, None)] * len(targets) + [(0, None)] * (2 * len(rows)),
    )
    assert result.success
    return result.fun


def count_fit(graph, targets, lam, loss, c):
    """The optimum and the minimiser under a count loss, found in the natural parameter."""
    (B, w), seen = _parts(graph), ~np.isnan(targets)
    theta, t = cvxpy.Variable(len(targets)), targets[seen]
    partition = (cvxpy.exp if loss == "poisson" else cvxpy.logistic)(theta[seen])
    saturated = scipy.special.xlogy(t, t) + (
        -t if loss == "poisson" else scipy.special.xlogy(1 - t, 1 - t)
    )
    fit = 2 * c[seen] @ (partition - cvxpy.multiply(t, theta[seen]) + saturated)
    value = cvxpy.Problem(cvxpy.Minimize(fit + lam * w @ cvxpy.abs(B @ theta))).solve("CLARABEL")
    return value, (np.exp if loss == "poisson" else scipy.special.expit)(theta.value)


def conic(graph, targets, penalty, lam=0.0, c=1.0):
    """The optimum of any problem with targets [N, C]."""
    B, w = _parts(graph)
    x, c = cvxpy.Variable(targets.shape), np.broadcast_to(c, len(targets))[:, None]
    seen, values = ~np.isnan(targets) & (c > 0), np.nan_to_num(targets)
    hard = seen & (np.isinf(c) | (lam == 0))
    d = B @ x
    per_edge = {
        "l1": cvxpy.sum(cvxpy.abs(d), axis=1),
        "l2": cvxpy.norm(d, 2, axis=1),
        "squared": cvxpy.sum(cvxpy.square(d), axis=1),
    }[penalty]
    fit = cvxpy.sum_squares(cvxpy.multiply(np.sqrt(np.where(seen & ~hard, c, 0)), x - values))
    constraints = [x[hard] == values[hard]] if hard.any() else []
    problem = cvxpy.Problem(cvxpy.Minimize(fit + (lam or 1) * w @ per_edge), constraints)
    return problem.solve(solver="CLARABEL", canon_backend="SCIPY")


def harmonic(graph, targets):
    """A minimiser for "squared" with hard targets [N], by elimination without subtraction."""
    (i, j), W = graph.edge_index.numpy(), np.zeros((len(targets),) * 2)
    W[i, j] = W[j, i] = graph.edge_weight.double().numpy()
    x, rows = np.nan_to_num(targets), []
    for node in np.flatnonzero(np.isnan(targets)):
        row = W[node] / (W[node].sum() or 1)
        rows.append((node, row))
        W += np.outer(W[node], row)
        W[node] = W[:, node] = 0
        np.fill_diagonal(W, 0)
    for node, row in reversed(rows):
        x[node] = row @ x
    return x


def minimum_cut(graph, targets):
    """The optimum for "l1" with hard 0/1 targets and integer weights, of any size."""
    import networkx

    network = networkx.Graph()
    for i, j, w in zip(*graph.edge_index.tolist(), graph.edge_weight.tolist(), strict=True):
        assert w == int(w)
        network.add_edge(i, j, capacity=int(w))
    network.add_edges_from((("one" if t else "zero"), i) for i, t in enumerate(targets) if t == t)
    return networkx.maximum_flow_value(network, "one", "zero")


def dual_bound(graph, dual, targets, penalty="l1", lam=0.0):
    """The certificate as the docs state it, for targets [N, C]."""
    B, w = _parts(graph)
    y = np.asarray(dual, float)
    g = B.T @ (w[:, None] * y)
    _, component = scipy.sparse.csgraph.connected_components(scipy.sparse.csr_array(abs(B.T @ B)))
    total = -w @ (y * y).sum(1) / 4 * (lam or 1) if penalty == "squared" else 0
    for (i, c), t in np.ndenumerate(targets):
        near = targets[component == component[i], c]
        if np.isnan(near).all():
            continue
        low, high = np.nanmin(near), np.nanmax(near)
        x = (low if g[i, c] > 0 else high) if np.isnan(t) else t - lam * g[i, c] / 2
        x = np.clip(x, low, high)
        total += np.nan_to_num((x - t) ** 2) + (lam or 1) * g[i, c] * x
    return total
