"""α-expansion (Boykov, Veksler and Zabih 2001), which lowers the energy by minimum cuts.

In one move, any set of nodes may switch to one class. A node's excess is what it would gain by
switching, and the nodes on the source side of the cut switch. Messages that nearly prove the labels
are nearly a maximum flow, so they serve as the initial flow.
"""

from functools import partial

import numpy as np

from ..._runtime.compile import clip, inlined, kernel
from ..._solver.flows.residual_network import ResidualNetwork
from .local_cut import LocalCut
from .trws import PottsModel, shifted_costs


def expand_each_class(cuts: LocalCut, model: PottsModel, labels: np.ndarray) -> np.ndarray:
    """Return the labels after one move for each class.

    The largest go first. They remove the most borders, which are sources in every move.
    """
    labels, shifted = labels.copy(), shifted_costs(model)
    sizes = np.bincount(labels, minlength=shifted.shape[1])
    for target in np.argsort(-sizes, kind="stable").tolist():
        expand(cuts, model, shifted, labels, target)
    return labels


def expand(
    cuts: LocalCut, model: PottsModel, shifted: np.ndarray, labels: np.ndarray, target: int
) -> None:
    """Change `labels` to the best in which each node keeps its class or takes `target`."""
    _set_gains(model, shifted, labels, target, cuts.net.excess)
    region = cuts.cut_locally(partial(_open_arcs, model, labels, target, cuts.rank, cuts.net))
    labels[region[cuts.net.side[region] > 0]] = target


@inlined
def _arc(model: PottsModel, labels: np.ndarray, target: int, i: int, a: int) -> tuple[float, float]:
    """Return the capacity and the initial flow of arc a, which leaves node i."""
    j = model.head[a]
    own, other = labels[i], labels[j]
    if target in (own, other):
        return 0.0, 0.0
    # On a border, the edge's cost is saved only if both ends switch.
    capacity = model.edge_cost[a] if own == other else model.edge_cost[a] / 2
    message = model.messages[model.slot[a]]
    flow = message[target] - (message[own] + message[other]) / 2
    return capacity, clip(flow if j > i else -flow, -capacity, capacity)


@kernel
def _set_gains(
    model: PottsModel, shifted: np.ndarray, labels: np.ndarray, target: int, excess: np.ndarray
) -> None:
    """Between nodes of one class, the initial flow is what the messages have added to `shifted`."""
    for i in range(len(labels)):
        own = labels[i]
        gain = shifted[i, own] - shifted[i, target]
        for a in range(model.first[i], model.first[i + 1]):
            if labels[model.head[a]] != own:
                message = model.messages[model.slot[a]]
                added = (message[target] - message[own]) * (1 if model.head[a] > i else -1)
                capacity, flow = _arc(model, labels, target, i, a)
                gain += added + model.edge_cost[a] - capacity - flow
        excess[i] = np.nan if own == target else gain


@kernel
def _open_arcs(
    model: PottsModel,
    labels: np.ndarray,
    target: int,
    rank: np.ndarray,
    net: ResidualNetwork,
    nodes: np.ndarray,
) -> None:
    for i in nodes:
        for a in range(model.first[i], model.first[i + 1]):
            net.capacity[a] = net.flow[a] = 0.0
            if rank[model.head[a]] < rank[i]:
                capacity, flow = _arc(model, labels, target, i, a)
                net.capacity[a] = net.capacity[net.reverse[a]] = capacity
                net.flow[a], net.flow[net.reverse[a]] = flow, -flow
