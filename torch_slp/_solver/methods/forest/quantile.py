"""The absolute loss on chains, exactly, in time N log N at worst.

As in `chain.py`, the derivative of the least cost of the first k nodes is clipped by each edge.
Here it is a staircase, and a node adds one step at its target. The steps lie in an interval heap:
pairs of entries, of which the first ones form a min-heap and the second ones a max-heap.
"""

from typing import NamedTuple

import numpy as np

from ...._graph.rooted import is_forest, rooted
from ...._problem.answer import Start
from ...._problem.losses.absolute import Absolute
from ...._runtime.compile import at, clip, inlined, kernel
from ...._runtime.threads import each
from ...task import Task
from ..method import Method
from ..recertified import Recertified

_LEAST, _GREATEST = 0, 1


class QuantileChain(Recertified):
    PENALTIES = ("l1",)
    LOSSES = ("absolute",)
    interval = 1

    @classmethod
    def serves(cls, task: Task) -> bool:
        edges = task.scaled.edges
        direct = super().serves(task) and task.options.fused and task.options.tol > 0
        return direct and is_forest(edges) and edges.derived(rooted).children.max() <= 1

    @classmethod
    def begin(cls, task: Task, start: Start | None) -> Method:
        """A direct solution gains nothing from a start."""
        task.require_room(48.0 * task.scaled.targets.size)
        return cls(task)

    def advance(self, count: int) -> None:
        problem, forest = self.task.problem, self.scaled.edges.derived(rooted)
        assert isinstance(problem.loss, Absolute)
        given, tilt = problem.graph.host_weight(), problem.loss.tilt
        weight = (problem.lam or 1.0) * (np.ones(1) if given is None else given.astype(float))
        above = np.zeros(len(forest.parent) + 1)  # 0 above a root parts the chains.
        above[:-1][forest.lower] = weight
        targets = forest.by_place(np.ascontiguousarray(problem.targets.T, float))
        node_weight = forest.by_place(problem.weight_by_node)
        x, flow = np.empty(targets.shape), np.empty((len(targets), len(above)))

        def solve(c: int) -> None:
            chain = _Chain(targets[c], node_weight, above[1:], tilt)
            _find_values(chain, x[c], flow[c, 1:], _Steps(*np.empty((2, len(above)))))
            _find_flows(chain, x[c], flow[c, 1:], np.empty(len(above)))

        each(solve, range(len(targets)))
        x, dual = forest.by_number(x, flow)
        ranges = self.scaled.ranges
        if ranges.stranded.any():
            x = np.where(
                self.scaled.by_node(ranges.stranded).T, (ranges.total / ranges.observed)[:, None], x
            )
        self.iterations, self.live = 1, np.zeros_like(self.live)
        self.certify(x.T, np.clip(dual / weight, -1, 1).T)


class _Chain(NamedTuple):
    targets: np.ndarray
    node_weight: np.ndarray
    weight: np.ndarray  # of the edge after each node, times `lam`; 0 at the end of a chain
    tilt: float


class _Steps(NamedTuple):
    places: np.ndarray
    heights: np.ndarray


@inlined
def _swap(steps: _Steps, a: int, b: int) -> None:
    steps.places[a], steps.places[b] = steps.places[b], steps.places[a]
    steps.heights[a], steps.heights[b] = steps.heights[b], steps.heights[a]


@inlined
def _insert(steps: _Steps, count: int, place: float, height: float) -> None:
    places, k = steps.places, count
    places[k], steps.heights[k] = place, height
    if k & 1 and place < places[k - 1]:
        _swap(steps, k, k - 1)
        k -= 1
    while k > 1:
        parent = ((k >> 1) - 1) & ~1
        if place >= places[parent]:
            parent += 1
            if place <= places[parent]:
                return
        _swap(steps, k, parent)
        k = parent


@inlined
def _remove(steps: _Steps, count: int, end: int) -> None:
    """Take out the step at one `end`, which leaves `count`."""
    places, sign = steps.places, 1.0 - 2 * end
    k = min(end, count)
    _swap(steps, k, count)
    while True:
        if k ^ 1 < count and sign * places[k] > sign * places[k ^ 1] and k & 1 == end:
            _swap(steps, k, k ^ 1)
        pair = 2 * (k & ~1) + 2
        if pair >= count:
            return
        child, other = min(pair + end, count - 1), min(pair + 2 + end, count - 1)
        if pair + 2 < count and sign * places[other] < sign * places[child]:
            child = other
        if sign * places[k] <= sign * places[child]:
            return
        _swap(steps, k, child)
        k = child


@inlined
def _clip_end(steps: _Steps, count: int, end: int, excess: float) -> tuple[int, float]:
    """Take `excess` off the heights at one end. Returns the steps left, and the place reached."""
    place = np.inf if end == _GREATEST else -np.inf
    while excess > 0 and count:
        top = min(end, count - 1)
        place, taken = steps.places[top], min(steps.heights[top], excess)
        steps.heights[top] -= taken
        excess -= taken
        if steps.heights[top] == 0:
            count -= 1
            _remove(steps, count, end)
    return count, place


@kernel
def _find_values(chain: _Chain, x: np.ndarray, high: np.ndarray, steps: _Steps) -> None:
    """Each node follows the next within a range, which `x` and `high` hold on the way."""
    count = 0
    fall = rise = 0.0  # The derivative runs from −fall to rise.
    for k in range(len(x)):
        t, w = chain.targets[k], chain.weight[k]
        c = at(chain.node_weight, k)
        if t == t and c == np.inf:
            _insert(steps, 0, t, 2 * w)
            x[k] = high[k] = t
            count, fall = 1, w
            rise = w
        else:
            if t == t:
                _insert(steps, count, t, 2 * c)
                count += 1
                fall, rise = fall + c * (1 + chain.tilt), rise + c * (1 - chain.tilt)
            count, x[k] = _clip_end(steps, count, _LEAST, fall - w)
            count, top = _clip_end(steps, count, _GREATEST, rise - w)
            high[k] = x[k] if w == 0 else max(top, x[k])
            fall, rise = min(fall, w), min(rise, w)
        count = count if w else 0
    value = 0.0
    for k in range(len(x) - 1, -1, -1):
        value = x[k] = clip(value, x[k], high[k])


@inlined
def _slopes(chain: _Chain, x: np.ndarray, k: int) -> tuple[float, float]:
    """The least and the greatest slope of node k's cost at its value."""
    t, c = chain.targets[k], at(chain.node_weight, k)
    if t != t:
        return 0.0, 0.0
    below, above = -c * (1 + chain.tilt), c * (1 - chain.tilt)
    return above if x[k] > t else below, below if x[k] < t else above


@kernel
def _find_flows(chain: _Chain, x: np.ndarray, flow: np.ndarray, most: np.ndarray) -> None:
    """Forward, the range of flows that can leave each node. Backward, one out of each range."""
    low = high = 0.0
    for k in range(len(x)):
        w, (gentle, steep) = chain.weight[k], _slopes(chain, x, k)
        low, high = clip(low - steep, -w, w), clip(high - gentle, -w, w)
        if w and x[k] != x[k + 1]:
            low = high = w if x[k] > x[k + 1] else -w
        flow[k], most[k] = low, high
    for k in range(len(x) - 1, 0, -1):
        gentle, steep = _slopes(chain, x, k)
        flow[k - 1] = clip(clip(0.0, flow[k] + gentle, flow[k] + steep), flow[k - 1], most[k - 1])
