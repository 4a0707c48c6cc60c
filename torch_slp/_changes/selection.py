"""Model selection for a series, which determines its change points.

1. Spikes are clipped around the TV fit under the absolute loss.
2. Constant and linear pieces are both fitted along a path of increasing penalties. The fit with
   the lowest BIC under AR(1) residuals is selected.
3. If its residuals are still strongly autocorrelated, the series drifts. Then only changes count
   that are large compared with the variance of the whole series.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d

from .._graph.edges import Edges
from .._graph.preparing import PreparedGraph
from .._problem.losses.absolute import Absolute
from .._problem.problem import Problem
from .._runtime.compile import kernel
from .._runtime.messages import Argument, ArgumentError
from .._solver.dispatch import minimise
from .._solver.loop import Options
from .._solver.noise import robust_deviation
from .costs import COUNT, Series, piece_costs
from .pelt import drop_weak, partition

_SPIKE_LAM = 1.25  # Under the absolute loss, this `lam` removes runs of one or two points.
_CLIP = 3.0  # Spikes are clipped at this many standard deviations.
_GROSS = 4.0  # A spike beyond this multiple of that limit is removed entirely.
_NOISE_WINDOW = 64  # The local noise is measured over this many points.
_MIN_NOISE = 1e-6  # as a fraction of the range
_FIRST_PENALTY, _PENALTY_STEP = 2.0, 2.5  # The first is a multiple of log N times the variance.
_PER_CHANGE = 3.0  # A change costs this multiple of log N: 2 for its position and 1 for its level.
# Above this autocorrelation, residuals count as drift. Linear pieces can follow any curve, so their
# limit is lower.
_DRIFT = {False: 0.7, True: 0.2}
_DRIFT_PENALTY = 2.0  # This is a multiple of log N times the variance of the series.
# Heavy tails raise the penalty of a short piece by this coefficient, as in Bernstein's inequality.
_TAILS = 0.35


class Model(NamedTuple):
    series: Series  # without its spikes, and scaled to unit noise
    cuts: np.ndarray
    correlation: float  # the lag-1 autocorrelation of the residuals
    drifts: bool = False


def select(
    time: np.ndarray, values: np.ndarray, sensitivity: float, num_changes: int | None
) -> Model:
    """Select a model for `values` [C, N], none of whose rows may be constant."""
    clean = np.array([_in_units_of_noise(row) for row in values])
    positions = np.r_[0, np.flatnonzero(np.diff(time)) + 1, len(time)]
    fits = [
        fit
        for linear in (False, True)
        for fit in _penalty_path(Series(time, clean, linear), positions, sensitivity)
    ]
    _, model = min(fits, key=lambda fit: fit[0])
    if model.correlation > _DRIFT[model.series.linear]:
        model = _fit_drifting(Series(time, clean, linear=True), positions, sensitivity)
    if num_changes is None or num_changes == len(model.cuts) - 2:
        return model
    series = model.series
    if (num_changes + 1) * series.min_size > len(time):
        series = series._replace(linear=False)
    return model._replace(series=series, cuts=_partition_with_count(series, positions, num_changes))


def clip_spikes(given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a robust fit of `given`, and `given` with its residuals from that fit clipped."""
    pairs = np.add.outer([0, 1], np.arange(len(given) - 1)).astype(np.int32)
    chain = Edges(torch.from_numpy(pairs), len(given))
    problem = Problem(
        PreparedGraph(chain, chain.pairs, None), given[:, None], _SPIKE_LAM, loss=Absolute()
    )
    smooth = minimise(problem, Options()).x[:, 0]
    departure = given - smooth
    limit = _CLIP * _noise_nearby(given)
    # Where most values are equal, as in sparse counts, the others are not spikes.
    if departure.any():
        limit = np.maximum(limit, np.quantile(abs(departure[departure != 0]), 0.75))
    limit = np.minimum(limit, np.maximum(_GROSS * limit - abs(departure), 0))
    return smooth, smooth + departure.clip(-limit, limit)


