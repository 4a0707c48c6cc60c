"""`change_points`: checking the series, and putting the chosen model into the user's terms."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._inputs.arguments import Array, describe, first, non_negative, whole_number
from .._inputs.missing import read_entries
from .._runtime.devices import moved
from .._runtime.memory import require_memory
from .._runtime.messages import Argument, BadArgument
from .pieces import COUNT, Series, misfits
from .result import ChangePoints
from .selection import Model, clip_spikes, select
from .times import elapsed, read_times

_BYTES_PER_VALUE = 200
_OUTLIER = 6.0  # standard deviations of a piece, beyond which a point has no say in its level
_FEW = 8  # With so few points their deviation is unsure, and that limit is doubled.
_RARE = 0.005  # Rarer departures from an exact level are spikes, and commoner ones are counts.


def change_points(
    y: Array, *, time: Any = None, num_changes: int | None = None, sensitivity: float = 1.0
) -> ChangePoints:
    """Find where a series changes its level or its trend. It needs no tuning and has no randomness.

    It chooses between constant and straight pieces, and allows for spikes and for noise that
    drifts. The result's ``description`` says what it chose. Scale and offset make no difference.

    Args:
        y: Numbers of shape ``[N]``, or ``[N, C]`` for series that change together. NaN and masked
            entries are missing. The index of a pandas object is its ``time``, if it holds dates or
            numbers in order.
        time: Numbers or dates, in any order and at any spacing. No change falls between equal ones.
        num_changes: Give exactly so many changes.
        sensitivity: Above 1 it finds more changes, and below 1 fewer. It divides their price.
    """
    values = _read_series(y)
    table = values[:, None] if values.ndim == 1 else values
    times = read_times(y, time, len(table))
    if non_negative(sensitivity, "sensitivity") == 0:
        raise BadArgument("expected ", Argument("sensitivity"), " > 0, got 0")
    if num_changes is not None:
        num_changes = whole_number(num_changes, "num_changes", 0)
        if sensitivity != 1:
            raise BadArgument(
                "expected ", Argument("num_changes"), " or ", Argument("sensitivity"), ", got both"
            )
    require_memory(_BYTES_PER_VALUE * float(table.size), f"A series of shape {list(values.shape)}")

    order = np.argsort(times.values, kind="stable")
    whole = Series(
        elapsed(times.values[order]) if len(order) else np.empty(0),
        np.ascontiguousarray(table[order].T),
    )
    seen = np.flatnonzero(~np.isnan(whole.values).all(axis=0))
    if not len(seen):
        raise ValueError(f"expected at least one value in y, got {describe(values)} with none")
    model = _choose(
        Series(whole.time[seen], whole.values.take(seen, axis=1)), float(sensitivity), num_changes
    )
    starts = seen[model.cuts[1:-1]]
    cuts = np.r_[0, starts, len(order)]
    fit, spikes = _fit_again(whole._replace(straight=model.series.straight), cuts)

    x, segments = np.empty(table.shape), np.empty(len(table), np.int64)
    x[order], segments[order] = fit.T, np.repeat(np.arange(len(cuts) - 1), np.diff(cuts))
    x, indices = x.reshape(values.shape), order[starts]
    arrays = {"indices": indices, "x": x, "segments": segments}
    arrays |= {"before": x[order[seen[model.cuts[1:-1] - 1]]], "after": x[indices]}
    device = y.device if isinstance(y, Tensor) else torch.device("cpu")
    return ChangePoints(
        **{name: moved(torch.from_numpy(array), device) for name, array in arrays.items()},
        times=times.labels[indices],
        description=_describe(model, spikes, num_changes is not None),
        _y=values,
        _time=times.values.copy(),
    )


def _read_series(y: Array) -> np.ndarray:
    entries = read_entries(y)
    if entries.names is not None or entries.categorical:
        raise TypeError(
            "expected y to hold numbers, got text or categories. Pass times as time=..."
        )
    values = entries.values.astype(np.float64)
    if values.ndim not in (1, 2):
        raise ValueError(f"expected y of shape [N] or [N, C], got {describe(values)}")
    if entries.missing is not None:
        values[entries.missing] = np.nan
    if np.isinf(values).any():
        where = first(np.isinf(values))
        raise ValueError(
            f"expected finite values or NaN in y, got {values[where]} at position {where[0]}"
        )
    return values


def _choose(series: Series, sensitivity: float, num_changes: int | None) -> Model:
    size = len(series.time)
    if num_changes and (num_changes + 1) * series.shortest > size:
        most = max(size // series.shortest - 1, 0)
        raise BadArgument(
            "expected ",
            Argument("num_changes"),
            f" of at most {most} for {size} points, got {num_changes}",
        )
    varies = np.fmax.reduce(series.values, axis=1) > np.fmin.reduce(series.values, axis=1)
    counts = np.count_nonzero(~np.isnan(series.values), axis=1)
    varies &= counts >= min(_FEW, counts[varies].max(initial=0))  # Any model would fit fewer.
    if varies.any() and size >= 2 * series.shortest:
        return select(series.time, series.values[varies], sensitivity, num_changes)
    if num_changes:
        raise BadArgument(
            "expected ", Argument("num_changes"), f" of 0 for a constant series, got {num_changes}"
        )
    return Model(series, np.array([0, size]), correlation=0.0)


def _fit_again(whole: Series, cuts: np.ndarray) -> tuple[np.ndarray, int]:
    """The fit of the values as they were given but for gross outliers, and the number of those."""
    kept = whole.values.copy()
    offset = np.nan_to_num(np.fmin.reduce(kept, axis=1, keepdims=True))
    kept -= offset
    unit = np.fmax(np.fmax.reduce(kept, axis=1, keepdims=True), 1e-300)
    kept /= unit
    for row in kept:
        row[_outliers(whole._replace(values=row[None]), cuts)] = np.nan
    spikes = int((np.isnan(kept) & ~np.isnan(whole.values)).sum())
    return whole._replace(values=kept).fitted(cuts) * unit + offset, spikes


def _outliers(one: Series, cuts: np.ndarray) -> np.ndarray:
    seen = np.flatnonzero(~np.isnan(one.values[0]))
    given = one.values[0, seen]
    if len(seen) < 2 * one.shortest or not given.any():
        return seen[:0]
    smooth, clipped = clip_spikes(given)
    departure = abs(given - smooth)
    mostly_level = 2 * np.count_nonzero(np.diff(given)) < len(given)
    if mostly_level and np.count_nonzero(departure) >= _RARE * len(given):
        return seen[:0]
    tame = one.values.copy()
    tame[0, seen] = clipped
    table = one._replace(values=tame).moments(cuts)
    count = np.maximum(table[0, :, COUNT], 1)
    limit = _OUTLIER * (1 + _FEW / count) * np.sqrt(misfits(table, one.straight) / count)
    return seen[departure > np.repeat(limit, np.diff(cuts))[seen]]


def _describe(model: Model, spikes: int, asked: bool) -> str:
    count, straight = len(model.cuts) - 2, model.series.straight
    words = f"no change: one {'straight line' if straight else 'constant level'}"
    if count:
        words = (
            f"{count:,} change{'s' if count > 1 else ''}{', as asked,' if asked else ''} between "
        )
        words += f"{'straight' if straight else 'constant'} pieces"
    if model.drifts:
        words += "; the series drifts, so only large changes count"
    elif model.correlation > 0.25:
        words += f", in noise with an autocorrelation of {model.correlation:.1f}"
    return words + (f"; {spikes:,} spike{'s' if spikes > 1 else ''} ignored" if spikes else "")
