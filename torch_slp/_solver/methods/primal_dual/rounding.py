"""Rounding an iterate to the values of the labels, for `"l1"` with hard targets.

By the coarea formula, TV(x) is the integral over θ of the cut around {x > θ}. Between two
consecutive label values every θ separates the same labels, so the best θ can stand for them all.
With two values that is the best level set, which is often exactly optimal long before x is.

The cut around {x < θ} is the sum over those nodes of their slopes Σⱼ w sign(xⱼ − xᵢ), since the
edges within the set cancel. One histogram of slopes therefore prices every threshold, and it
adds up across ranks.
"""

import numpy as np

from ...._problem.scaled import Scaled
from ...._runtime.compile import inlined, kernel

_MAX_LEVELS = 2**14
_THRESHOLDS = 64  # tried for two values; more values share them


def label_values(scaled: Scaled) -> list[np.ndarray] | None:
    """The distinct targets of each channel, or None where rounding to them does not apply."""
    peers = scaled.peers
    if scaled.penalty.name != "l1":
        return None
    targets, levels = scaled.targets, []
    soft = (scaled.softness > 0)[:, None]
    if peers.max(soft.all() or (soft.any() and (soft & ~np.isnan(targets)).any())):
        return None
    for column in targets.T:
        levels.append(np.unique(column[~np.isnan(column)])[: _MAX_LEVELS + 1])
    levels = [np.unique(np.concatenate(parts)) for parts in zip(*peers.gather(levels), strict=True)]
    return levels if max(map(len, levels)) <= _MAX_LEVELS else None


def round_to_levels(
    scaled: Scaled, x: np.ndarray, slopes: np.ndarray, levels: list[np.ndarray]
) -> np.ndarray:
    """`x` with each value moved to the label value below or above it."""
    owned = scaled.peers.owned
    counts = np.array([len(values) for values in levels])
    table = np.full((len(levels), counts.max() + 1), np.inf)
    for row, values in zip(table, levels, strict=True):
        row[: len(values)] = values
    per_interval = max(_THRESHOLDS // counts.max(), 4)
    histogram = np.zeros((len(levels), counts.max(), per_interval))
    bins = np.empty(x[owned].shape, np.int32)
    _fill(x[owned], slopes[owned], table, counts, histogram, bins)
    cuts = scaled.peers.sum(histogram).reshape(len(levels), -1).cumsum(axis=1)
    cuts = cuts.reshape(histogram.shape)
    # Near-ties go to the middle threshold, so that rounding in the sums does not decide them.
    cuts = cuts + 1e-9 * abs(cuts) * abs(np.arange(per_interval) - per_interval / 2 + 0.75)
    above = np.arange(per_interval) > cuts.argmin(axis=2)[:, :, None]
    above[np.arange(len(levels)), counts - 1] = False
    lookup = np.where(above, table[:, 1:, None], table[:, :-1, None]).astype(x.dtype)
    rounded = x.copy()
    rounded[owned] = lookup.take(bins)
    return rounded


@kernel
def _fill(
    x: np.ndarray,
    slopes: np.ndarray,
    levels: np.ndarray,
    counts: np.ndarray,
    histogram: np.ndarray,
    bins: np.ndarray,
) -> None:
    """Add each slope to the bin of its value, and put that in `bins` as a flat index."""
    _, intervals, per_interval = histogram.shape
    for c in range(x.shape[1]):
        interval, scale = 0, per_interval / (levels[c, 1] - levels[c, 0])
        for i in range(len(x)):
            value = x[i, c]
            if not levels[c, interval] <= value < levels[c, interval + 1]:
                interval = _interval(levels[c], counts[c], value)
                scale = per_interval / (levels[c, interval + 1] - levels[c, interval])
            part = min(max(int((value - levels[c, interval]) * scale), 0), per_interval - 1)
            bins[i, c] = (c * intervals + interval) * per_interval + part
            histogram[c, interval, part] += slopes[i, c]


@inlined
def _interval(levels: np.ndarray, count: int, value: float) -> int:
    """The last of the first `count` levels that is not above `value`, or else 0."""
    low, high = 0, count
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if levels[middle] <= value else (low, middle)
    return low
