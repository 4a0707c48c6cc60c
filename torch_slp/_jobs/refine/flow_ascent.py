"""Building the messages from maximum flows, which reach any distance at once.

TRW-S moves evidence along one edge at a time, so large regions need hundreds of sweeps. But if the
labels are optimal, the messages that prove it are known on the borders. They raise the cost of the
label at both ends, which favours every other class there. So one flow first spreads that load over
the nodes whose label has a margin to spare. Each class then needs only a flow that takes its
advantage away at every node where it still has one.

The entries of a message may differ by at most the edge's cost, so these flows share its capacity.
Each first gets only half of what is left, or the first would use it all.

`raise_bound` is block coordinate ascent on the bound, and does not assume that the labels are
optimal. It stops at ties, which a few sweeps of TRW-S then break.
"""

from functools import partial

import numpy as np

from ..._runtime.compile import clip, inlined, kernel
from ..._solver.flows.residual_network import ResidualNetwork
from .local_cut import LocalCut
from .trws import PottsModel, shifted_costs

_FIRST_SHARE = 0.5


def build_messages(cuts: LocalCut, model: PottsModel, labels: np.ndarray) -> None:
    """Overwrite the messages. Whatever the `labels` are, the result gives a valid bound."""
    shifted, net = model.cost.copy(), cuts.net
    model.messages[:] = 0
    _load_borders(model, labels, shifted, net.excess)
    region = cuts.cut_locally(partial(_open_arcs_within_classes, model, labels, cuts.rank, net))
    _lower_labels(model, region, net, labels, shifted)
    for share in (_FIRST_SHARE, 1.0):
        _route_each_class(cuts, model, shifted, labels, share)


def raise_bound(cuts: LocalCut, model: PottsModel) -> None:
    """Maximise the bound over each class's messages in turn."""
    _route_each_class(cuts, model, shifted_costs(model), np.empty(0, np.int64), 1.0)


def _route_each_class(
    cuts: LocalCut, model: PottsModel, shifted: np.ndarray, labels: np.ndarray, share: float
) -> None:
    before, net = np.empty(len(model.messages)), cuts.net
    for k in range(shifted.shape[1]):
        _set_advantages(shifted, labels, k, net.excess)
        open_arcs = partial(_open_arcs, model, labels, k, share, cuts.rank, net, before)
        _add_flows(model, cuts.cut_locally(open_arcs), net, before, k, shifted)


@inlined
def _add_to_message(
    model: PottsModel, i: int, a: int, k: int, amount: float, shifted: np.ndarray
) -> None:
    """Change one entry of the message on arc a, which leads from node i to a later one."""
    model.messages[model.slot[a], k] += amount
    shifted[i, k] += amount
    shifted[model.head[a], k] -= amount


@inlined
def _best_other(costs: np.ndarray, i: int, k: int) -> float:
    """Return node i's lowest cost among the classes other than k."""
    best = np.inf
    for other in range(costs.shape[1]):
        best = min(best, costs[i, other] if other != k else np.inf)
    return best


@kernel
def _load_borders(
    model: PottsModel, labels: np.ndarray, shifted: np.ndarray, excess: np.ndarray
) -> None:
    """Set the messages on the borders. A node's `excess` is its load less its label's margin."""
    for i in range(len(labels)):
        own = labels[i]
        excess[i] = min(model.cost[i, own] - _best_other(model.cost, i, own), 0.0)
        for a in range(model.first[i], model.first[i + 1]):
            j, half = model.head[a], model.edge_cost[a] / 2
            if labels[j] != own:
                excess[i] += half
                if j > i:
                    _add_to_message(model, i, a, own, half, shifted)
                    _add_to_message(model, i, a, labels[j], -half, shifted)


@kernel
def _open_arcs_within_classes(
    model: PottsModel, labels: np.ndarray, rank: np.ndarray, net: ResidualNetwork, nodes: np.ndarray
) -> None:
    for i in nodes:
        for a in range(model.first[i], model.first[i + 1]):
            net.capacity[a] = net.flow[a] = 0.0
            if rank[model.head[a]] < rank[i] and labels[model.head[a]] == labels[i]:
                net.capacity[a] = net.capacity[net.reverse[a]] = _FIRST_SHARE * model.edge_cost[a]


@kernel
def _lower_labels(
    model: PottsModel,
    nodes: np.ndarray,
    net: ResidualNetwork,
    labels: np.ndarray,
    shifted: np.ndarray,
) -> None:
    """Lower the cost of each node's label by the flow that leaves the node."""
    for i in nodes:
        for a in range(model.first[i], model.first[i + 1]):
            if model.head[a] > i and net.flow[a] != 0:
                _add_to_message(model, i, a, labels[i], -net.flow[a], shifted)


@kernel
def _set_advantages(shifted: np.ndarray, labels: np.ndarray, k: int, excess: np.ndarray) -> None:
    """Find the advantage of k over each node's label, or without `labels` over all others."""
    for i in range(len(shifted)):
        if len(labels):
            excess[i] = np.nan if labels[i] == k else shifted[i, labels[i]] - shifted[i, k]
        else:
            excess[i] = _best_other(shifted, i, k) - shifted[i, k]


@kernel
def _open_arcs(
    model: PottsModel,
    labels: np.ndarray,
    k: int,
    share: float,
    rank: np.ndarray,
    net: ResidualNetwork,
    before: np.ndarray,
    nodes: np.ndarray,
) -> None:
    """Give class k a `share` of the capacity that is left. `before` gets the initial flows."""
    classes = model.messages.shape[1]
    for i in nodes:
        for a in range(model.first[i], model.first[i + 1]):
            j, row = model.head[a], model.slot[a]
            net.capacity[a] = net.flow[a] = before[row] = 0.0
            if rank[j] > rank[i] or (len(labels) and k in (labels[i], labels[j])):
                continue
            # Another class stands in for k, which keeps a branch out of the loop.
            message, own = model.messages[row], model.messages[row, k]
            smallest = largest = message[k] = message[0 if k else min(1, classes - 1)]
            for other in range(classes):
                smallest, largest = min(smallest, message[other]), max(largest, message[other])
            message[k] = own
            capacity = max(model.edge_cost[a] - (largest - smallest) / 2, 0.0)
            before[row] = share * clip(own - (largest + smallest) / 2, -capacity, capacity)
            flow = before[row] if j > i else -before[row]
            net.capacity[a] = net.capacity[net.reverse[a]] = share * capacity
            net.flow[a], net.flow[net.reverse[a]] = flow, -flow


@kernel
def _add_flows(
    model: PottsModel,
    nodes: np.ndarray,
    net: ResidualNetwork,
    before: np.ndarray,
    k: int,
    shifted: np.ndarray,
) -> None:
    """Most flows are as `before`, and their messages need not be loaded."""
    for i in nodes:
        for a in range(model.first[i], model.first[i + 1]):
            if model.head[a] > i and net.flow[a] != before[model.slot[a]]:
                _add_to_message(model, i, a, k, net.flow[a] - before[model.slot[a]], shifted)
