"""Both bounds for a loss other than the squared one, from nothing but a point and a dual.

With g = Dᵀy, and Δ for the change of link(x) along an edge, the objective exceeds the bound by

    Σᵢ (Fᵢ(xᵢ) − min Fᵢ) + lam · Σₑ w (|Δ| − yΔ)        Fᵢ = cᵢ · cost(tᵢ, ·) + lam · gᵢ · link

where each minimum is over the loss's box. No term is negative, so nothing cancels.
"""

import numpy as np
import torch

from ..._runtime.compile import at, kernel, writable
from ..._runtime.threads import each
from ..problem import Nodes, Problem
from ..scaled import Scaled

_NODES_PER_JOB = 2**15


def certify_loss(
    problem: Problem, scaled: Scaled, x: np.ndarray, dual: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`x` within the box and as the user gets it, its objective, and the bound, by channel."""
    loss, peers = problem.loss, problem.peers
    low, high = loss.box(problem, scaled.ranges)
    component = scaled.component[peers.owned]
    if ((low > scaled.ranges.low) | (high < scaled.ranges.high)).any():
        stranded = scaled.ranges.stranded  # Their value is the mean of all targets.
        limits = np.where(stranded, -np.inf, low), np.where(stranded, np.inf, high)
        x = _inside(problem, x, *(t if len(t) == 1 else t[component] for t in limits))
    x = problem.rounded(x)
    everywhere = peers.with_ghosts(x, problem.graph.num_nodes, 0)
    if len(peers.ghosts):
        everywhere[peers.ghosts] = peers.exchange(
            torch.from_numpy(everywhere[peers.sent])
        )().numpy()

    sums = np.zeros((2, x.shape[1]))

    def add_up(c: int) -> None:
        values, targets = (
            writable(a[:, c].astype(float, copy=False)) for a in (everywhere, problem.targets)
        )
        pull, variation, slack = _over_edges(
            problem, values, writable(dual[:, c].astype(float, copy=False))
        )
        whole = Nodes(
            targets,
            problem.weight_by_node,
            values[peers.owned],
            pull[peers.owned],
            component,
            writable(low[:, c]),
            writable(high[:, c]),
        )
        parts = np.zeros((len(targets) // _NODES_PER_JOB + 1, 2))

        def add_part(k: int) -> None:
            parts[k] = loss.node_sums(
                _part(whole, slice(k * _NODES_PER_JOB, (k + 1) * _NODES_PER_JOB))
            )

        each(add_part, range(len(parts)))
        sums[:, c] = np.add(parts.sum(axis=0), (variation, slack))

    each(add_up, range(x.shape[1]))
    objective, slack = peers.sum(sums)
    return x, objective, np.maximum(objective - slack, 0)


def _part(nodes: Nodes, rows: slice) -> Nodes:
    names = ["targets", "x", "pull", "component"]
    names += ["node_weight"] if len(nodes.node_weight) > 1 else []
    return nodes._replace(**{name: getattr(nodes, name)[rows] for name in names})


def _inside(problem: Problem, x: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """At the ends of the box that the loss has added, the link may be about to be infinite."""
    if (
        len(low) == 1
        and (low <= x.min(axis=0, initial=np.inf)).all()
        and (x.max(axis=0, initial=-np.inf) <= high).all()
    ):
        return x
    limits = torch.finfo(problem.dtype)
    low = np.where(low > 0, np.maximum(low, limits.tiny), low)
    high = np.where(high < 1, np.minimum(high, 1 - limits.eps / 2), high)
    return np.clip(x, low, high)


def _over_edges(
    problem: Problem, x: np.ndarray, dual: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """lam · g, lam · R(link(x)), and the edges' share of the gap."""
    edges, owned = problem.graph.edges, range(len(x))[problem.peers.owned]
    weight = problem.graph.host_weight()
    weight = (problem.lam or 1.0) * (np.ones(1) if weight is None else weight.astype(float))
    pull, jumps = np.zeros(len(x)), np.empty(edges.count, np.int64)
    jumps = jumps[: _spread(edges.ends, weight, x, dual, pull, jumps)]
    ends = edges.ends.take(jumps, axis=1)
    lesser, greater = problem.loss.link(x.take(ends))
    change = (lesser - greater) * (weight if len(weight) == 1 else weight[jumps])
    if len(owned) < len(x):  # An edge between two ranks counts half on each.
        change *= ((ends >= owned.start) & (ends < owned.stop)).mean(axis=0)
    return pull, float(abs(change).sum()), float((abs(change) - dual[jumps] * change).sum())


@kernel
def _spread(
    ends: np.ndarray,
    weight: np.ndarray,
    x: np.ndarray,
    dual: np.ndarray,
    pull: np.ndarray,
    jumps: np.ndarray,
) -> int:
    """Add up the flows in `pull`, list the edges across which `x` changes, and count them."""
    count = 0
    for e in range(len(dual)):
        i, j = ends[0, e], ends[1, e]
        pull[i] += at(weight, e) * dual[e]
        pull[j] -= at(weight, e) * dual[e]
        jumps[count] = e
        count += x[i] != x[j]
    return count
