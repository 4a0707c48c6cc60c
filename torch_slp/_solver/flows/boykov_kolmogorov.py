"""The Boykov-Kolmogorov maximum-flow algorithm (2004), which suits networks with few terminals.

One search tree grows from the sources and one from the sinks, and the flow is augmented where they
touch. A node whose arc to its parent becomes saturated is an orphan, and is adopted by another
parent or becomes free.
"""

import numpy as np

from ..._runtime.compile import inlined, uint32, uint64
from .residual_network import WORK_PER_CALL, ResidualNetwork

_ORPHAN, _ROOT = 2**32 - 2, 2**32 - 1  # These are special values of `parent_arc`.


@inlined
def plant_trees(net: ResidualNetwork, nodes: np.ndarray) -> None:
    """Make each source and each sink the root of a tree."""
    for i in nodes:
        net.stamp[i], net.parent_arc[i] = 0, _ROOT
        net.queued[i] = False
        net.side[i] = 1 if net.excess[i] > 0 else -1 if net.excess[i] < 0 else 0


@inlined
def boykov_kolmogorov(
    net: ResidualNetwork, active: np.ndarray, queue: np.ndarray, orphans: np.ndarray, limit: int
) -> int:
    """Find a maximum flow and return 0, or stop once the work exceeds `limit` and return the work.

    The trees grow on from the `active` nodes. `queue` and `orphans` are scratch arrays with an
    entry for each node. Afterwards `side` is 0 on the nodes that could lie on either side of a
    minimum cut.
    """
    first = net.first
    head = net.head
    side = net.side
    front = queue_size = work = timestamp = 0
    for i in active:
        net.queued[i], queue[uint64(queue_size)] = side[i] != 0, i
        queue_size += side[i] != 0
    while queue_size:
        i = queue[uint64(front)]
        front, queue_size = front + 1 if front + 1 < len(queue) else 0, queue_size - 1
        net.queued[i] = False
        own = side[i]
        a = first[i]
        while own and a < first[i + 1]:
            j = head[a]
            if (side[j] != own) & (net.capacity[a] > own * net.flow[a]):
                if side[j]:
                    count, steps = _augment(net, i, a, orphans)
                    timestamp += 1
                    queue_size, seen = _adopt_orphans(
                        net, orphans, count, timestamp, queue, front, queue_size
                    )
                    work += 4 * steps + seen
                    if work > min(limit, WORK_PER_CALL + 16 * len(queue)):
                        return work
                    own = side[i]
                    continue
                side[j] = own
                net.parent[j] = i
                net.parent_arc[j] = net.reverse[a]
                queue_size = _enqueue(net, queue, front, queue_size, j)
            a = uint32(a + 1)
    return 0


@inlined
def _enqueue(
    net: ResidualNetwork, queue: np.ndarray, front: int, queue_size: int, node: int
) -> int:
    if net.queued[node]:
        return queue_size
    back = front + queue_size
    queue[uint64(back if back < len(queue) else back - len(queue))] = node
    net.queued[node] = True
    return queue_size + 1


