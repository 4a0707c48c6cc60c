"""From a nearly optimal dual under "l1" to a point that is exactly constant on its segments.

The optimum can jump only across full edges, so the ends of all others are joined. The flows into
and out of a segment then fix its value: Σ (at − g) / Σ a, with g = Dᵀy. Neighbouring segments
whose values contradict the flow between them are merged, until none do, and a segment
without targets joins a neighbour.
"""

import numpy as np

from ...._graph.connected import find, number_sets
from ...._runtime.compile import at, inlined, kernel, uint32
from .column import Column

_MASS, _MOMENT, _COUNT, _TOTAL, _PINNED, _VALUE, _NEAREST, _DISTANCE = range(8)


def sharpen(column: Column, x: np.ndarray, dual: np.ndarray) -> np.ndarray:
    """`x` tells only where the segments without targets lie."""
    edges, (segment, count, full) = column.edges, _segments(column, dual)
    sums = np.zeros((count, 8))
    leader = np.arange(count, dtype=np.uint32)
    sharp = np.empty(len(x))
    nodes = (column.targets, column.curvature, x, segment)
    _settle(edges.ends, column.weight, dual, full, *nodes, sums, leader, sharp)
    return sharp


def level_out(column: Column, x: np.ndarray, softness: np.ndarray) -> np.ndarray:
    """`x` without the jumps that are mere rounding, as whole numbers leave where levels tie."""
    # The rounding of other values reaches those near 0, but an outlier must not set the scale.
    jumps, usual = np.empty(column.edges.count), np.quantile(abs(x), 0.9)
    _find_jumps(column.edges.ends, column.weight, softness, np.ptp(x), usual, x, jumps)
    segment, count, _ = _segments(column, jumps)
    values, hard = np.empty(count), column.curvature == np.inf
    values[segment] = x
    values[segment[hard]] = x[hard]
    return values[segment]


@inlined
def is_rounding(a: float, b: float, scale: float) -> bool:
    """Whether two values differ by at most their own rounding, and that of sums of some `scale`."""
    return abs(a - b) <= 1e-13 * (abs(a) + abs(b) + scale)


@kernel
def _find_jumps(
    ends: np.ndarray,
    weight: np.ndarray,
    softness: np.ndarray,
    span: float,
    usual: float,
    x: np.ndarray,
    jumps: np.ndarray,
) -> None:
    for e in range(len(jumps)):
        i, j = ends[0, e], ends[1, e]
        jumps[e] = not is_rounding(x[i], x[j], min(at(weight, e) * at(softness, i) + usual, span))


def _segments(column: Column, dual: np.ndarray) -> tuple[np.ndarray, int, np.ndarray]:
    """Each node's segment, their number, and the edges that may lie between them."""
    edges, hard = column.edges, column.curvature == np.inf
    pinned = np.where(hard, column.targets, np.nan) if hard.any() else np.empty(0)
    segment, full = np.arange(edges.num_nodes, dtype=np.uint32), np.empty(edges.count, np.uint32)
    count, num_full = _join(edges.ends, dual, pinned, segment, full)
    return segment, count, full[:num_full]


@kernel
def _join(
    ends: np.ndarray, dual: np.ndarray, pinned: np.ndarray, segment: np.ndarray, full: np.ndarray
) -> tuple[int, int]:
    num_full = 0
    for e in range(len(dual)):
        joins = abs(dual[e]) < 1
        if joins:
            i, j = find(segment, ends[0, e]), find(segment, ends[1, e])
            i, j = min(i, j), max(i, j)
            if len(pinned) and pinned[j] == pinned[j]:
                joins = not abs(pinned[i] - pinned[j]) > 0
                if joins:
                    pinned[i] = pinned[j]
            if joins:
                segment[j] = i
        full[num_full] = e
        num_full += not joins
    return number_sets(segment), num_full


