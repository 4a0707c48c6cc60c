"""A maximum flow along the paths of two search trees (Boykov and Kolmogorov 2004).

One tree grows from the senders and one from the receivers, and flow passes where they touch. A
node whose arc to its parent fills is an *orphan*, and looks for another. This suits few terminals.
"""

import numpy as np

from ...._runtime.compile import inlined, int64, uint32, uint64
from .network import WORK_PER_CALL, Network

PATIENCE = 300  # the work for each node after which augmenting paths are too long or too many
_ORPHAN, _ROOT = 2**32 - 2, 2**32 - 1  # in the place of an arc


@inlined
def augment(
    net: Network, nodes: np.ndarray, queue: np.ndarray, orphans: np.ndarray, limit: int
) -> int:
    """Send all that can be sent and return 0, or stop beyond `limit` and return the work done.

    `queue` and `orphans` are scratch as long as `nodes`. Afterwards `side` is 0 on the nodes that
    could lie on either side of the cut.
    """
    first = net.first
    head = net.head
    side = net.side
    front = waiting = work = now = 0
    for i in nodes:
        net.stamp[i], net.parent_arc[i] = 0, _ROOT
        net.queued[i], side[i] = net.excess[i] != 0, int64(net.excess[i] > 0) - (net.excess[i] < 0)
        queue[uint64(waiting)] = i
        waiting += net.excess[i] != 0
    while waiting:
        i = queue[uint64(front)]
        front, waiting = front + 1 if front + 1 < len(queue) else 0, waiting - 1
        net.queued[i] = False
        own = side[i]
        a = first[i]
        while own and a < first[i + 1]:
            j = head[a]
            if (side[j] != own) & (net.capacity[a] > own * net.flow[a]):
                if side[j]:
                    count, steps = _send(net, i, a, orphans)
                    now += 1
                    waiting, seen = _adopt(net, orphans, count, now, queue, front, waiting)
                    work += 4 * steps + seen
                    if work > min(limit, WORK_PER_CALL + 16 * len(nodes)):
                        return work
                    own = side[i]
                    continue
                side[j] = own
                net.parent[j] = i
                net.parent_arc[j] = net.reverse[a]
                waiting = _enqueue(net, queue, front, waiting, j)
            a = uint32(a + 1)
    return 0


@inlined
def _enqueue(net: Network, queue: np.ndarray, front: int, waiting: int, node: int) -> int:
    if net.queued[node]:
        return waiting
    back = front + waiting
    queue[uint64(back if back < len(queue) else back - len(queue))] = node
    net.queued[node] = True
    return waiting + 1


@inlined
def _send(net: Network, i: int, bridge: int, orphans: np.ndarray) -> tuple[int, int]:
    """Fill the path through `bridge`. Returns the number of orphans and the path's length."""
    capacity = net.capacity
    flow = net.flow
    parent_arc = net.parent_arc
    own = 1.0 * net.side[i]
    amount = room = capacity[bridge] - own * flow[bridge]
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
    flow[bridge] = flow[bridge] + own * amount if amount < room else own * capacity[bridge]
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
    for k in range(count // 2):  # Those nearest to a root go first, as the others depend on them.
        orphans[k], orphans[count - 1 - k] = orphans[count - 1 - k], orphans[k]
    return count, steps


@inlined
def _adopt(
    net: Network,
    orphans: np.ndarray,
    count: int,
    now: int,
    queue: np.ndarray,
    front: int,
    waiting: int,
) -> tuple[int, int]:
    """Give each orphan a parent or set it free. Returns the queue's length and the work done."""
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
                depth = _depth(net, head[a], now)
                if 0 <= depth < nearest:
                    best, nearest = uint32(a), depth
        if nearest < len(orphans):
            parent[i], parent_arc[i] = head[best], best
            net.stamp[i], net.distance[i] = now, nearest + 1
            continue
        side[i] = 0
        for a in range(first[i], first[i + 1]):
            j = head[a]
            if side[j] != own or net.capacity[a] == 0:
                continue
            if net.capacity[a] + own * net.flow[a] > 0:
                waiting = _enqueue(net, queue, front, waiting, j)
            if parent_arc[j] < _ORPHAN and parent[j] == i:
                back = turn + count
                orphans[uint64(back if back < len(orphans) else back - len(orphans))] = j
                parent_arc[j], count = _ORPHAN, count + 1
    return waiting, work


@inlined
def _depth(net: Network, node: int, now: int) -> int:
    """The distance to the root, or −1 if an orphan is in the way. Stamps mark the known ones."""
    stamp = net.stamp
    distance = net.distance
    top = node
    depth = 0
    while stamp[top] != now and net.parent_arc[top] < _ORPHAN:
        top, depth = net.parent[top], depth + 1
    if stamp[top] != now:
        if net.parent_arc[top] == _ORPHAN:
            return -1
        stamp[top], distance[top] = now, 0
    left = depth = depth + distance[top]
    while node != top:
        stamp[node] = now
        distance[node] = left
        node = net.parent[node]
        left = left - 1
    return depth


@inlined
def share_ties(net: Network, nodes: np.ndarray, queue: np.ndarray) -> None:
    """Put each undecided node on the nearer side, as far as the cut stays a least one."""
    first = net.first
    head = net.head
    side = net.side
    nearer = net.distance
    done = count = 0
    for i in nodes:
        if side[i] == 0:
            nearer[i] = 0
            for a in range(first[i], first[i + 1]):
                if net.capacity[a] > 0 and side[head[a]] and nearer[i] <= 0:
                    nearer[i] = side[head[a]]
            queue[count] = i
            count += nearer[i] != 0
    while done < count:
        i, done = queue[done], done + 1
        for a in range(first[i], first[i + 1]):
            j = head[a]
            if net.capacity[a] > 0 and side[j] == 0 and nearer[j] == 0:
                nearer[j] = nearer[i]
                queue[count] = j
                count = count + 1
    rising = 0
    for k in range(count):
        i = queue[k]
        if nearer[i] > 0:
            side[i] = 1
            queue[rising] = i
            rising = rising + 1
    while rising:  # No arc with room may leave the senders' side.
        rising -= 1
        i = queue[rising]
        for a in range(first[i], first[i + 1]):
            if net.capacity[a] > net.flow[a] and side[head[a]] == 0:
                side[head[a]] = 1
                queue[rising] = head[a]
                rising = rising + 1
    for i in nodes:
        side[i] = side[i] if side[i] else -1
