"""`change_points`: validating the series, and converting the fitted model to a result."""

from datetime import timedelta
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._frontend.results import index_of, names_of
from ..._inputs.arguments import describe, first_true, one_of, positive, whole_number
from ..._inputs.missing import read_entries
from ..._inputs.types import Array
from ..._runtime.devices import to_device
from ..._runtime.memory import require_memory
from ..._runtime.messages import Argument, ArgumentError, warn
from .analysis import Analysis, Settings, with_best_periods, with_periods
from .background import with_background
from .cleaning import CLIP, local_scale
from .likelihood import Model, least_squares
from .regularity import held_readings
from .result import ChangePoints
from .search import evidence, partition, polished, settle_removed_points, with_count
from .seasons import Season
from .selection import penalty
from .times import Clock, elapsed, read_times

_BYTES_PER_VALUE = 300
_FEW_POINTS = 8  # A channel with fewer values would fit any model.
_MAX_VALUE = 1e30  # in units of the typical deviation from the median
_SHAPES = {"auto": (False, True), "constant": (False,), "linear": (True,)}


def change_points(
    y: Array,
    *,
    time: Array | None = None,
    num_changes: int | None = None,
    sensitivity: float = 1.0,
    period: float | timedelta | np.timedelta64 | str | None = "auto",
    min_size: int | None = None,
    model: Literal["auto", "constant", "linear"] = "auto",
) -> ChangePoints:
    """Find where a series changes its level or its trend. It needs no tuning, and is repeatable.

    It fits constant or straight pieces and any season, in noise that may be autocorrelated,
    drifting, heavy-tailed and of varying size. The result's ``description`` says what it found.
    Scale and offset make no difference.

    Args:
        y: Numbers of shape ``[N]``, or ``[N, C]`` for series that change together. NaN and masked
            entries are missing. The index of a pandas object is its ``time``, if it holds dates or
            numbers in order.
        time: Numbers or dates, in any order and at any spacing. No change falls between equal ones.
        num_changes: Give exactly so many changes. Spikes then count like any other points.
        sensitivity: Above 1 it finds more changes, and below 1 fewer. It divides the penalty.
        period: The length of a season, as a number of steps, a ``timedelta`` or text like ``"7d"``.
            ``"auto"`` adopts one where it improves the fit enough, and ``None`` never does.
        min_size: The minimum number of points in a piece: 2 by default, or 3 for a straight one.
            If it is given, only shorter excursions count as spikes.
        model: ``"constant"`` or ``"linear"`` pieces. By default the criterion chooses.
    """
    values = _read_series(y)
    table = values[:, None] if values.ndim == 1 else values
    times = read_times(y, time, len(table))
    sensitivity = positive(sensitivity, "sensitivity")
    if num_changes is not None:
        num_changes = whole_number(num_changes, "num_changes", 0)
        if sensitivity != 1:
            raise ArgumentError(
                "expected ", Argument("num_changes"), " or ", Argument("sensitivity"), ", got both"
            )
    require_memory(_BYTES_PER_VALUE * float(table.size), f"A series of shape {list(values.shape)}")
    if np.isnan(table).all():
        raise ValueError(f"expected at least one value in y, got {describe(values)} with none")
    has_times = time is not None or times.values.dtype.kind in "Mm"
    if len(table) < table.shape[1] and (len(table) == 1 or not has_times):
        points = "one point" if len(table) == 1 else f"{len(table):,} points"
        confirm = "" if len(table) == 1 else f", or confirm that by time=range({len(table)})"
        warn(
            f"y of shape {list(table.shape)} is read as {table.shape[1]:,} series of {points}. "
            f"Transpose it{confirm}."
        )

    order = np.argsort(times.values, kind="stable")
    when, clock = elapsed(times.values[order]), Clock.of(times.wall[order])
    rows, offset, unit = _standardised(table[order].T)
    repeats = np.zeros(rows.shape, bool)
    if num_changes is None:
        repeats[:] = [held_readings(row) for row in rows]
    rows[repeats] = np.nan
    seen = np.flatnonzero(~np.isnan(rows).all(axis=0))
    settings = _read_settings(model, min_size, num_changes, len(seen))
    found = _find(when, clock, rows, seen, period, settings, sensitivity, num_changes)

    starts = seen[found.cuts[1:-1]]
    cuts = np.r_[0, starts, len(order)]
    kept = np.where(found.spikes, np.nan, rows - found.season)
    pieces = least_squares(when, kept, cuts, found.linear)

    def by_row(values_in_order: np.ndarray) -> np.ndarray:
        return values_in_order.T[np.argsort(order)].reshape(values.shape)

    x, indices = by_row(pieces * unit + offset), order[starts]
    arrays = {
        "indices": indices,
        "x": x,
        "season": by_row(found.season * unit),
        "segments": np.repeat(np.arange(len(cuts) - 1), np.diff(cuts))[np.argsort(order)],
        "before": x[order[seen[found.cuts[1:-1] - 1]]],
        "after": x[indices],
        "scores": found.scores,
        "intervals": order[seen[found.intervals]],
    }
    notes = found.notes + ["repeated readings count once"] * bool(repeats.any())
    device = y.device if isinstance(y, Tensor) else torch.device("cpu")
    return ChangePoints(
        **{name: to_device(torch.from_numpy(array), device) for name, array in arrays.items()},
        times=times.labels[indices],
        periods=found.periods,
        description="; ".join([_headline(len(indices), found.linear, num_changes), *notes]),
        _y=values,
        _time=times.values.copy(),
        _index=index_of(len(table), y),
        _columns=names_of(y),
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


def _standardised(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return `rows` [C, N] in units that no outlier affects, with their offset and that unit."""
    offset, unit = np.zeros((len(rows), 1)), np.ones((len(rows), 1))
    for c, row in enumerate(rows):
        if len(known := row[~np.isnan(row)]):
            offset[c] = np.quantile(known, 0.5, method="lower")
            deviations = abs(known - offset[c])
            unit[c] = np.quantile(deviations, 0.9, method="lower") or deviations.max() or 1
    with np.errstate(over="ignore"):
        return (
            np.ascontiguousarray(((rows - offset) / unit).clip(-_MAX_VALUE, _MAX_VALUE)),
            offset,
            unit,
        )


def _read_settings(model: str, min_size: int | None, count: int | None, size: int) -> Settings:
    shapes = _SHAPES[one_of(model, "model", _SHAPES)]
    min_size = None if min_size is None else whole_number(min_size, "min_size", 1)
    # A line through two points would fit them exactly.
    min_sizes = {linear: max(min_size or 2, 3 if linear else 1) for linear in shapes}
    if count:
        most = max(size // min(min_sizes.values()) - 1, 0)
        if count > most:
            cause = f" of at most {most} for {size} points, got {count}"
            raise ArgumentError("expected ", Argument("num_changes"), cause)
        min_sizes = {linear: n for linear, n in min_sizes.items() if (count + 1) * n <= size}
    return Settings(min_sizes, longest_spike=0 if count else min((min_size or 3) - 1, 2))


class _Found(NamedTuple):
    cuts: np.ndarray  # This and `intervals` count only the points that were analysed.
    linear: bool
    season: np.ndarray  # [C, N]
    spikes: np.ndarray  # [C, N]
    notes: list[str]
    periods: tuple[float, ...] = ()
    scores: np.ndarray = np.empty(0)
    intervals: np.ndarray = np.empty((0, 2), np.int64)


def _find(
    time: np.ndarray,
    clock: Clock,
    rows: np.ndarray,
    seen: np.ndarray,
    period: Any,
    settings: Settings,
    sensitivity: float,
    count: int | None,
) -> _Found:
    """Analyse the points `seen` of those `rows` that vary."""
    auto = isinstance(period, str) and period == "auto"
    periods = [] if auto or period is None else [clock.in_steps(period)]
    counts = np.count_nonzero(~np.isnan(rows), axis=1)
    varies = np.fmax.reduce(rows, axis=1) > np.fmin.reduce(rows, axis=1)
    varies &= counts >= min(_FEW_POINTS, counts[varies].max(initial=0))
    season, spikes = np.zeros(rows.shape), np.zeros(rows.shape, bool)
    if not varies.any() or len(seen) < 4:
        if count:
            cause = f" of 0 for a constant series or one this short, got {count}"
            raise ArgumentError("expected ", Argument("num_changes"), cause)
        return _Found(np.array([0, len(seen)]), all(settings.min_sizes), season, spikes, notes=[])

    part = np.ix_(varies, seen)
    series = (time[seen], clock.phase[seen], rows[part])
    if auto:
        analysis = with_best_periods(*series, list(clock.calendar().values()), settings)
    else:
        analysis = with_periods(*series, periods, settings)
    fit, wandering = with_background(analysis.fit, settings.min_sizes)
    cuts = fit.cuts
    if count is not None:
        cuts = _with_exact_count(fit.model, cuts, count)
    elif sensitivity != 1:
        scaled = penalty(fit.model, 0) / sensitivity
        cuts = polished(fit.model, scaled, partition(fit.model, scaled))

    season[varies] = sum(one.at(clock.phase) for one in analysis.seasons)
    adjusted = (rows - season)[part]
    cuts = settle_removed_points(fit.model, cuts, adjusted, analysis.clean)
    clipped = abs(adjusted - analysis.clean)
    # A spike that was clipped by as many standard deviations again is left out of the fit.
    limits = CLIP * np.array([local_scale(row) for row in analysis.clean])
    spikes[part] = ~(clipped <= limits) & ~np.isnan(rows[part])
    notes = _notes(analysis, clock, wandering, int(spikes.sum()))
    periods = [one.period for one in analysis.seasons]
    return _Found(
        cuts, fit.model.linear, season, spikes, notes, tuple(periods), *evidence(fit.model, cuts)
    )


def _with_exact_count(model: Model, cuts: np.ndarray, count: int) -> np.ndarray:
    if len(cuts) - 2 < count:  # A lower penalty also finds the pairs that no single split would.
        cuts = partition(model, penalty(model, count) / 4)
    found = with_count(model, cuts, count)
    if len(found) - 2 == count:
        return found
    # The pieces are too short to split, so start again from as many as there can be.
    time, places = model.series.time, [0]
    for place in (np.flatnonzero(np.diff(time)) + 1).tolist():
        if places[-1] + model.min_size <= place <= len(time) - model.min_size:
            places.append(place)
    if len(places) - 1 < count:
        cause = f" of at most {len(places) - 1} here, got {count}"
        raise ArgumentError("expected ", Argument("num_changes"), cause)
    return with_count(model, np.array([*places, len(time)]), count)


def _headline(count: int, linear: bool, asked: int | None) -> str:
    if not count:
        return f"no change: one {'straight line' if linear else 'constant level'}"
    changes = f"{count:,} change{'s' if count > 1 else ''}{'' if asked is None else ', as asked,'}"
    return f"{changes} between {'straight' if linear else 'constant'} pieces"


def _notes(analysis: Analysis, clock: Clock, wandering: float, spikes: int) -> list[str]:
    notes = [_describe_season(season, clock) for season in analysis.seasons]
    if wandering > 0.5 or analysis.fit.model.noise.drift:
        notes.append("the series drifts, so only large changes count")
    elif (correlation := analysis.fit.model.noise.correlation) > 0.25:
        notes.append(f"noise with an autocorrelation of {correlation:.2g}")
    return notes + [f"{spikes:,} spike{'s' if spikes > 1 else ''} ignored"] * bool(spikes)


def _describe_season(season: Season, clock: Clock) -> str:
    calendar = clock.calendar()
    name = next((name for name in calendar if np.isclose(calendar[name], season.period)), None)
    if name == "weekly" and "daily" in calendar and season.gains[:, 7::7].any():
        name = "daily and weekly"
    return f"a {name} season" if name else f"a season of {season.period:.6g} steps"
