"""Choosing the model of a series, and with it the changes.

1. Spikes are clipped, around the fit of the absolute loss.
2. Constant and straight pieces are both fitted at rising prices for a change. Of all these, the
   best is the one with the least BIC when its residuals may be autocorrelated.
3. If even its residuals drift, the series is no staircase in noise. Then only changes count that
   are large against the series as a whole.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d

from .._graph.edges import Edges
from .._graph.trusted import Prepared
from .._problem.losses.absolute import Absolute
from .._problem.problem import Problem
from .._runtime.compile import kernel
from .._runtime.messages import Argument, BadArgument
from .._solver.minimise import minimise
from .._solver.options import Options
from .._solver.tuning.noise import MEDIAN_DIFFERENCE
from .partition import drop_weak, partition
from .pieces import COUNT, Series, misfits

_SPIKE_LAM = 1.25  # Under the absolute loss, a run of one or two points then gives way.
_CLIP = 3.0  # standard deviations
_GROSS = 4.0  # times that: a spike so far out is removed altogether
_STRETCH = 64  # points
_QUIETEST = 1e-6  # the least noise, as a share of the range
_FIRST_PRICE, _PRICE_STEP = 2.0, 2.5  # times log N and the variance
_PER_CHANGE = 3.0  # times log N: for the place, which counts twice, and for the level
# The autocorrelation from which on residuals are no noise, by whether the pieces are straight.
# Those can follow any curve, and so must leave less.
_DRIFT = {False: 0.7, True: 0.2}
_COARSE_PRICE = 2.0  # times log N and the variance of the series
_TAILS = 0.35  # what heavy tails add to the price of a short piece, after Bernstein's inequality


class Model(NamedTuple):
    series: Series  # without its spikes, and in units of its noise
    cuts: np.ndarray
    correlation: float  # of neighbouring residuals
    drifts: bool = False


def select(
    time: np.ndarray, values: np.ndarray, sensitivity: float, num_changes: int | None
) -> Model:
    """For `values` [C, N], none of whose rows is constant."""
    clean = np.array([_in_units_of_noise(row) for row in values])
    places = np.r_[0, np.flatnonzero(np.diff(time)) + 1, len(time)]
    fits = [
        fit
        for straight in (False, True)
        for fit in _path(Series(time, clean, straight), places, sensitivity)
    ]
    _, model = min(fits, key=lambda fit: fit[0])
    if model.correlation > _DRIFT[model.series.straight]:
        model = _coarse(Series(time, clean, straight=True), places, sensitivity)
    if num_changes is None or num_changes == len(model.cuts) - 2:
        return model
    series = model.series
    if (num_changes + 1) * series.shortest > len(time):
        series = series._replace(straight=False)
    return model._replace(series=series, cuts=_exactly(series, places, num_changes))


def clip_spikes(given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A running median of sorts, and `given` with its departures from that clipped."""
    pairs = np.add.outer([0, 1], np.arange(len(given) - 1)).astype(np.int32)
    chain = Edges(torch.from_numpy(pairs), len(given))
    problem = Problem(
        Prepared(chain, chain.pairs, None), given[:, None], _SPIKE_LAM, loss=Absolute()
    )
    smooth = minimise(problem, Options()).x[:, 0]
    departure = given - smooth
    limit = _CLIP * _noise_nearby(given)
    if departure.any():  # Where most values are equal, as in sparse counts, the rest are no spikes.
        limit = np.maximum(limit, np.quantile(abs(departure[departure != 0]), 0.75))
    limit = np.minimum(limit, np.maximum(_GROSS * limit - abs(departure), 0))
    return smooth, smooth + departure.clip(-limit, limit)


