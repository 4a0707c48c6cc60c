"""The exact solution on a forest, in time N log N (Kolmogorov, Pock and Rolínek 2016).

It passes the derivative of `chain.py` from the leaves to the root. A node adds up those of its
children, so the knots lie in two heaps that can be merged, one for each end. A knot has a jump
besides its change of slope, which is how a hard target enters.

Nodes come in the order of `_graph/rooted.py`, and `weight[k]` is that of the edge above node k.
"""

from typing import NamedTuple

import numpy as np

from ...._runtime.compile import clip, inlined, int64, kernel
from ...._runtime.threads import stop_if_cancelled

_NODES_PER_CALL = 2**20
_LEAST, _GREATEST = 0, 1
_PLACE, _SLOPE, _JUMP = range(3)


class Trees(NamedTuple):
    parent: np.ndarray
    weight: np.ndarray  # 0 at a root
    targets: np.ndarray
    curvature: np.ndarray


class _Knots(NamedTuple):
    """Node k makes knots 2k + 1 and 2k + 2. The number 0 stands for an empty heap."""

    values: np.ndarray  # [2N + 1, 3]
    links: np.ndarray  # [2N + 1, 2, 2]: in each heap, the two children
    gone: np.ndarray  # [2N + 1]: removed from one heap, and to be skipped in the other
    tops: np.ndarray  # [N, 2]: the heaps of each node


def solve_trees(trees: Trees, span: float, x: np.ndarray, flow: np.ndarray) -> None:
    """Fill `x`, and `flow[k]` to node k from its parent."""
    size, span = len(x), span or 1.0
    knots = _Knots(
        np.empty((2 * size + 1, 3)),
        np.empty((2 * size + 1, 2, 2), np.uint32),
        np.zeros(2 * size + 1, bool),
        np.zeros((size, 2), np.uint32),
    )
    sums = np.zeros((3, size))
    for end in range(size, 0, -_NODES_PER_CALL):
        stop_if_cancelled()
        _ascend(trees, knots, span, max(end - _NODES_PER_CALL, 0), end, sums[0], x, flow)
    sums[0] = 0
    _descend(trees, span, x, flow, *sums)
    np.negative(flow, out=flow)


@inlined
def _merge(knots: _Knots, end: int, a: int, b: int) -> int:
    """The union of two skew heaps."""
    values = knots.values
    links = knots.links
    sign = 1.0 - 2 * end
    top = above = 0
    while a and b:
        if sign * values[b, _PLACE] < sign * values[a, _PLACE]:
            a, b = b, a
        if above:
            links[above, end, 0] = a
        else:
            top = a
        above, a = a, int64(links[a, end, 1])
        links[above, end, 1] = links[above, end, 0]
    if not above:
        return a + b
    links[above, end, 0] = a + b
    return top


@inlined
def _add(knots: _Knots, k: int, knot: int, place: float, slope: float, jump: float) -> None:
    knots.values[knot, _PLACE], knots.values[knot, _SLOPE] = place, slope
    knots.values[knot, _JUMP] = jump
    for end in range(2):
        knots.links[knot, end, 0] = knots.links[knot, end, 1] = 0
        knots.tops[k, end] = _merge(knots, end, knot, int64(knots.tops[k, end]))


@inlined
def _cut(
    knots: _Knots, k: int, end: int, t: float, a: float, short: float, barrier: int
) -> tuple[float, int]:
    """Clip one end of node k's derivative. Returns the place and the knot there.

    Left to itself, the outermost piece would be `short` of the clip at t. The knot is 0 if the
    walk would pass `barrier`, the other end's clip.
    """
    values = knots.values
    links = knots.links
    sign = 1.0 - 2 * end
    place = sign * t
    slope = a
    earliest = -np.inf
    latest = np.inf
    while knots.tops[k, end]:
        knot = int64(knots.tops[k, end])
        if not knots.gone[knot]:
            ahead = sign * values[knot, _PLACE]
            rest = short - max(slope, a) * (ahead - place)
            if rest < 0:
                latest = ahead
                break
            if knot == barrier:
                return sign * ahead, 0
            place = ahead
            earliest = ahead
            short = rest - values[knot, _JUMP]
            slope += sign * values[knot, _SLOPE]
            if short <= 0:  # Other knots may share this place, so the slope can be any here.
                values[knot, _SLOPE], values[knot, _JUMP] = sign * slope, -short
                return sign * place, knot
            knots.gone[knot] = True
        below = int64(links[knot, end, 0]), int64(links[knot, end, 1])
        knots.tops[k, end] = _merge(knots, end, below[0], below[1])
    slope = max(slope, a) if latest < np.inf else a
    if slope > 0:
        place = clip(place + short / slope, earliest, latest)
    _add(knots, k, 2 * k + 1 + end, sign * place, sign * slope, 0.0)
    return sign * place, 2 * k + 1 + end


