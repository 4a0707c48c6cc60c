"""Raising the bound by passing messages along the edges (Kolmogorov 2006).

An edge holds one message: what each class would cost beyond it, between 0 and the edge's price.
Added at one end and subtracted at the other, the messages leave a labelling's energy no greater.
So the sum of each node's least cost is then a lower bound.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime.compile import kernel


class Field(NamedTuple):
    """The problem, with the nodes in the order of the sweeps."""

    first: np.ndarray  # these two as in `Arcs`
    head: np.ndarray
    price: np.ndarray  # [2E]: of different labels at an arc's ends
    cost: np.ndarray  # [N, K]: infinite where a class is forbidden
    slot: np.ndarray  # [2E]: the row of each arc's message
    messages: np.ndarray  # [E, K]: between sweeps, towards the lesser end


@kernel
def sweep(field: Field, rising: bool, belief: np.ndarray) -> None:
    """Each node in turn shares what it has heard among the edges ahead of it."""
    first, head = field.first, field.head
    size = len(field.cost)
    for step in range(size):
        i = step if rising else size - 1 - step
        ahead = behind = 0
        for k in range(len(belief)):
            belief[k] = field.cost[i, k]
        for a in range(first[i], first[i + 1]):
            message = field.messages[field.slot[a]]
            for k in range(len(belief)):
                belief[k] += message[k]
            ahead += (head[a] > i) == rising
            behind += (head[a] > i) != rising
        share = 1 / max(ahead, behind, 1)
        for a in range(first[i], first[i + 1]):
            if (head[a] > i) == rising:
                message, price = field.messages[field.slot[a]], field.price[a]
                least = np.inf
                for k in range(len(belief)):
                    message[k] = share * belief[k] - message[k]
                    least = min(least, message[k])
                for k in range(len(belief)):
                    message[k] = min(message[k] - least, price)


@kernel
def decide(field: Field, labels: np.ndarray, own: np.ndarray, shifted: np.ndarray) -> float:
    """Label each node given those before it and the messages of the rest. Returns the bound."""
    bound = 0.0
    for i in range(len(labels)):
        for k in range(len(own)):
            own[k] = shifted[k] = field.cost[i, k]
        for a in range(field.first[i], field.first[i + 1]):
            message, j = field.messages[field.slot[a]], field.head[a]
            if j > i:
                for k in range(len(own)):
                    own[k] += message[k]
                    shifted[k] += message[k]
            else:
                own[labels[j]] -= field.price[a]
                for k in range(len(own)):
                    shifted[k] -= message[k]
        best, least = 0, np.inf
        for k in range(len(own)):
            best = k if own[k] < own[best] else best
            least = min(least, shifted[k])
        labels[i] = best
        bound += least
    return bound


@kernel
def energy(field: Field, labels: np.ndarray) -> float:
    total = 0.0
    for i in range(len(labels)):
        total += field.cost[i, labels[i]]
        for a in range(field.first[i], field.first[i + 1]):
            if (field.head[a] > i) & (labels[field.head[a]] != labels[i]):
                total += field.price[a]
    return total


@kernel
def read_dual(field: Field, edge: np.ndarray, sign: np.ndarray, dual: np.ndarray) -> None:
    """The messages, moved into [−1, 1]. `edge` and `sign` are those of each arc."""
    for i in range(len(field.cost)):
        for a in range(field.first[i], field.first[i + 1]):
            if field.head[a] > i:
                message, row = field.messages[field.slot[a]], dual[edge[a]]
                half = field.price[a] / 2 or 1.0
                for k in range(len(row)):
                    row[k] = sign[a] * min(max(message[k] / half - 1, -1.0), 1.0)
