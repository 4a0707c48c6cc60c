"""Minimising an error over log `lam` with few evaluations."""

import math
from collections.abc import Callable
from typing import NamedTuple

_RESOLUTION = math.log(1.1)  # Closer values of `lam` are not worth distinguishing.
_TIE = 1e-7  # Errors with a smaller relative difference count as equal.
_GROWTH = 1.4  # Each step is this many times as long as the last.


class SearchResult(NamedTuple):
    lam: float
    boundary: int  # −1 or 1 if the error was still falling at the lower or upper end, else 0


def _parabola_vertex(errors: dict[float, float], lower: float, best: float, upper: float) -> float:
    """Return the vertex of the parabola through three evaluated points."""
    left, right = ((errors[p] - errors[best]) / abs(p - best) for p in (lower, upper))
    fraction = left / (left + right) if min(left, right) >= 0 < left + right else 0.5
    return (lower + best + fraction * (upper - lower)) / 2


def _best(errors: dict[float, float]) -> tuple[float | None, float, float | None]:
    """Return the best point between its neighbours.

    A tie means a constant fit, and goes to the smaller.
    """
    smallest = min(errors.values())
    best = min(p for p in errors if errors[p] <= smallest + _TIE * abs(smallest))
    lower = max((p for p in errors if p < best), default=None)
    return lower, best, min((p for p in errors if p > best), default=None)


def parabolic_search(
    error: Callable[[float], float], first: float, factor: float, trials: int
) -> SearchResult:
    """Bracket the minimum with growing steps, and refine it by parabolic interpolation."""
    errors: dict[float, float] = {}
    position, step = 0.0, math.log(factor)
    for _ in range(trials):
        errors[position] = error(first * math.exp(position))
        lower, best, upper = _best(errors)
        if lower is None or upper is None:
            position = best + step if upper is None else best - step
            step *= _GROWTH if len(errors) > 1 else 1
            continue
        position = _parabola_vertex(errors, lower, best, upper)
        if abs(position - best) < _RESOLUTION:
            break
    return SearchResult(first * math.exp(best), -1 if lower is None else 1 if upper is None else 0)


def grid_search(
    error: Callable[[float], float], first: float, factor: float, steps: range, patience: int
) -> SearchResult:
    """Search the grid `first` · `factor` ** `steps` until `patience` points on each side are worse.

    The result is interpolated, so it changes smoothly when two grid points swap ranks.
    """
    errors = {0.0: error(first)}
    while True:
        lower, best, upper = _best(errors)
        wanted = [best + side * k for k in range(1, patience + 1) for side in (1, -1)]
        wanted = [p for p in wanted if int(p) in steps and p not in errors]
        if not wanted:
            break
        errors[wanted[0]] = error(first * factor ** wanted[0])
    if lower is None or upper is None:
        return SearchResult(first * factor**best, -1 if lower is None else 1)
    if errors[upper] <= errors[best] * (1 + _TIE):  # More smoothing no longer changes the fit.
        return SearchResult(first * factor**best, 1)
    return SearchResult(first * factor ** _parabola_vertex(errors, lower, best, upper), 0)


def ramp(value: float, start: float, end: float) -> float:
    """Rise linearly from 0 at `start` to 1 at `end`, so that `lam` never jumps with the data."""
    return min(max((value - start) / (end - start), 0.0), 1.0)
