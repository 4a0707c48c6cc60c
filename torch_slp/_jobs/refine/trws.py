"""Sequential tree-reweighted message passing, TRW-S (Kolmogorov 2006), for the Potts model.

Each edge holds one message, whose entries for the classes differ by at most the edge's cost. Adding
it at one end and subtracting it at the other never raises a labelling's energy. The sum of each
node's minimum cost is then a lower bound.
"""

from typing import NamedTuple

import numpy as np

from ..._graph.adjacency import Arcs
from ..._runtime.compile import inlined, int64, kernel
from ..._runtime.intrinsics import prefetch_entry

_LOOKAHEAD = 24  # Messages are prefetched this many arcs ahead.


class PottsModel(NamedTuple):
    """The problem, with the nodes in the order of the sweeps."""

    first: np.ndarray  # `first` and `head` are as in `Arcs`.
    head: np.ndarray
    edge_cost: np.ndarray  # [2E]: the cost of different labels at an arc's ends
    cost: np.ndarray  # [N, K]: infinite where a class is forbidden
    slot: np.ndarray  # [2E]: the row of each arc's message
    messages: np.ndarray  # [E, K]: between iterations, they point to the lower end


@inlined
def prefetch_message(model: PottsModel, a: int, forward: bool) -> None:
    """Prefetch for an arc that comes some time after a. Without locality, each read would wait."""
    later = int64(a) + (_LOOKAHEAD if forward else -_LOOKAHEAD)
    if 0 <= later < len(model.slot):
        classes = model.messages.shape[1]
        start = int64(model.slot[later]) * classes
        prefetch_entry(model.messages, start)
        prefetch_entry(model.messages, start + classes - 1)


@kernel
def sweep(model: PottsModel, forward: bool, belief: np.ndarray) -> None:
    """Compute each node's belief in turn, and update its messages to the nodes that follow it."""
    first, head = model.first, model.head
    size = len(model.cost)
    for step in range(size):
        i = step if forward else size - 1 - step
        ahead = behind = 0
        for k in range(len(belief)):
            belief[k] = model.cost[i, k]
        for a in range(first[i], first[i + 1]):
            prefetch_message(model, a, forward)
            message = model.messages[model.slot[a]]
            for k in range(len(belief)):
                belief[k] += message[k]
            ahead += (head[a] > i) == forward
            behind += (head[a] > i) != forward
        fraction = 1 / max(ahead, behind, 1)
        for a in range(first[i], first[i + 1]):
            if (head[a] > i) == forward:
                message, edge_cost = model.messages[model.slot[a]], model.edge_cost[a]
                smallest = np.inf
                for k in range(len(belief)):
                    message[k] = fraction * belief[k] - message[k]
                    smallest = min(smallest, message[k])
                for k in range(len(belief)):
                    message[k] = min(message[k] - smallest, edge_cost)


@kernel
def decode(model: PottsModel, labels: np.ndarray, own: np.ndarray, shifted: np.ndarray) -> float:
    """Label each node given the earlier labels and the later messages. Return the lower bound."""
    bound = 0.0
    for i in range(len(labels)):
        for k in range(len(own)):
            own[k] = shifted[k] = model.cost[i, k]
        for a in range(model.first[i], model.first[i + 1]):
            prefetch_message(model, a, True)
            message, j = model.messages[model.slot[a]], model.head[a]
            if j > i:
                for k in range(len(own)):
                    own[k] += message[k]
                    shifted[k] += message[k]
            else:
                own[labels[j]] -= model.edge_cost[a]
                for k in range(len(own)):
                    shifted[k] -= message[k]
        best, smallest = 0, np.inf
        for k in range(len(own)):
            best = k if own[k] < own[best] else best
            smallest = min(smallest, shifted[k])
        labels[i] = best
        bound += smallest
    return bound


def shifted_costs(model: PottsModel) -> np.ndarray:
    """Return the costs with the messages added."""
    shifted = model.cost.copy()
    _add_messages(model, shifted)
    return shifted


@kernel
def _add_messages(model: PottsModel, shifted: np.ndarray) -> None:
    for i in range(len(shifted)):
        for a in range(model.first[i], model.first[i + 1]):
            if model.head[a] > i:
                for k in range(shifted.shape[1]):
                    shifted[i, k] += model.messages[model.slot[a], k]
                    shifted[model.head[a], k] -= model.messages[model.slot[a], k]


@kernel
def energy(model: PottsModel, labels: np.ndarray) -> float:
    total = 0.0
    for i in range(len(labels)):
        total += model.cost[i, labels[i]]
        for a in range(model.first[i], model.first[i + 1]):
            if (model.head[a] > i) & (labels[model.head[a]] != labels[i]):
                total += model.edge_cost[a]
    return total


@kernel
def assign_slots(
    first: np.ndarray, head: np.ndarray, reverse: np.ndarray, slot: np.ndarray
) -> None:
    """Number the messages in the order in which a forward sweep writes them."""
    count = 0
    for i in range(len(first) - 1):
        for a in range(first[i], first[i + 1]):
            if head[a] > i:
                slot[a] = slot[reverse[a]] = count
                count += 1


@kernel
def read_dual(model: PottsModel, graph: Arcs, dual: np.ndarray) -> None:
    """Rescale the messages to [−1, 1], in the order and the direction of the graph's edges."""
    for e in range(len(dual)):
        a = graph.forward[e]
        row, half = model.slot[a], model.edge_cost[a] / 2 or 1.0
        sign = 1.0 if model.head[a] > model.head[graph.reverse[a]] else -1.0
        smallest = np.inf
        for k in range(dual.shape[1]):
            smallest = min(smallest, model.messages[row, k])
        for k in range(dual.shape[1]):
            dual[e, k] = sign * min((model.messages[row, k] - smallest) / half - 1, 1.0)
