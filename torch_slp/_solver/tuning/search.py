"""Finding the least of an error over log `lam`, with few evaluations."""

import math
from collections.abc import Callable
from typing import NamedTuple

_CLOSE = math.log(1.1)  # Nearer values of `lam` do not differ in their error.
_TIE = 1e-7  # Errors that differ by this share are equal.
_GROWTH = 1.4  # of each step over the last


class Found(NamedTuple):
    lam: float
    edge: int  # −1 or 1 if the error still fell at the least or the greatest `lam`, else 0


def _vertex(errors: dict[float, float], lower: float, best: float, upper: float) -> float:
    """That of the parabola through three places."""
    left, right = ((errors[p] - errors[best]) / abs(p - best) for p in (lower, upper))
    share = left / (left + right) if min(left, right) >= 0 < left + right else 0.5
    return (lower + best + share * (upper - lower)) / 2


def _best(errors: dict[float, float]) -> tuple[float | None, float, float | None]:
    """The best place and its neighbours. A tie means that all is flat, and goes to the lesser."""
    least = min(errors.values())
    best = min(p for p in errors if errors[p] <= least + _TIE * abs(least))
    lower = max((p for p in errors if p < best), default=None)
    return lower, best, min((p for p in errors if p > best), default=None)


def close_in(error: Callable[[float], float], first: float, factor: float, trials: int) -> Found:
    """From a good guess: walk downhill with growing steps, and then try vertices of parabolas."""
    errors: dict[float, float] = {}
    place, step = 0.0, math.log(factor)
    for _ in range(trials):
        errors[place] = error(first * math.exp(place))
        lower, best, upper = _best(errors)
        if lower is None or upper is None:
            place = best + step if upper is None else best - step
            step *= _GROWTH if len(errors) > 1 else 1
            continue
        place = _vertex(errors, lower, best, upper)
        if abs(place - best) < _CLOSE:
            break
    return Found(first * math.exp(best), -1 if lower is None else 1 if upper is None else 0)


def scan(
    error: Callable[[float], float], first: float, factor: float, steps: range, patience: int
) -> Found:
    """Try `first` times powers of `factor`, in `steps`, until `patience` on each side are worse.

    The result lies between those, and so moves smoothly when two of them change places.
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
        return Found(first * factor**best, -1 if lower is None else 1)
    if errors[upper] <= errors[best] * (1 + _TIE):  # More smoothing changes nothing any more.
        return Found(first * factor**best, 1)
    return Found(first * factor ** _vertex(errors, lower, best, upper), 0)
