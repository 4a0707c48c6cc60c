"""A maximum flow by pushing and relabelling (Goldberg and Tarjan 1988).

Excesses merge on their way, so this suits problems in which most nodes send or receive.
"""

import numpy as np

from ...._runtime.compile import inlined, int64, uint64
from .network import WORK_PER_CALL, Network

_FAR = 2**31 - 1


@inlined
def push_relabel(
    net: Network, nodes: np.ndarray, sign: float, queue: np.ndarray, reached: np.ndarray
) -> bool:
    """Move excesses of the given sign until none can reach an opposite one; False if unfinished.

    `queue` and `reached` are scratch as long as `nodes`.
    """
    work = 0
    while work < WORK_PER_CALL:
        count, waiting = _measure(net, nodes, sign, reached), 0
        for k in range(count - 1, -1, -1):  # The furthest go first, and sweep the others along.
            queue[waiting] = reached[k]
            waiting += sign * net.excess[reached[k]] > 0
        if not waiting:
            for i in nodes:
                net.side[i] = sign if net.distance[i] == _FAR else -sign
            return True
        work += 4 * len(nodes) + 2 * _discharge(net, sign, queue, waiting)
    return False


@inlined
def _measure(net: Network, nodes: np.ndarray, sign: float, reached: np.ndarray) -> int:
    """Find each node's distance to a receiver, and list the nodes that have one."""
    first = net.first
    head = net.head
    distance = net.distance
    done = count = 0
    for i in nodes:
        receives = sign * net.excess[i] < 0
        distance[i], reached[count] = 0 if receives else _FAR, i
        count += receives
    while done < count < len(nodes):
        i = reached[uint64(done)]
        done, further = done + 1, distance[i] + 1
        for a in range(first[i], first[i + 1]):
            j = head[a]
            if (distance[j] == _FAR) & (net.capacity[a] + sign * net.flow[a] > 0):
                distance[j], reached[uint64(count)] = further, j
                count += 1
    return count


@inlined
def _discharge(net: Network, sign: float, queue: np.ndarray, waiting: int) -> int:
    """Push downhill, until the distances are due to be measured again. Returns the arcs seen."""
    first = net.first
    head = net.head
    capacity = net.capacity
    flow = net.flow
    excess = net.excess
    distance, size = net.distance, len(queue)
    front = 0
    back = waiting % size
    visits = 0
    work = 0
    while waiting and visits < size + 64 and work < WORK_PER_CALL + 16 * size:
        i = queue[uint64(front)]
        front, waiting = front + 1 if front + 1 < size else 0, waiting - 1
        left, own = sign * excess[i], int64(distance[i])
        while left > 0 and own < _FAR:
            nearest, visits = _FAR, visits + 1
            work += int64(first[i + 1]) - int64(first[i])
            for a in range(first[i], first[i + 1]):
                room, j = capacity[a] - sign * flow[a], head[a]
                if room <= 0:
                    continue
                if distance[j] >= own:
                    nearest = min(nearest, distance[j])
                    continue
                sent, had = min(left, room), sign * excess[j]
                flow[a] = flow[a] + sign * sent if sent < room else sign * capacity[a]
                flow[net.reverse[a]], excess[j] = -flow[a], sign * (had + sent)
                left -= sent
                if had <= 0 < had + sent:
                    queue[uint64(back)] = j
                    back, waiting = back + 1 if back + 1 < size else 0, waiting + 1
                if left == 0:
                    break
            if left > 0:
                own = nearest + 1 if nearest < size else _FAR
        excess[i], distance[i] = sign * left, own
    return work