@inlined
def _evaluate(sums: np.ndarray, s: int) -> None:
    if sums[s, _PINNED]:
        return
    if sums[s, _MASS]:
        sums[s, _VALUE] = sums[s, _MOMENT] / sums[s, _MASS]
    else:
        sums[s, _VALUE] = sums[s, _TOTAL] / sums[s, _COUNT]


@kernel
def _settle(
    ends: np.ndarray,
    weight: np.ndarray,
    dual: np.ndarray,
    full: np.ndarray,
    targets: np.ndarray,
    curvature: np.ndarray,
    x: np.ndarray,
    segment: np.ndarray,
    sums: np.ndarray,
    leader: np.ndarray,
    sharp: np.ndarray,
) -> None:
    has_unobserved = False
    for i in range(len(x)):
        s, a = segment[i], curvature[i]
        if a == np.inf:
            sums[s, _PINNED], sums[s, _VALUE] = 1, targets[i]
        elif a:
            sums[s, _MASS] += a
            sums[s, _MOMENT] += a * targets[i]
        else:
            has_unobserved = True
            sums[s, _COUNT] += 1
            sums[s, _TOTAL] += x[i]
    for e in full:
        s, r = segment[ends[0, e]], segment[ends[1, e]]
        if s != r:
            sums[s, _MOMENT] -= at(weight, e) * dual[e]
            sums[r, _MOMENT] += at(weight, e) * dual[e]
    for k in range(len(sums)):
        _evaluate(sums, k)
    left, changed = len(full), True
    while changed:
        left, changed = _resolve(ends, dual, full[:left], segment, sums, leader)
        changed = changed or (has_unobserved and _moor(ends, full[:left], segment, sums, leader))
    for i in range(len(x)):
        sharp[i] = sums[find(leader, segment[i]), _VALUE]


@inlined
def _merge(sums: np.ndarray, leader: np.ndarray, s: int, r: int) -> None:
    if sums[r, _PINNED]:
        s, r = r, s
    leader[r] = s
    for k in range(_PINNED):
        sums[s, k] += sums[r, k]
    _evaluate(sums, s)


@inlined
def _resolve(
    ends: np.ndarray,
    dual: np.ndarray,
    between: np.ndarray,
    segment: np.ndarray,
    sums: np.ndarray,
    leader: np.ndarray,
) -> tuple[int, bool]:
    """Merge across the edges that contradict their flow. The others move to the front."""
    left, merged = 0, False
    for e in between:
        s, r = find(leader, segment[ends[0, e]]), find(leader, segment[ends[1, e]])
        if s == r or (sums[s, _PINNED] and sums[r, _PINNED]):
            continue
        if (sums[s, _VALUE] - sums[r, _VALUE]) * dual[e] > 0:
            between[left], left = e, left + 1
        else:
            _merge(sums, leader, s, r)
            merged = True
    return left, merged


@inlined
def _moor(
    ends: np.ndarray,
    between: np.ndarray,
    segment: np.ndarray,
    sums: np.ndarray,
    leader: np.ndarray,
) -> bool:
    """Merge each segment without targets into the nearest one that its net flow moves it to."""
    for s in range(len(sums)):
        sums[s, _DISTANCE] = np.inf
    for e in between:
        s, r = find(leader, segment[ends[0, e]]), find(leader, segment[ends[1, e]])
        for own, other in ((s, r), (r, s)):
            rise = sums[other, _VALUE] - sums[own, _VALUE]
            free = not (sums[own, _MASS] or sums[own, _PINNED])
            if free and rise * sums[own, _MOMENT] >= 0 and abs(rise) < sums[own, _DISTANCE]:
                sums[own, _DISTANCE], sums[own, _NEAREST] = abs(rise), other
    merged = False
    for s in range(len(sums)):
        if sums[s, _DISTANCE] < np.inf and leader[s] == s:
            r = find(leader, uint32(sums[s, _NEAREST]))
            if r != s:
                _merge(sums, leader, r, uint32(s))
                merged = True
    return merged
