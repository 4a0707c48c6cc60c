"""The objective and the bound of `_problem/scaled.py`, for "l1" and "squared" on plain arrays."""

import numpy as np

from ...._runtime.compile import at, clip, kernel, uint32
from .segments import is_rounding


@kernel
def certify(
    ends: np.ndarray,
    weight: np.ndarray,
    softness: np.ndarray,
    component: np.ndarray,
    targets: np.ndarray,
    lows: np.ndarray,
    highs: np.ndarray,
    xs: np.ndarray,
    duals: np.ndarray,
    squared: bool,
    g: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Fill `sums` [C, 3] with both, and with the number of jumps that may be mere rounding.

    Arrays have the channel first, and `g` [N] is scratch.
    """
    for c in range(len(xs)):
        x = xs[c]
        dual = duals[c]
        objective = 0.0
        bound = 0.0
        doubtful, span = 0, 0.0
        for part in range(lows.shape[1]):
            span = max(span, highs[c, part] - lows[c, part])
        for i in range(len(g)):
            g[i] = 0
        for e in range(ends.shape[1]):
            i = ends[0, e]
            j = ends[1, e]
            w = at(weight, e)
            y = dual[e]
            difference = x[i] - x[j]
            g[i] += w * y
            g[j] -= w * y
            if squared:
                objective += w * difference * difference
                bound -= w * y * y / 4
            else:
                objective += w * abs(difference)
                doubtful += (difference != 0) & is_rounding(x[i], x[j], span)
        for i in range(len(g)):
            t = targets[c, i]
            s = at(softness, i)
            part = uint32(component[i])
            low, high = lows[c, part], highs[c, part]
            if t != t:
                bound += min(g[i], 0.0) * (high - low)
                continue
            best = clip(t - s * g[i], low, high)
            bound += g[i] * (best - low)
            if s > 0:
                objective += (x[i] - t) * (x[i] - t) / (s + s)
                bound += (best - t) * (best - t) / (s + s)
        sums[c, 0] = objective
        sums[c, 1] = bound
        sums[c, 2] = doubtful
