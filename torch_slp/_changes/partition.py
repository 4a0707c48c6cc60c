"""The partition of least misfit plus a price for each change, in linear time.

Dynamic programming is exact but quadratic. So a long list of candidates is first thinned out in
short blocks, at half the price, and the changes that are then chosen move to their best places.
"""

from collections.abc import Callable

import numpy as np

from .._runtime.compile import inlined, int64, kernel, uint64
from .._runtime.threads import each
from .pieces import (
    COUNT,
    PRODUCTS,
    SQUARES,
    TIME,
    TIME_SQUARES,
    VALUE,
    Series,
    joined,
    misfit,
    misfits,
)

_EXACT = 600  # candidates
_BLOCK = 40
_THINNER = 0.7  # Thinning goes on while it leaves at most this share.


def partition(series: Series, candidates: np.ndarray, price: float) -> np.ndarray:
    """The cuts, from 0 to N. `candidates` are such cuts too."""
    cuts = candidates
    while len(cuts) > _EXACT:
        before, cuts = len(cuts), _choose(series, cuts, price / 2, _BLOCK)
        if len(cuts) > _THINNER * before:  # Changes are dense, and so the search prunes well.
            break
    cuts = _choose(series, cuts, price, len(cuts))
    return relocate(series, cuts)


def _choose(series: Series, cuts: np.ndarray, price: float, block: int) -> np.ndarray:
    kept = np.zeros(len(cuts), bool)
    step = block * max(2**16 // block, 1)

    def choose_among(first: int) -> None:
        part = cuts[first : first + step + 1]
        scratch = np.empty((3, min(block, len(part)) + 1))
        _search(
            series.moments(part),
            part,
            series.straight,
            series.shortest,
            price,
            block,
            kept[first:],
            *scratch,
        )

    each(choose_among, range(0, len(cuts) - 1, step))
    return cuts[kept]


@kernel
def _search(
    table: np.ndarray,
    cuts: np.ndarray,
    straight: bool,
    shortest: int,
    price: float,
    block: int,
    kept: np.ndarray,
    best: np.ndarray,
    last: np.ndarray,
    cost: np.ndarray,
) -> None:
    """Mark the best cuts of each block, and its ends. Starts that cannot win again are dropped."""
    for first in range(0, len(cuts) - 1, block):
        size, earliest = min(block, len(cuts) - 1 - first), 0
        best[0] = 0
        for end in range(1, size + 1):
            for start in range(earliest, end):
                cost[start] = best[start]
            for c in range(len(table)):
                _add_misfits(table[c, first + earliest : first + end], straight, cost[earliest:end])
            best[end], last[end] = np.inf, earliest
            for start in range(earliest, end):
                if (
                    cost[start] + price < best[end]
                    and cuts[first + end] - cuts[first + start] >= shortest
                ):
                    best[end], last[end] = cost[start] + price, start
            # The margin is for pieces that are still too short to end here.
            while earliest < end - 2 * shortest and cost[earliest] > best[end] + abs(price):
                earliest += 1
        end = size
        while end:
            kept[first + end], end = True, int64(last[end])
        kept[first] = True


@inlined
def _add_misfits(rows: np.ndarray, straight: bool, cost: np.ndarray) -> None:
    """Add to each `cost` the misfit from its row to the last."""
    count = t = y = tt = ty = yy = origin = level = 0.0
    for back in range(len(rows)):
        k = uint64(len(rows) - 1 - back)
        if count == 0:
            origin, level = rows[k, TIME], rows[k, VALUE]
        n, dy = rows[k, COUNT], rows[k, VALUE] - level
        count, y = count + n, y + n * dy
        yy += rows[k, SQUARES] + n * dy * dy
        if straight:
            dt = rows[k, TIME] - origin
            t += n * dt
            tt += rows[k, TIME_SQUARES] + n * dt * dt
            ty += rows[k, PRODUCTS] + n * dt * dy
        cost[k] += misfit(count, t, y, tt, ty, yy, straight)


def relocate(series: Series, cuts: np.ndarray) -> np.ndarray:
    """Each cut at the best place between its neighbours."""
    cuts = cuts.copy()
    _relocate(
        series.time,
        series.values,
        series.straight,
        series.shortest,
        cuts,
        np.empty(len(series.time) + 1),
    )
    return cuts


@kernel
def _relocate(
    time: np.ndarray,
    values: np.ndarray,
    straight: bool,
    shortest: int,
    cuts: np.ndarray,
    cost: np.ndarray,
) -> None:
    for k in range(1, len(cuts) - 1):
        first, last = cuts[k - 1], cuts[k + 1]
        for i in range(first, last + 1):
            cost[i] = 0
        for c in range(len(values)):
            _add_growing(time, values[c], straight, range(first, last), 1, cost)
            _add_growing(time, values[c], straight, range(last - 1, first - 1, -1), 0, cost)
        for i in range(first + shortest, last - shortest + 1):
            if cost[i] < cost[cuts[k]] - 1e-9 * abs(cost[i]) and time[i] > time[i - 1]:
                cuts[k] = i


@inlined
def _add_growing(
    time: np.ndarray,
    values: np.ndarray,
    straight: bool,
    points: range,
    offset: int,
    cost: np.ndarray,
) -> None:
    """Add the misfit of the `points` so far to `cost`, at each point's number plus `offset`."""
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
        cost[uint64(point + offset)] += misfit(count, t, y, tt, ty, yy, straight)


def drop_weak(
    series: Series,
    cuts: np.ndarray,
    worth: Callable[[np.ndarray, np.ndarray], np.ndarray],
    fewest: int = 0,
) -> np.ndarray:
    """Remove cuts, the weakest first, while any has a `worth` below 1 and over `fewest` are left.

    `worth` gets the misfit that each cut saves, and the moments of the pieces.
    """
    table, before = series.moments(cuts), len(cuts)
    while len(cuts) - 2 > fewest:
        own, both = misfits(table, series.straight), joined(table[:, :-1], table[:, 1:])
        value = worth(misfits(both, series.straight) - own[:-1] - own[1:], table)
        around = np.r_[np.inf, value, np.inf]
        weak = np.flatnonzero((value < 1) & (value < around[:-2]) & (value <= around[2:]))
        if not len(weak):
            break
        weak = weak[np.argsort(value[weak], kind="stable")]
        weak = weak[: max((len(cuts) - 2 - fewest) // 4, 1) if fewest else None]
        table[:, weak] = both[:, weak]
        table, cuts = np.delete(table, weak + 1, axis=1), np.delete(cuts, weak + 1)
    return cuts if len(cuts) == before else relocate(series, cuts)
