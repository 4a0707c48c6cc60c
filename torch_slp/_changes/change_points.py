"""`change_points`: validating the series, and converting the selected model to a result."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._api.frames import index_of, names_of
from .._inputs.arguments import Array, describe, first_true, non_negative, whole_number
from .._inputs.missing import read_entries
from .._runtime.devices import to_device
from .._runtime.memory import require_memory
from .._runtime.messages import Argument, ArgumentError
from .costs import COUNT, Series, piece_costs
from .result import ChangePoints
from .selection import Model, clip_spikes, select
from .times import elapsed, read_times

_BYTES_PER_VALUE = 200
_OUTLIER = 6.0  # A point this many standard deviations from its piece is left out of the final fit.
# With this few points the standard deviation is uncertain, and that limit is doubled.
_FEW_POINTS = 8
_MAX_SPIKE_FRACTION = (
    0.005  # Departures from an exact level are spikes if rarer than this, and are counts otherwise.
)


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
        sensitivity: Above 1 it finds more changes, and below 1 fewer. It divides the penalty.
    """
    values = _read_series(y)
    table = values[:, None] if values.ndim == 1 else values
    times = read_times(y, time, len(table))
    if non_negative(sensitivity, "sensitivity") == 0:
        raise ArgumentError("expected ", Argument("sensitivity"), " > 0, got 0")
    if num_changes is not None:
        num_changes = whole_number(num_changes, "num_changes", 0)
        if sensitivity != 1:
            raise ArgumentError(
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
    fit, spikes = _refit(whole._replace(linear=model.series.linear), cuts)

    x, segments = np.empty(table.shape), np.empty(len(table), np.int64)
    x[order], segments[order] = fit.T, np.repeat(np.arange(len(cuts) - 1), np.diff(cuts))
    x, indices = x.reshape(values.shape), order[starts]
    arrays = {"indices": indices, "x": x, "segments": segments}
    arrays |= {"before": x[order[seen[model.cuts[1:-1] - 1]]], "after": x[indices]}
    device = y.device if isinstance(y, Tensor) else torch.device("cpu")
    return ChangePoints(
        **{name: to_device(torch.from_numpy(array), device) for name, array in arrays.items()},
        times=times.labels[indices],
        description=_describe(model, spikes, num_changes is not None),
        _y=values,
        _index=index_of(len(table), y),
        _columns=names_of(y),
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
        where = first_true(np.isinf(values))
        raise ValueError(
            f"expected finite values or NaN in y, got {values[where]} at position {where[0]}"
        )
    return values


def _choose(series: Series, sensitivity: float, num_changes: int | None) -> Model:
    size = len(series.time)
    if num_changes and (num_changes + 1) * series.min_size > size:
        max_changes = max(size // series.min_size - 1, 0)
        raise ArgumentError(
            "expected ",
            Argument("num_changes"),
            f" of at most {max_changes} for {size} points, got {num_changes}",
        )
    varies = np.fmax.reduce(series.values, axis=1) > np.fmin.reduce(series.values, axis=1)
    counts = np.count_nonzero(~np.isnan(series.values), axis=1)
    # A channel with fewer values would fit any model.
    varies &= counts >= min(_FEW_POINTS, counts[varies].max(initial=0))
    if varies.any() and size >= 2 * series.min_size:
        return select(series.time, series.values[varies], sensitivity, num_changes)
    if num_changes:
        raise ArgumentError(
            "expected ", Argument("num_changes"), f" of 0 for a constant series, got {num_changes}"
        )
    return Model(series, np.array([0, size]), correlation=0.0)


def _refit(whole: Series, cuts: np.ndarray) -> tuple[np.ndarray, int]:
    """Fit the original values without gross outliers. Return the fit and the number of outliers."""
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
    if len(seen) < 2 * one.min_size or not given.any():
        return seen[:0]
    smooth, clipped = clip_spikes(given)
    departure = abs(given - smooth)
    mostly_level = 2 * np.count_nonzero(np.diff(given)) < len(given)
    if mostly_level and np.count_nonzero(departure) >= _MAX_SPIKE_FRACTION * len(given):
        return seen[:0]
    without_spikes = one.values.copy()
    without_spikes[0, seen] = clipped
    table = one._replace(values=without_spikes).moments(cuts)
    count = np.maximum(table[0, :, COUNT], 1)
    limit = _OUTLIER * (1 + _FEW_POINTS / count) * np.sqrt(piece_costs(table, one.linear) / count)
    return seen[departure > np.repeat(limit, np.diff(cuts))[seen]]


def _describe(model: Model, spikes: int, asked: bool) -> str:
    count, linear = len(model.cuts) - 2, model.series.linear
    words = f"no change: one {'straight line' if linear else 'constant level'}"
    if count:
        words = (
            f"{count:,} change{'s' if count > 1 else ''}{', as asked,' if asked else ''} between "
        )
        words += f"{'straight' if linear else 'constant'} pieces"
    if model.drifts:
        words += "; the series drifts, so only large changes count"
    elif model.correlation > 0.25:
        words += f", in noise with an autocorrelation of {model.correlation:.1f}"
    return words + (f"; {spikes:,} spike{'s' if spikes > 1 else ''} ignored" if spikes else "")
