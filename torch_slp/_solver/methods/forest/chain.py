"""Two exact solvers for a chain whose nodes all have soft targets.

`scan` finds one segment after the other (after Condat 2013). It is the faster on noisy data, but
reads a smooth stretch again and again, so it may leave the rest to `programme`.

That is linear in the worst case (Johnson 2013). The least cost of the first k nodes, as a function
of the k-th one's value, has a rising, piecewise-linear derivative. An edge of weight w clips it to
[−w, w], and the next node adds a(x − t). The *knots*, where its slope changes, lie sorted in a
deque: clipping removes some from both ends and adds one at each. Going back, each node follows the
next as far as the clips allow.
"""

from typing import NamedTuple

import numpy as np

from ...._runtime.compile import at, clip, inlined, int64, uint64
from ..host.segments import is_rounding

# Slopes are sums and differences of curvatures, so those must not differ by more than this factor.
MAX_SPREAD = 1e6


_OWN_ROUNDING = 0.005  # As a scale for `is_rounding`, this share of a value is its last digits.
_READINGS = 10  # of each node by `scan`, which cost about as much as `programme`


class Chain(NamedTuple):
    targets: np.ndarray
    curvature: np.ndarray  # from the first node on, or one for all
    weight: np.ndarray  # the same for the edge after each node
    inflow: float  # into the first node
    outflow: float  # out of the last


@inlined
def scan(chain: Chain, x: np.ndarray) -> tuple[int, float]:
    """Fill the first entries of `x`. Returns their number, and the flow that leaves them.

    Each edge limits the value that the open segment can have. When no value is left, the segment
    ends at the edge that set the other limit, and fills it.
    """
    targets, curvature, weight, flow, outflow = chain
    size, one = uint64(len(x)), uint64(1)
    start = work = uint64(0)
    level = np.nan
    while start < size and work <= uint64(_READINGS) * start + size:
        origin = targets[start]  # Sums of differences lose no digits to an offset.
        moment, mass = flow, 0.0
        usual = abs(flow) / at(curvature, start) + abs(origin) * _OWN_ROUNDING
        low, high = -np.inf, np.inf
        k = low_at = high_at = start
        while True:
            a = at(curvature, k)
            moment += a * (targets[k] - origin)
            mass += a
            if k + one == size:
                least = most = (moment - outflow) / mass
                break
            share, w = 1 / mass, at(weight, k)
            least, most = (moment - w) * share, (moment + w) * share
            if (least > high) | (most < low):
                break
            low_at, high_at = (k if least >= low else low_at), (k if most <= high else high_at)
            low, high = max(least, low), min(most, high)
            k += one
        work += k - start
        if least > high:
            k = high_at
            value = high
            flow = -at(weight, high_at)
        elif most < low:
            k = low_at
            value = low
            flow = at(weight, low_at)
        else:
            value = least
        if not is_rounding(level - origin, value, usual):
            level = origin + value
        while start <= k:
            x[start] = level
            start += one
    return int64(start), flow


@inlined
def programme(chain: Chain, x: np.ndarray, scratch: np.ndarray) -> None:
    """Fill `x`. `scratch` is five times as long."""
    size, origin = len(x), chain.targets[0]
    lowest = highest = 0.0
    for k in range(size):
        x[k] = chain.targets[k] - origin
        if k == 0:
            x[k] += chain.inflow / chain.curvature[0]
        if k == size - 1:
            x[k] -= chain.outflow / at(chain.curvature, k)
        lowest, highest = min(lowest, x[k]), max(highest, x[k])
    _pass_knots(chain.curvature, chain.weight, highest - lowest, x, scratch, scratch[size:])
    value, usual = x[size - 1], (highest - lowest + abs(origin)) * _OWN_ROUNDING
    for k in range(size - 1, -1, -1):
        own = clip(value, x[k], scratch[k])
        value = value if is_rounding(own, value, usual) else own
        x[k] = value + origin


@inlined
def _pass_knots(
    curvature: np.ndarray,
    weight: np.ndarray,
    span: float,
    x: np.ndarray,
    upper: np.ndarray,
    knots: np.ndarray,
) -> None:
    """Replace the targets in `x` by the lower clips, and fill `upper` with the others."""
    places, slopes = knots[: 2 * len(x)], knots[2 * len(x) :]
    last, one = uint64(len(x) - 1), uint64(1)
    # The deque ends before `right`.
    left = last + one
    right = last + one
    before = 0.0
    for k in range(last):
        t, a = x[k], at(curvature, k)
        # No flow can be greater than the second term, and a needless weight costs precision.
        w = min(at(weight, k), before + 2 * a * span)
        low = t
        rise = a
        short = before - w
        while left < right and short > rise * (places[left] - low):
            short -= rise * (places[left] - low)
            low = places[left]
            rise = rise + slopes[left]
            left = left + one
        high = t
        fall = a
        over = before - w
        while left < right and over > fall * (high - places[right - one]):
            right -= one
            over -= fall * (high - places[right])
            high, fall = places[right], fall - slopes[right]
        left -= one
        x[k] = places[left] = low + short / rise
        upper[k] = places[right] = high - over / fall
        slopes[left], slopes[right] = rise, -fall
        right, before = right + one, w
    value = x[last]
    rise = at(curvature, last)
    short = before
    while left < right and short > rise * (places[left] - value):
        short -= rise * (places[left] - value)
        value = places[left]
        rise = rise + slopes[left]
        left = left + one
    x[last] = upper[last] = value + short / rise
