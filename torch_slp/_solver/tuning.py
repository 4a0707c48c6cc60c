"""Choosing `lam` from the data, with a few solves that each start from the nearest before.

A fit under "l1" has as many degrees of freedom as segments (Tibshirani and Taylor 2011), so
‖x − y‖² + 2σ²·segments estimates its error up to a constant: Stein's unbiased risk estimate (SURE).
Where that does not apply, a quarter of the labels is held out and predicted.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._backends.host.adjoint import number_segments
from .._compile import JIT
from .._graph.edges import components
from .._graph.prepared import Prepared
from .._graph.rooted import is_forest
from .labels import Labels, one_hot, present_classes
from .noise import noise_levels
from .options import DEFAULT_MAX_ITER, Options
from .solution import Solution

Solve = Callable[[Labels, Prepared, Options, Solution | None], Solution]

_SOLVES = 6
_MOSTLY = 0.8  # With a lesser share of the nodes observed, the gaps matter more than the noise.
_LEAST_LABELS = 4
_CLOSE = math.log(1.1)  # Nearer values of `lam` do not differ in their error.


def choose_lam(
    labels: Labels, graph: Prepared, options: Options, solve: Solve
) -> tuple[float, Solution | None]:
    """`lam`, and a solution to start from."""
    trust = np.ones(len(labels.values)) if labels.node_weight is None else labels.node_weight
    soft = np.flatnonzero(labels.observed.any(axis=1) & (trust < np.inf))
    if len(soft) < _LEAST_LABELS:
        raise ValueError(
            f'expected at least {_LEAST_LABELS} labelled nodes that are not hard for lam="auto", '
            f"got {len(soft)}"
        )
    if not graph.edges.count:
        return 0.0, None
    weight = graph.host_weight()
    total = graph.edges.count if weight is None else float(weight.sum(dtype=float))
    unit = float(trust[soft].mean()) * graph.num_nodes / (2 * total)  # of c over the degree
    options = replace(
        options, method="auto", callback=None, max_iter=DEFAULT_MAX_ITER, fused=JIT, backend="auto"
    )
    apart = options.penalty == "l1" or (options.penalty, labels.values.shape[1]) == ("l2", 1)
    even = not np.ptp(trust[labels.observed.any(axis=1)].clip(max=1e300))
    if labels.kind == "signal" and apart and even and labels.observed.mean(axis=0).min() >= _MOSTLY:
        return _by_sure(labels, graph, replace(options, tol=1e-4), solve, unit)
    return _by_holding_out(labels, graph, replace(options, tol=1e-3), solve, unit, soft)


def _by_sure(
    labels: Labels, graph: Prepared, options: Options, solve: Solve, unit: float
) -> tuple[float, Solution | None]:
    edges, values, observed = graph.edges, labels.values, labels.observed
    noise = noise_levels(edges, values, observed)
    if not noise.any():
        return 0.0, None
    complete = observed.all()

    def risk(solution: Solution) -> float:
        x = np.ascontiguousarray(solution.x.double().numpy().reshape(values.shape).T)
        segments = np.empty(x.shape, np.uint32)
        number_segments(edges.ends, np.ones(1), x, segments)
        if complete:
            counts = segments.max(axis=1) + 1.0
        else:
            counts = np.array(
                [
                    np.count_nonzero(np.bincount(s[seen]))
                    for s, seen in zip(segments, observed.T, strict=True)
                ]
            )
        errors = x.T - values if complete else (x.T - values)[observed]
        return float(np.square(errors).sum() + 2 * noise**2 @ counts)

    first, factor = 5 * unit * float(np.sqrt(np.mean(noise**2))), 1.5
    if forest := is_forest(edges):  # There the best `lam` grows with the length of the segments.
        first, factor = 0.4 * first * (graph.num_nodes / edges.derived(components)[1]) ** 0.28, 2.0

    def fit(lam: float, init: Solution | None) -> Solution:
        return solve(labels, graph, replace(options, lam=lam), None if forest else init)

    lam, solution = _search(fit, risk, first, factor, _SOLVES - forest)
    return lam, None if forest else solution  # A forest's direct solution needs no start.


def _by_holding_out(
    labels: Labels, graph: Prepared, options: Options, solve: Solve, unit: float, soft: np.ndarray
) -> tuple[float, Solution | None]:
    # Multiples of the golden ratio spread evenly, and follow no period of the numbering.
    held = soft[(np.arange(1, len(soft) + 1) * 0.6180339887498949) % 1 < 0.25]
    if labels.kind == "classes":  # Each class keeps a label, and so its column.
        kept = soft[np.unique(labels.values[soft, 0], return_index=True)[1]]
        truth = one_hot(labels, present_classes(labels), np.dtype(float), np.nan)
    else:
        kept, truth = (
            labels.observed.argmax(axis=0),
            np.where(labels.observed, labels.values, np.nan),
        )
    held, observed = np.setdiff1d(held, kept), labels.observed.copy()
    observed[held] = False
    if not len(held):
        raise ValueError('expected labels to hold out for lam="auto", got only one for each class')
    spread = float(np.sqrt(np.nanvar(truth, axis=0, dtype=float).mean()))
    if not spread:
        return 0.0, None
    rest, trust = labels._replace(observed=observed), labels.node_weight
    counts = 1.0 if trust is None else trust[held, None]

    def error(solution: Solution) -> float:
        x = solution.x.double().numpy().reshape(truth.shape)
        return float(np.nansum(counts * np.square(x[held] - truth[held])))

    first = unit * observed.mean() * (3.0 if options.penalty == "squared" else spread)
    lam, _ = _search(
        lambda lam, init: solve(rest, graph, replace(options, lam=lam), init),
        error,
        first,
        2.5,
        _SOLVES,
    )
    # More labels resist that much more smoothing.
    return lam * float(labels.observed.sum() / observed.sum()), None


def _search(
    solve: Callable[[float, Solution | None], Solution],
    error: Callable[[Solution], float],
    first: float,
    factor: float,
    solves: int,
) -> tuple[float, Solution]:
    """Walk downhill in log `lam` with growing steps, and then try the vertices of parabolas."""
    errors: dict[float, float] = {}
    place, step, best, kept = 0.0, math.log(factor), 0.0, None
    for _ in range(solves):
        solution = solve(first * math.exp(place), kept)
        errors[place] = error(solution)
        # A tie means that all is flat, so it goes to the lesser `lam`.
        if kept is None or errors[place] < errors[best] * (1 + (1e-6 if place < best else -1e-6)):
            best, kept = place, solution
        lower = max((p for p in errors if p < best), default=None)
        upper = min((p for p in errors if p > best), default=None)
        if lower is None or upper is None:
            place = best + step if upper is None else best - step
            step *= 1.4 if len(errors) > 1 else 1
            continue
        left, right = ((errors[p] - errors[best]) / abs(p - best) for p in (lower, upper))
        share = left / (left + right) if min(left, right) >= 0 < left + right else 0.5
        place = (lower + best + share * (upper - lower)) / 2
        if abs(place - best) < _CLOSE:
            break
    assert kept is not None
    return first * math.exp(best), kept
