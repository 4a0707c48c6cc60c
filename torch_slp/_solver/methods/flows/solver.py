"""The exact solution under "l1" on any graph, by maximum flows (Hochbaum 2001).

Suppose that a connected *part* of the graph has one value, its *level*. Each node then has an
excess a(t − level) to send. If a flow can settle them all, the part is a segment of the solution.
If not, the full edges cut the nodes above the level from those below. Those edges stay full for
good, so they are closed, and each piece goes on as a part of its own, from the flow so far.

Without hard targets the level is the one at which the excesses add up to 0. With several hard
values it lies between them, and they send or receive without limit. With one it is that value.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ...._graph.arcs import arcs, is_scattered, local_arcs, on_arcs
from ...._graph.connected import find
from ...._runtime.compile import inlined, int64, kernel
from ...._runtime.threads import each
from ..host.column import Column, Point
from .augmenting import PATIENCE, augment, share_ties
from .network import Network, network
from .preflow import push_relabel

_SMALL = 1024  # A part of up to this many nodes is finished in one iteration.
_NODES_PER_JOB = 4096
_FEW = 32  # Augmenting paths win where at most one node in this many has an excess.
_FINISHED, _OPEN, _ADRIFT = range(3)  # The last is a finished part with no target in it.


class _Parts(NamedTuple):
    """A part is a range of `order`, in which its nodes rise. It is known by where that begins."""

    order: np.ndarray
    end: np.ndarray
    state: np.ndarray
    effort: np.ndarray  # what augmenting paths have spent on it without finishing
    targets: np.ndarray  # these three by node
    curvature: np.ndarray
    level: np.ndarray
    closed: np.ndarray  # [2E]: the dual of a closed arc
    scratch: np.ndarray  # [2, N]


class FlowSolver:
    """An iteration splits each large part once."""

    def __init__(self, column: Column, dual: np.ndarray | None) -> None:
        self.column, edges = column, column.edges
        self.renumbering, self.arcs = None, edges.derived(arcs)
        # With few targets, the solve is over before renumbering has paid.
        if is_scattered(edges) and np.count_nonzero(column.curvature) * _FEW > edges.num_nodes:
            self.renumbering, self.arcs = edges.derived(local_arcs)
        self._begin(dual)

    def _begin(self, dual: np.ndarray | None) -> None:
        column, graph = self.column, self.arcs
        size, count = column.edges.num_nodes, len(graph.head)
        by_node = [column.targets, column.curvature, column.component]
        if self.renumbering is not None:
            by_node = [values[self.renumbering] for values in by_node]
        targets, curvature, component = by_node
        capacity, flow = np.empty(count), np.zeros(count)
        if len(column.weight) == 1:
            capacity[:] = column.weight
        else:
            on_arcs(graph, column.weight, 1.0, capacity)
        self.warm, self.finished = dual is not None, False
        if dual is not None:
            on_arcs(graph, column.weight * dual, -1.0, flow)
        self.net = network(graph, capacity, flow)

        end, state = np.empty(size, np.int32), np.zeros(size, np.int8)
        if len(column.low) == 1:
            order, bounds = np.arange(size, dtype=np.uint32), np.array([0, size])
        else:
            order = np.argsort(component, kind="stable").astype(np.uint32)
            bounds = np.r_[0, np.bincount(component).cumsum()]
        end[bounds[:-1]], state[bounds[:-1]] = bounds[1:], column.low < column.high
        rest = (np.zeros(count, np.int8), np.empty((2, size), np.uint32))
        self.parts = _Parts(
            order, end, state, np.zeros(size), targets, curvature, np.zeros(size), *rest
        )
        _start(self.net, self.parts, self.warm)

    @property
    def settled(self) -> bool:
        return not (self.parts.state == _OPEN).any()

    def run(self, limit: int, objective: float, bound: float) -> int:
        if self.settled and self.warm:
            self._begin(None)  # A warm flow on very heavy edges can drown the light ones' digits.
        for done in range(1, limit + 1):
            begins = np.flatnonzero(self.parts.state == _OPEN)
            ends = self.parts.end[begins]
            groups = np.diff((ends - begins).cumsum() // _NODES_PER_JOB, prepend=-1)
            jobs = itertools.pairwise([*np.flatnonzero(groups), len(begins)])
            ranges = sorted((begins[a:b] for a, b in jobs), key=self._negative_size)
            each(lambda job: _refine(self.net, self.parts, job), ranges)
            if self.settled:
                self.finished = not self.warm
                return done
        return limit

    def _negative_size(self, begins: np.ndarray) -> int:
        return begins[0] - self.parts.end[begins[0]]

    def point(self) -> Point:
        column, parts = self.column, self.parts
        adrift = np.flatnonzero(parts.state == _ADRIFT)
        if self.settled:
            adrift = adrift[np.argsort(parts.level[parts.order[adrift]], kind="stable")]
            _moor(self.net, parts, adrift)
        x, dual = np.empty(len(parts.level)), np.empty(column.edges.count)
        x[slice(None) if self.renumbering is None else self.renumbering] = parts.level
        np.copyto(x, column.targets, where=column.curvature == np.inf)
        _read_dual(self.net, self.arcs.forward, parts.closed, dual)
        return x, dual


@kernel
def _start(net: Network, parts: _Parts, warm: bool) -> None:
    """The excesses at level 0."""
    for i in range(len(net.excess)):
        if parts.curvature[i] < np.inf:
            net.excess[i] = parts.curvature[i] * parts.targets[i]
        if warm:
            passing = 0.0
            for a in range(net.first[i], net.first[i + 1]):
                net.excess[i] -= net.flow[a]
                passing += abs(net.flow[a])
            if abs(net.excess[i]) < 1e-15 * passing:
                net.excess[i] = 0


@kernel
def _refine(net: Network, parts: _Parts, begins: np.ndarray) -> None:
    for begin in begins:
        last = int64(parts.end[begin])
        small = last - begin <= _SMALL
        while begin < last:
            if parts.state[begin] != _OPEN:
                begin = int64(parts.end[begin])
            else:
                _step(net, parts, begin)
                if not small:
                    break


@inlined
def _step(net: Network, parts: _Parts, begin: int) -> None:
    """Work on the maximum flow in a part. If that ends, split the part or finish it."""
    end = int64(parts.end[begin])
    nodes = parts.order[begin:end]
    excess = net.excess
    curvature = parts.curvature
    mass, least, greatest = _set_level(net, parts, nodes)
    senders = receivers = 0
    for i in nodes:
        if curvature[i] < np.inf:
            senders += excess[i] > 0
            receivers += excess[i] < 0
    sign, plain = 1.0, mass == 0 and senders + receivers == 0
    if least == greatest:  # The hard targets first receive what is over, then send what is missing.
        sign = 1.0 if senders else -1.0
    if (senders * receivers == 0 and least > greatest) or (
        senders + receivers == 0 and least == greatest
    ):
        parts.state[begin] = _ADRIFT if mass == 0 and least > greatest else _FINISHED
        return
    for i in nodes if least <= greatest else nodes[:0]:
        if curvature[i] == np.inf:
            t = parts.targets[i]
            excess[i] = np.inf if t > parts.level[i] else -sign * np.inf
            plain &= t in (least, greatest)

    queue, other = parts.scratch[0][begin:end], parts.scratch[1][begin:end]
    if (senders + receivers) * _FEW > len(nodes) or parts.effort[begin] > PATIENCE * len(nodes):
        if not push_relabel(net, nodes, sign, queue, other):
            return
        plain = False  # What the hard targets sent in vain has yet to go back.
    else:
        work = augment(net, nodes, queue, other, PATIENCE * len(nodes))
        parts.effort[begin] += work
        if work:
            return
        share_ties(net, nodes, queue)

    if plain:  # Two hard values and nothing else: the cut settles every node.
        for i in nodes:
            parts.level[i] = greatest if net.side[i] > 0 else least
        parts.state[begin] = _FINISHED
        return
    above = below = False
    for i in nodes:
        above |= excess[i] > 0
        below |= excess[i] < 0
    if above and below:
        _split(net, parts, begin, end)
    elif least > greatest:
        parts.state[begin] = _FINISHED


@inlined
def _set_level(net: Network, parts: _Parts, nodes: np.ndarray) -> tuple[float, float, float]:
    """Returns the sum of the finite curvatures, and the least and the greatest hard target."""
    excess = net.excess
    curvature = parts.curvature
    old = parts.level[nodes[0]]
    mass = total = size = hard = hard_total = 0.0
    least, greatest = np.inf, -np.inf
    for i in nodes:
        if curvature[i] < np.inf:
            mass, total = mass + curvature[i], total + excess[i]
            size += curvature[i] * abs(parts.targets[i])
        else:
            least, greatest = min(least, parts.targets[i]), max(greatest, parts.targets[i])
            hard, hard_total = hard + 1, hard_total + parts.targets[i]
    if hard:
        level = hard_total / hard if least < hard_total / hard < greatest else least
        rise = level - old
    else:
        rise = total / mass if mass else 0.0
        # Pieces whose values differ by rounding alone are one segment.
        level = old + rise if abs(rise) * mass > 1e-15 * size else old
    for _ in range(2):  # The second round removes the rounding of the first.
        total = 0.0
        for i in nodes:
            parts.level[i] = level
            if curvature[i] < np.inf:
                excess[i] -= curvature[i] * rise
                total += excess[i]
        if hard or not mass:
            break
        rise = total / mass
    return mass, least, greatest


@inlined
def _split(net: Network, parts: _Parts, begin: int, end: int) -> None:
    """Close the edges of the cut, and make a part of each connected piece."""
    nodes = parts.order[begin:end]
    leader = net.parent
    place = net.distance
    for i in nodes:
        leader[i] = i
        place[i] = 0
        root = i
        for a in range(net.first[i], net.first[i + 1]):
            j = net.head[a]
            if j > i or net.capacity[a] == 0:
                continue
            if net.side[j] != net.side[i]:
                b = net.reverse[a]
                net.capacity[a] = net.capacity[b] = net.flow[a] = net.flow[b] = 0
                parts.closed[a], parts.closed[b] = net.side[i], net.side[j]
                continue
            j = find(leader, j)
            leader[max(j, root)] = root = min(j, root)
    for i in nodes:  # A leader precedes its followers, so its own is already final.
        leader[i] = leader[leader[i]]
        place[leader[i]] += 1
    free = begin
    for i in nodes:
        if leader[i] == i:
            parts.end[free] = free + place[i]
            parts.state[free] = _OPEN
            parts.effort[free] = 0
            place[i], free = free, free + place[i]
        parts.scratch[0, place[leader[i]]] = i
        place[leader[i]] += 1
    for k in range(begin, end):
        parts.order[k] = parts.scratch[0, k]


@kernel
def _moor(net: Network, parts: _Parts, begins: np.ndarray) -> None:
    """A part with no target costs the same anywhere between its neighbours, so it joins one."""
    for begin in begins:
        nodes, below = parts.order[begin : parts.end[begin]], -np.inf
        for i in nodes:
            for a in range(net.first[i], net.first[i + 1]):
                if parts.closed[a] > 0:
                    below = max(below, parts.level[net.head[a]])
        for i in nodes if below > -np.inf else nodes[:0]:
            parts.level[i] = below


@kernel
def _read_dual(net: Network, forward: np.ndarray, closed: np.ndarray, dual: np.ndarray) -> None:
    for e in range(len(dual)):
        a = forward[e]
        y = net.flow[a] / net.capacity[a] if net.capacity[a] > 0 else 1.0 * closed[a]
        dual[e] = min(max(y, -1.0), 1.0)