def _noise_nearby(given: np.ndarray) -> np.ndarray:
    """Its deviation at each point: that of the loudest stretch around, or else the usual one."""
    steps = abs(np.diff(given))
    length = min(_STRETCH, len(steps))
    stretches = np.sort(steps[: len(steps) // length * length].reshape(-1, length))[:, length // 2]
    loudest = maximum_filter1d(np.maximum(stretches, np.median(stretches)), 3)
    return np.repeat(np.r_[loudest, loudest[-1]], length)[: len(given)] / MEDIAN_DIFFERENCE


def _in_units_of_noise(row: np.ndarray) -> np.ndarray:
    """It is measured by differences, of which those across a step count only in part."""
    seen = ~np.isnan(row)
    smooth, clipped = clip_spikes((row[seen] - row[seen].min()) / np.ptp(row[seen]))
    steps = np.minimum(abs(np.diff(clipped)), 2 * abs(clipped - smooth).max())
    clean = np.full(len(row), np.nan)
    clean[seen] = clipped / max(np.sqrt(np.square(steps).mean() / 2), _QUIETEST)
    return clean


class _Residuals(NamedTuple):
    variance: np.ndarray  # these three by channel
    correlation: np.ndarray
    points: np.ndarray
    kurtosis: float  # beyond that of a Gaussian

    @classmethod
    def of(cls, series: Series, cuts: np.ndarray) -> "_Residuals":
        sums = np.zeros((4, len(series.values)))
        _add_powers(series.values, series.fitted(cuts), *sums)
        count, squares, lagged, fourth = sums
        squares = np.maximum(squares, _QUIETEST * count)
        kurtosis = float((fourth * count / squares**2).max()) - 3
        return cls(squares / count, (lagged / squares).clip(0, 0.999), count, max(kurtosis, 0))


@kernel
def _add_powers(
    values: np.ndarray,
    fit: np.ndarray,
    count: np.ndarray,
    squares: np.ndarray,
    lagged: np.ndarray,
    fourth: np.ndarray,
) -> None:
    for c in range(len(values)):
        before = n = second = products = fourths = 0.0
        for i in range(values.shape[1]):
            r = values[c, i] - fit[c, i]
            if r == r:
                n, second = n + 1, second + r * r
                products, fourths = products + r * before, fourths + r * r * r * r
                before = r
        count[c], squares[c] = n, second
        lagged[c], fourth[c] = products, fourths


def _parameters(series: Series) -> int:
    """Those that a piece has beyond one level."""
    return len(series.values) * (2 if series.straight else 1) - 1


def _path(series: Series, places: np.ndarray, sensitivity: float) -> Iterator[tuple[float, Model]]:
    """Ever coarser partitions down to none, each with its BIC."""
    log_size, cuts = math.log(len(series.time)), places
    price = (_FIRST_PRICE * log_size + 2 * _parameters(series)) / sensitivity
    while True:
        cuts = partition(series, cuts, price)
        cuts = drop_weak(series, cuts, partial(_worth, series, _Residuals.of(series, cuts), price))
        noise = _Residuals.of(series, cuts)
        fit = noise.points @ np.log(noise.variance * (1 - noise.correlation**2))
        count = len(cuts) - 2
        log_placings = count * log_size - math.lgamma(count + 1)
        changes = log_placings * (_PER_CHANGE + _parameters(series)) / sensitivity
        score = float(fit + changes + log_size * _parameters(series))
        yield score, Model(series, cuts, float(noise.correlation.mean()))
        if not count:
            return
        price *= _PRICE_STEP


def _worth(
    series: Series, noise: _Residuals, price: float, saved: np.ndarray, table: np.ndarray
) -> np.ndarray:
    """A change must also stand out where the noise is louder than usual, or has heavy tails."""
    own, counts = misfits(table, series.straight), table[..., COUNT].sum(axis=0)
    local = (own[:-1] + own[1:]) / np.maximum(counts[:-1] + counts[1:], 1)
    shorter = np.maximum(np.minimum(counts[:-1], counts[1:]) / len(table), 1)
    tails = _TAILS * np.sqrt(noise.kurtosis * math.log(len(series.time)) / shorter)
    return saved / (price * np.maximum(local, 1) * (1 + tails) ** 2)


def _coarse(series: Series, places: np.ndarray, sensitivity: float) -> Model:
    values = series.values / np.nanstd(series.values, axis=1, keepdims=True)
    series, cuts = series._replace(values=values), places
    unit, variance = _COARSE_PRICE * math.log(len(series.time)) / sensitivity, 1.0
    while True:
        cuts = partition(series, cuts, unit * variance * math.sqrt(len(values)))
        noise = _Residuals.of(series, cuts)
        # Noise that drifts has more variance over a long stretch than at a point.
        long_run = float(
            np.mean(noise.variance * (1 + noise.correlation) / (1 - noise.correlation))
        )
        if long_run <= 1.1 * variance or len(cuts) == 2:
            return Model(series, cuts, float(noise.correlation.mean()), drifts=True)
        variance = long_run


def _exactly(series: Series, places: np.ndarray, count: int) -> np.ndarray:
    """The partition at a price that leaves at least `count` changes, without the weakest."""
    ends = places[[0, -1]]
    price = float(misfits(series.moments(ends), series.straight).sum())
    least, cuts = 1e-12 * price, ends
    while len(cuts) - 2 < count and price > 0:
        price = price / 2 if price > least else -1.0
        cuts = partition(series, places, price)
    if len(cuts) - 2 < count:
        raise BadArgument(
            "expected ", Argument("num_changes"), f" of at most {len(cuts) - 2} here, got {count}"
        )
    return drop_weak(series, cuts, lambda saved, _: -1 / (1 + abs(saved)), count)