def _noise_nearby(given: np.ndarray) -> np.ndarray:
    """Estimate the local noise as that of the noisiest adjacent window, but at least the median."""
    steps = abs(np.diff(given))
    length = min(_NOISE_WINDOW, len(steps))
    windows = np.sort(steps[: len(steps) // length * length].reshape(-1, length))
    # Without its smallest entry, a window of even length has a median that is one of its entries.
    local = robust_deviation(windows[:, 1 - length % 2 :])
    noisiest = maximum_filter1d(np.maximum(local, np.median(local)), 3)
    return np.repeat(np.r_[noisiest, noisiest[-1]], length)[: len(given)]


def _in_units_of_noise(row: np.ndarray) -> np.ndarray:
    """Clip the spikes and divide by the RMS noise. Differences across steps are winsorised."""
    seen = ~np.isnan(row)
    smooth, clipped = clip_spikes((row[seen] - row[seen].min()) / np.ptp(row[seen]))
    steps = np.minimum(abs(np.diff(clipped)), 2 * abs(clipped - smooth).max())
    clean = np.full(len(row), np.nan)
    clean[seen] = clipped / max(np.sqrt(np.square(steps).mean() / 2), _MIN_NOISE)
    return clean


class _Residuals(NamedTuple):
    variance: np.ndarray  # This and the next two are given by channel.
    correlation: np.ndarray
    points: np.ndarray
    kurtosis: float  # the excess kurtosis

    @classmethod
    def of(cls, series: Series, cuts: np.ndarray) -> "_Residuals":
        sums = np.zeros((4, len(series.values)))
        _add_powers(series.values, series.fitted(cuts), *sums)
        count, squares, lagged, fourth = sums
        squares = np.maximum(squares, _MIN_NOISE * count)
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
    """Count the parameters of a piece beyond its first level."""
    return len(series.values) * (2 if series.linear else 1) - 1


def _penalty_path(
    series: Series, positions: np.ndarray, sensitivity: float
) -> Iterator[tuple[float, Model]]:
    """Yield increasingly coarse partitions with their BIC, until no change is left."""
    log_size, cuts = math.log(len(series.time)), positions
    penalty = (_FIRST_PENALTY * log_size + 2 * _parameters(series)) / sensitivity
    while True:
        cuts = partition(series, cuts, penalty)
        cuts = drop_weak(
            series, cuts, partial(_significance, series, _Residuals.of(series, cuts), penalty)
        )
        noise = _Residuals.of(series, cuts)
        fit = noise.points @ np.log(noise.variance * (1 - noise.correlation**2))
        count = len(cuts) - 2
        log_placings = count * log_size - math.lgamma(count + 1)
        changes = log_placings * (_PER_CHANGE + _parameters(series)) / sensitivity
        score = float(fit + changes + log_size * _parameters(series))
        yield score, Model(series, cuts, float(noise.correlation.mean()))
        if not count:
            return
        penalty *= _PENALTY_STEP


def _significance(
    series: Series, noise: _Residuals, penalty: float, saved: np.ndarray, table: np.ndarray
) -> np.ndarray:
    """Divide each cut's gain by its penalty, which grows with the local noise and heavy tails."""
    own, counts = piece_costs(table, series.linear), table[..., COUNT].sum(axis=0)
    local = (own[:-1] + own[1:]) / np.maximum(counts[:-1] + counts[1:], 1)
    shorter = np.maximum(np.minimum(counts[:-1], counts[1:]) / len(table), 1)
    tails = _TAILS * np.sqrt(noise.kurtosis * math.log(len(series.time)) / shorter)
    return saved / (penalty * np.maximum(local, 1) * (1 + tails) ** 2)


def _fit_drifting(series: Series, positions: np.ndarray, sensitivity: float) -> Model:
    values = series.values / np.nanstd(series.values, axis=1, keepdims=True)
    series, cuts = series._replace(values=values), positions
    unit, variance = _DRIFT_PENALTY * math.log(len(series.time)) / sensitivity, 1.0
    while True:
        cuts = partition(series, cuts, unit * variance * math.sqrt(len(values)))
        noise = _Residuals.of(series, cuts)
        # Autocorrelated noise has a larger long-run variance than marginal variance.
        long_run = float(
            np.mean(noise.variance * (1 + noise.correlation) / (1 - noise.correlation))
        )
        if long_run <= 1.1 * variance or len(cuts) == 2:
            return Model(series, cuts, float(noise.correlation.mean()), drifts=True)
        variance = long_run


def _partition_with_count(series: Series, positions: np.ndarray, count: int) -> np.ndarray:
    """Lower the penalty until there are at least `count` changes, and remove the weakest extra
    ones.
    """
    ends = positions[[0, -1]]
    penalty = float(piece_costs(series.moments(ends), series.linear).sum())
    smallest, cuts = 1e-12 * penalty, ends
    while len(cuts) - 2 < count and penalty > 0:
        penalty = penalty / 2 if penalty > smallest else -1.0
        cuts = partition(series, positions, penalty)
    if len(cuts) - 2 < count:
        raise ArgumentError(
            "expected ", Argument("num_changes"), f" of at most {len(cuts) - 2} here, got {count}"
        )
    return drop_weak(series, cuts, lambda saved, _: -1 / (1 + abs(saved)), count)