@kernel
def _ascend(
    trees: Trees,
    knots: _Knots,
    span: float,
    first: int,
    end: int,
    height: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> None:
    """Find the range in which each node follows its parent.

    The derivatives of a node's children add up to a function that runs from −height to height.
    """
    for k in range(end - 1, first - 1, -1):
        t = trees.targets[k]
        a = trees.curvature[k]
        w = trees.weight[k]
        if a == 0 and height[k] <= w:
            low[k] = -np.inf
            high[k] = np.inf
            w = height[k]
        else:
            low[k] = t
            high[k] = t
            knot = int64(0)
            if a < np.inf:
                w = min(w, height[k] + 2 * a * span)
                for side in range(2 if w else 1):
                    place, knot = _cut(knots, k, side, t, a, height[k] - w, knot)
                    if side == _LEAST:
                        low[k] = place
                    high[k] = max(place, low[k]) if knot and w else low[k]
            if not knot:  # One jump takes the derivative from one clip to the other.
                knots.tops[k, _LEAST] = knots.tops[k, _GREATEST] = 0
                _add(knots, k, 2 * k + 2, low[k], 0.0, 2 * w)
        parent = trees.parent[k]
        if parent != k and w > 0:
            height[parent] += w
            for side in range(2):
                heaps = int64(knots.tops[parent, side]), int64(knots.tops[k, side])
                knots.tops[parent, side] = _merge(knots, side, heaps[0], heaps[1])


@kernel
def _descend(
    trees: Trees,
    span: float,
    x: np.ndarray,
    flow: np.ndarray,
    total: np.ndarray,
    less: np.ndarray,
    more: np.ndarray,
) -> None:
    """Turn the ranges in `x` and `flow` into the solution, and the flows towards the root.

    Those are sums over subtrees. But a hard target supplies any amount, and a soft one absorbs the
    rounding in x. So the way up also notes how much less or more each subtree could send, and the
    way down shares out what is needed.
    """
    for k in range(len(x)):
        x[k] = clip(0.0 if trees.parent[k] == k else x[trees.parent[k]], x[k], flow[k])
    for k in range(len(x) - 1, -1, -1):
        a = trees.curvature[k]
        w = trees.weight[k]
        parent = trees.parent[k]
        if a < np.inf:
            total[k] += a * (trees.targets[k] - x[k])
        if x[k] != x[parent]:
            flow[k] = w if x[k] > x[parent] else -w
            less[k] = 0.0
            more[k] = 0.0
        else:
            play, flow[k] = _play(a, span), clip(total[k], -w, w)
            less[k] = flow[k] - clip(total[k] - less[k] - play, -w, w)
            more[k] = clip(total[k] + more[k] + play, -w, w) - flow[k]
        if parent != k:
            total[parent] += flow[k]
            less[parent] += less[k]
            more[parent] += more[k]
    for k in range(len(x)):  # From here on, `total` is what a node still needs from its children.
        parent, play = trees.parent[k], _play(trees.curvature[k], span)
        if parent != k:
            extra = clip(total[parent], -less[k], more[k])
            total[parent] -= extra
            flow[k] += extra
        needed = flow[k] - total[k]
        total[k] = needed - clip(needed, -play, play)


@inlined
def _play(curvature: float, span: float) -> float:
    return curvature * 1e-12 * span if curvature < np.inf else np.inf
