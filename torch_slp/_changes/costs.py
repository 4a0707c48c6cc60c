"""The least-squares cost of constant or linear pieces, from moments that can be combined."""

from typing import NamedTuple

import numpy as np

from .._runtime.compile import inlined, kernel

COUNT, TIME, VALUE, TIME_SQUARES, PRODUCTS, SQUARES = range(6)  # The last three are centred.


class Series(NamedTuple):
    time: np.ndarray  # [N], in increasing order
    values: np.ndarray  # [C, N], NaN where missing
    linear: bool = False  # whether the pieces are linear rather than constant

    @property
    def min_size(self) -> int:
        """The minimum number of points in a piece. Any fewer would be fitted exactly."""
        return 3 if self.linear else 2

    def moments(self, cuts: np.ndarray) -> np.ndarray:
        """Return the moments [C, pieces, 6] of the pieces between `cuts`, which run from 0 to N."""
        table = np.zeros((len(self.values), len(cuts) - 1, 6))
        _accumulate_moments(self.time, self.values, cuts, table)
        return table

    def fitted(self, cuts: np.ndarray) -> np.ndarray:
        """Return the fitted values [C, N]."""
        out = np.empty(self.values.shape)
        _evaluate(self.time, cuts, self.moments(cuts), self.linear, out)
        return out


@inlined
def residual_squares(
    count: float, t: float, y: float, tt: float, ty: float, yy: float, linear: bool
) -> float:
    """Compute the residual sum of squares, from sums that are centred on a nearby point."""
    if count == 0:
        return 0.0
    fraction = 1 / count
    spread, joint = tt - t * t * fraction, ty - t * y * fraction
    explained = joint * joint / spread if linear and spread > 1e-12 * tt else 0.0
    return yy - y * y * fraction - explained


@kernel
def _accumulate_moments(
    time: np.ndarray, values: np.ndarray, cuts: np.ndarray, table: np.ndarray
) -> None:
    for c in range(len(values)):
        for k in range(len(cuts) - 1):
            row, piece = table[c, k], slice(cuts[k], cuts[k + 1])
            times, ys = time[piece], values[c][piece]
            count = t = y = tt = ty = yy = 0.0
            for i in range(len(ys)):
                if ys[i] == ys[i]:
                    count, t = count + 1, t + times[i]
                    y += ys[i]
            t, y = t / max(count, 1.0), y / max(count, 1.0)
            for i in range(len(ys)):
                if ys[i] == ys[i]:
                    tt += (times[i] - t) ** 2
                    ty += (times[i] - t) * (ys[i] - y)
                    yy += (ys[i] - y) ** 2
            row[COUNT], row[TIME] = count, t
            row[VALUE], row[TIME_SQUARES] = y, tt
            row[PRODUCTS], row[SQUARES] = ty, yy


@kernel
def _evaluate(
    time: np.ndarray, cuts: np.ndarray, table: np.ndarray, linear: bool, out: np.ndarray
) -> None:
    for c in range(len(out)):
        for k in range(len(cuts) - 1):
            row = table[c, k]
            slope = row[PRODUCTS] / row[TIME_SQUARES] if linear and row[TIME_SQUARES] > 0 else 0.0
            level = row[VALUE] if row[COUNT] else np.nan
            for i in range(cuts[k], cuts[k + 1]):
                out[c, i] = level + slope * (time[i] - row[TIME])


def piece_costs(table: np.ndarray, linear: bool) -> np.ndarray:
    """Return each piece's residual sum of squares, summed over the channels."""
    spread = np.where(table[..., TIME_SQUARES] > 0, table[..., TIME_SQUARES], np.inf)
    explained = table[..., PRODUCTS] ** 2 / spread if linear else 0
    return np.maximum(table[..., SQUARES] - explained, 0).sum(axis=0)


def joined(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Combine the moments of two adjacent pieces."""
    both = left + right
    fraction = right[..., COUNT] / np.maximum(both[..., COUNT], 1)
    dt, dy = (right[..., k] - left[..., k] for k in (TIME, VALUE))
    both[..., TIME] = left[..., TIME] + fraction * dt
    both[..., VALUE] = left[..., VALUE] + fraction * dy
    for k, product in ((TIME_SQUARES, dt * dt), (PRODUCTS, dt * dy), (SQUARES, dy * dy)):
        both[..., k] += left[..., COUNT] * fraction * product
    return both