@inlined
def _augment(net: ResidualNetwork, i: int, bridge: int, orphans: np.ndarray) -> tuple[int, int]:
    """Augment along the path through `bridge`.

    Return the number of orphans and the path's length.
    """
    capacity = net.capacity
    flow = net.flow
    parent_arc = net.parent_arc
    own = 1.0 * net.side[i]
    amount = residual = capacity[bridge] - own * flow[bridge]
    halves = ((i, own), (net.head[bridge], -own))
    count = 0
    steps = 0
    for node, sign in halves:
        while parent_arc[node] != _ROOT:
            a = parent_arc[node]
            node = net.parent[node]
            steps = steps + 1
            amount = min(amount, capacity[a] + sign * flow[a])
        amount = min(amount, sign * net.excess[node])
    flow[bridge] = flow[bridge] + own * amount if amount < residual else own * capacity[bridge]
    flow[net.reverse[bridge]] = -flow[bridge]
    for node, sign in halves:
        while parent_arc[node] != _ROOT:
            a = parent_arc[node]
            after = flow[a] - sign * amount
            if amount >= capacity[a] + sign * flow[a] or capacity[a] + sign * after <= 0:
                after = -sign * capacity[a]
                parent_arc[node] = _ORPHAN
                orphans[count] = node
                count += 1
            flow[a] = after
            flow[net.reverse[a]] = -after
            node = net.parent[node]
        net.excess[node] -= sign * amount
        if net.excess[node] == 0:
            parent_arc[node], orphans[count] = _ORPHAN, node
            count += 1
    for k in range(count // 2):  # Orphans nearer to a root go first, as the others depend on them.
        orphans[k], orphans[count - 1 - k] = orphans[count - 1 - k], orphans[k]
    return count, steps


@inlined
def _adopt_orphans(
    net: ResidualNetwork,
    orphans: np.ndarray,
    count: int,
    timestamp: int,
    queue: np.ndarray,
    front: int,
    queue_size: int,
) -> tuple[int, int]:
    """Find each orphan a new parent, or make it free. Return the queue's size and the work done."""
    first = net.first
    head = net.head
    side = net.side
    parent = net.parent
    parent_arc = net.parent_arc
    turn = work = 0
    while count:
        i = orphans[uint64(turn)]
        turn, count = turn + 1 if turn + 1 < len(orphans) else 0, count - 1
        own = side[i]
        best = first[i]
        nearest = len(orphans)
        for a in range(first[i], first[i + 1]):
            work += 4
            if side[head[a]] == own and net.capacity[a] + own * net.flow[a] > 0:
                depth = _distance_to_root(net, head[a], timestamp)
                if 0 <= depth < nearest:
                    best, nearest = uint32(a), depth
        if nearest < len(orphans):
            parent[i], parent_arc[i] = head[best], best
            net.stamp[i], net.distance[i] = timestamp, nearest + 1
            continue
        side[i] = 0
        for a in range(first[i], first[i + 1]):
            j = head[a]
            if side[j] != own or net.capacity[a] == 0:
                continue
            if net.capacity[a] + own * net.flow[a] > 0:
                queue_size = _enqueue(net, queue, front, queue_size, j)
            if parent_arc[j] < _ORPHAN and parent[j] == i:
                back = turn + count
                orphans[uint64(back if back < len(orphans) else back - len(orphans))] = j
                parent_arc[j], count = _ORPHAN, count + 1
    return queue_size, work


@inlined
def _distance_to_root(net: ResidualNetwork, node: int, timestamp: int) -> int:
    """Return the distance to the root, or −1 if the path has an orphan.

    Timestamps cache the results.
    """
    stamp = net.stamp
    distance = net.distance
    top = node
    depth = 0
    while stamp[top] != timestamp and net.parent_arc[top] < _ORPHAN:
        top, depth = net.parent[top], depth + 1
    if stamp[top] != timestamp:
        if net.parent_arc[top] == _ORPHAN:
            return -1
        stamp[top], distance[top] = timestamp, 0
    left = depth = depth + distance[top]
    while node != top:
        stamp[node] = timestamp
        distance[node] = left
        node = net.parent[node]
        left = left - 1
    return depth


@inlined
def break_ties(net: ResidualNetwork, nodes: np.ndarray, queue: np.ndarray) -> None:
    """Assign each free node to the nearer side, as far as the cut remains a minimum cut."""
    first = net.first
    head = net.head
    side = net.side
    nearest_side = net.distance
    done = count = 0
    for i in nodes:
        if side[i] == 0:
            nearest_side[i] = 0
            for a in range(first[i], first[i + 1]):
                if net.capacity[a] > 0 and side[head[a]] and nearest_side[i] <= 0:
                    nearest_side[i] = side[head[a]]
            queue[count] = i
            count += nearest_side[i] != 0
    while done < count:
        i, done = queue[done], done + 1
        for a in range(first[i], first[i + 1]):
            j = head[a]
            if net.capacity[a] > 0 and side[j] == 0 and nearest_side[j] == 0:
                nearest_side[j] = nearest_side[i]
                queue[count] = j
                count = count + 1
    stack_size = 0
    for k in range(count):
        i = queue[k]
        if nearest_side[i] > 0:
            side[i] = 1
            queue[stack_size] = i
            stack_size = stack_size + 1
    while stack_size:  # No residual arc may leave the source side.
        stack_size -= 1
        i = queue[stack_size]
        for a in range(first[i], first[i + 1]):
            if net.capacity[a] > net.flow[a] and side[head[a]] == 0:
                side[head[a]] = 1
                queue[stack_size] = head[a]
                stack_size = stack_size + 1
    for i in nodes:
        side[i] = side[i] if side[i] else -1
