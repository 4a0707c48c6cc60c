"""Least-squares fits of constant or straight pieces, from moments that can be added up."""

from typing import NamedTuple

import numpy as np

from .._runtime.compile import inlined, kernel

COUNT, TIME, VALUE, TIME_SQUARES, PRODUCTS, SQUARES = range(6)  # The last three are centred.


class Series(NamedTuple):
    time: np.ndarray  # [N], rising
    values: np.ndarray  # [C, N], NaN where missing
    straight: bool = False  # or else constant

    @property
    def shortest(self) -> int:
        """The fewest points of a piece. With fewer, it could fit anything."""
        return 3 if self.straight else 2

    def moments(self, cuts: np.ndarray) -> np.ndarray:
        """[C, pieces, 6], for the pieces between `cuts`, which start with 0 and end with N."""
        table = np.zeros((len(self.values), len(cuts) - 1, 6))
        _measure(self.time, self.values, cuts, table)
        return table

    def fitted(self, cuts: np.ndarray) -> np.ndarray:
        """[C, N]: the fit of each piece."""
        out = np.empty(self.values.shape)
        _evaluate(self.time, cuts, self.moments(cuts), self.straight, out)
        return out


@inlined
def misfit(
    count: float, t: float, y: float, tt: float, ty: float, yy: float, straight: bool
) -> float:
    """The residual sum of squares, from sums that are taken about a point nearby."""
    if count == 0:
        return 0.0
    share = 1 / count
    spread, joint = tt - t * t * share, ty - t * y * share
    explained = joint * joint / spread if straight and spread > 1e-12 * tt else 0.0
    return yy - y * y * share - explained


@kernel
def _measure(time: np.ndarray, values: np.ndarray, cuts: np.ndarray, table: np.ndarray) -> None:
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
    time: np.ndarray, cuts: np.ndarray, table: np.ndarray, straight: bool, out: np.ndarray
) -> None:
    for c in range(len(out)):
        for k in range(len(cuts) - 1):
            row = table[c, k]
            slope = row[PRODUCTS] / row[TIME_SQUARES] if straight and row[TIME_SQUARES] > 0 else 0.0
            level = row[VALUE] if row[COUNT] else np.nan
            for i in range(cuts[k], cuts[k + 1]):
                out[c, i] = level + slope * (time[i] - row[TIME])


def misfits(table: np.ndarray, straight: bool) -> np.ndarray:
    """That of each piece, over all channels."""
    spread = np.where(table[..., TIME_SQUARES] > 0, table[..., TIME_SQUARES], np.inf)
    explained = table[..., PRODUCTS] ** 2 / spread if straight else 0
    return np.maximum(table[..., SQUARES] - explained, 0).sum(axis=0)


def joined(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The moments of two pieces as one."""
    both = left + right
    share = right[..., COUNT] / np.maximum(both[..., COUNT], 1)
    dt, dy = (right[..., k] - left[..., k] for k in (TIME, VALUE))
    both[..., TIME], both[..., VALUE] = left[..., TIME] + share * dt, left[..., VALUE] + share * dy
    for k, product in ((TIME_SQUARES, dt * dt), (PRODUCTS, dt * dy), (SQUARES, dy * dy)):
        both[..., k] += left[..., COUNT] * share * product
    return both
