"""Optimal partitioning with PELT pruning: the minimum cost plus a penalty for each change.

The dynamic programme is exact, but quadratic if there are few changes. So a long list of candidates
is first thinned in short blocks at half the penalty, and the changes that are then chosen move to
their locally best positions.
"""

from collections.abc import Callable

import numpy as np

from .._runtime.compile import inlined, int64, kernel, uint64
from .._runtime.threads import parallel_for
from .costs import (
    COUNT,
    PRODUCTS,
    SQUARES,
    TIME,
    TIME_SQUARES,
    VALUE,
    Series,
    joined,
    piece_costs,
    residual_squares,
)

_MAX_EXACT_CANDIDATES = 600
_BLOCK = 40
_MIN_THINNING = 0.7  # Thinning continues while a round keeps at most this fraction.


def partition(series: Series, candidates: np.ndarray, penalty: float) -> np.ndarray:
    """Return the cuts, including 0 and N. `candidates` has the same form."""
    cuts = candidates
    while len(cuts) > _MAX_EXACT_CANDIDATES:
        before, cuts = len(cuts), _choose(series, cuts, penalty / 2, _BLOCK)
        if len(cuts) > _MIN_THINNING * before:  # Changes are dense, so pruning is effective.
            break
    cuts = _choose(series, cuts, penalty, len(cuts))
    return relocate(series, cuts)


def _choose(series: Series, cuts: np.ndarray, penalty: float, block: int) -> np.ndarray:
    kept = np.zeros(len(cuts), bool)
    step = block * max(2**16 // block, 1)

    def choose_among(first: int) -> None:
        part = cuts[first : first + step + 1]
        scratch = np.empty((3, min(block, len(part)) + 1))
        _pelt(
            series.moments(part),
            part,
            series.linear,
            series.min_size,
            penalty,
            block,
            kept[first:],
            *scratch,
        )

    parallel_for(choose_among, range(0, len(cuts) - 1, step))
    return cuts[kept]


@kernel
def _pelt(
    table: np.ndarray,
    cuts: np.ndarray,
    linear: bool,
    min_size: int,
    penalty: float,
    block: int,
    kept: np.ndarray,
    best: np.ndarray,
    last: np.ndarray,
    cost: np.ndarray,
) -> None:
    """Flag the optimal cuts of each block, and its ends.

    Starts that can never win again are pruned.
    """
    for first in range(0, len(cuts) - 1, block):
        size, earliest = min(block, len(cuts) - 1 - first), 0
        best[0] = 0
        for end in range(1, size + 1):
            for start in range(earliest, end):
                cost[start] = best[start]
            for c in range(len(table)):
                _add_costs(table[c, first + earliest : first + end], linear, cost[earliest:end])
            best[end], last[end] = np.inf, earliest
            for start in range(earliest, end):
                if (
                    cost[start] + penalty < best[end]
                    and cuts[first + end] - cuts[first + start] >= min_size
                ):
                    best[end], last[end] = cost[start] + penalty, start
            # The margin protects the starts whose pieces are still too short to end here.
            while earliest < end - 2 * min_size and cost[earliest] > best[end] + abs(penalty):
                earliest += 1
        end = size
        while end:
            kept[first + end], end = True, int64(last[end])
        kept[first] = True


@inlined
def _add_costs(rows: np.ndarray, linear: bool, cost: np.ndarray) -> None:
    """Add to each entry of `cost` the cost of the piece from that row to the last."""
    count = t = y = tt = ty = yy = origin = level = 0.0
    for back in range(len(rows)):
        k = uint64(len(rows) - 1 - back)
        if count == 0:
            origin, level = rows[k, TIME], rows[k, VALUE]
        n, dy = rows[k, COUNT], rows[k, VALUE] - level
        count, y = count + n, y + n * dy
        yy += rows[k, SQUARES] + n * dy * dy
        if linear:
            dt = rows[k, TIME] - origin
            t += n * dt
            tt += rows[k, TIME_SQUARES] + n * dt * dt
            ty += rows[k, PRODUCTS] + n * dt * dy
        cost[k] += residual_squares(count, t, y, tt, ty, yy, linear)


def relocate(series: Series, cuts: np.ndarray) -> np.ndarray:
    """Move each cut to its best position between its neighbours."""
    cuts = cuts.copy()
    _relocate(
        series.time,
        series.values,
        series.linear,
        series.min_size,
        cuts,
        np.empty(len(series.time) + 1),
    )
    return cuts


@kernel
def _relocate(
    time: np.ndarray,
    values: np.ndarray,
    linear: bool,
    min_size: int,
    cuts: np.ndarray,
    cost: np.ndarray,
) -> None:
    for k in range(1, len(cuts) - 1):
        first, last = cuts[k - 1], cuts[k + 1]
        for i in range(first, last + 1):
            cost[i] = 0
        for c in range(len(values)):
            _add_growing(time, values[c], linear, range(first, last), 1, cost)
            _add_growing(time, values[c], linear, range(last - 1, first - 1, -1), 0, cost)
        for i in range(first + min_size, last - min_size + 1):
            if cost[i] < cost[cuts[k]] - 1e-9 * abs(cost[i]) and time[i] > time[i - 1]:
                cuts[k] = i


@inlined
def _add_growing(
    time: np.ndarray, values: np.ndarray, linear: bool, points: range, offset: int, cost: np.ndarray
) -> None:
    """Add the cost of each prefix of `points` to `cost`, at its last index plus `offset`."""
    count = t = y = tt = ty = yy = origin = level = 0.0
    for point in points:
        i = uint64(point)
        if values[i] == values[i]:
            if count == 0:
                origin, level = time[i], values[i]
            dt, dy = time[i] - origin, values[i] - level
            count, t = count + 1, t + dt
            y, tt = y + dy, tt + dt * dt
            ty, yy = ty + dt * dy, yy + dy * dy
        cost[uint64(point + offset)] += residual_squares(count, t, y, tt, ty, yy, linear)


def drop_weak(
    series: Series,
    cuts: np.ndarray,
    significance: Callable[[np.ndarray, np.ndarray], np.ndarray],
    fewest: int = 0,
) -> np.ndarray:
    """Remove cuts by backward elimination, while any has a `significance` below 1.

    At least `fewest` cuts remain. `significance` receives the cost that each cut saves, and the
    moments of the pieces.
    """
    table, before = series.moments(cuts), len(cuts)
    while len(cuts) - 2 > fewest:
        own, both = piece_costs(table, series.linear), joined(table[:, :-1], table[:, 1:])
        value = significance(piece_costs(both, series.linear) - own[:-1] - own[1:], table)
        around = np.r_[np.inf, value, np.inf]
        weak = np.flatnonzero((value < 1) & (value < around[:-2]) & (value <= around[2:]))
        if not len(weak):
            break
        weak = weak[np.argsort(value[weak], kind="stable")]
        weak = weak[: max((len(cuts) - 2 - fewest) // 4, 1) if fewest else None]
        table[:, weak] = both[:, weak]
        table, cuts = np.delete(table, weak + 1, axis=1), np.delete(cuts, weak + 1)
    return cuts if len(cuts) == before else relocate(series, cuts)
