"""Choosing `lam` from the data, with a few solves that each start from the nearest before.

A fit under "l1" has as many degrees of freedom as segments (Tibshirani and Taylor 2011), so
‖x − y‖² + 2σ²·segments estimates its error up to a constant: Stein's unbiased risk estimate (SURE).
Where that does not apply, a quarter of the labels is held out and predicted.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._graph.connected import components, number_segments
from .._graph.rooted import is_forest
from .._problem.answer import Answer, Start
from .._problem.penalties import branch
from .._problem.problem import Problem
from .._runtime.messages import Argument, BadArgument
from .loop import minimise
from .noise import noise_levels
from .options import Options

_SOLVES = 6
_MOSTLY = 0.8  # With a lesser share of the nodes observed, the others matter more than the noise.
_LEAST_LABELS = 4
_AUTO = Argument("lam", "auto")
# The first guesses lie near the best `lam` on photographs and on staircases of many lengths.
_PER_NOISE = 5  # times the noise, over the degree
_FOREST_SHARE, _FOREST_GROWTH = 0.4, 0.28  # On a forest it grows as this power of the length.
_SMOOTH_LAM = 3.0  # under "squared", where it has no unit
# about how far off each guess may be
_STEP = 1.5
_FOREST_STEP = 2.0
_HELD_OUT_STEP = 2.5
_CLOSE = math.log(1.1)  # Nearer values of `lam` do not differ in their error.


def choose_lam(problem: Problem, options: Options) -> tuple[float, Start | None]:
    """`lam`, and a point to start from."""
    graph, observed = problem.graph, problem.observed
    trust = np.ones(len(observed)) if problem.node_weight is None else problem.node_weight
    soft = np.flatnonzero(observed.any(axis=1) & (trust < np.inf))
    if len(soft) < _LEAST_LABELS:
        raise BadArgument(
            f"expected at least {_LEAST_LABELS} labelled nodes that are not hard for ",
            _AUTO,
            f", got {len(soft)}",
        )
    if not graph.edges.count:
        return 0.0, None
    weight = graph.host_weight()
    total = graph.edges.count if weight is None else float(weight.sum(dtype=float))
    unit = float(trust[soft].mean()) * graph.num_nodes / (2 * total)  # of c over the degree
    options = Options(progress=options.progress)
    one_channel = observed.shape[1] == 1
    apart = branch(problem.penalty.name, {"l1": True, "l2": one_channel, "squared": False})
    even = not np.ptp(trust[observed.any(axis=1)].clip(max=1e300))
    if not problem.of_classes and apart and even and observed.mean(axis=0).min() >= _MOSTLY:
        return _by_sure(problem, replace(options, tol=1e-4), unit)
    return _by_holding_out(problem, replace(options, tol=1e-3), unit, soft), None


def _by_sure(problem: Problem, options: Options, unit: float) -> tuple[float, Start | None]:
    edges, observed = problem.graph.edges, problem.observed
    noise = noise_levels(edges, problem.targets, observed)
    if not noise.any():
        return 0.0, None
    complete = observed.all()

    def risk(answer: Answer) -> float:
        x = np.ascontiguousarray(answer.x.T, float)
        segments = np.empty(x.shape, np.uint32)
        number_segments(edges.ends, np.ones(1), x, segments)
        if complete:
            counts = segments.max(axis=1) + 1.0
        else:
            pairs = zip(segments, observed.T, strict=True)
            counts = np.array([np.count_nonzero(np.bincount(s[seen])) for s, seen in pairs])
        errors = x.T - problem.targets
        return float(
            np.square(errors if complete else errors[observed]).sum() + 2 * noise**2 @ counts
        )

    first, factor = _PER_NOISE * unit * float(np.sqrt(np.mean(noise**2))), _STEP
    if forest := is_forest(edges):
        length = edges.num_nodes / edges.derived(components)[1]
        first, factor = _FOREST_SHARE * first * length**_FOREST_GROWTH, _FOREST_STEP

    def fit(lam: float, near: Answer | None) -> Answer:
        start = None if forest or near is None else near.as_start()
        return minimise(replace(problem, lam=lam), options, start)

    lam, answer = _search(fit, risk, first, factor, _SOLVES - forest)
    return lam, None if forest else answer.as_start()  # A direct answer needs no start.


def _by_holding_out(problem: Problem, options: Options, unit: float, soft: np.ndarray) -> float:
    # Multiples of the golden ratio spread evenly, and follow no period of the numbering.
    held = soft[(np.arange(1, len(soft) + 1) * 0.6180339887498949) % 1 < 0.25]
    truth, targets = (
        problem.targets.astype(float) if problem.of_classes else problem.targets,
        problem.targets.copy(),
    )
    if problem.of_classes:  # Each class keeps a label.
        kept = soft[np.unique(truth[soft].argmax(axis=1), return_index=True)[1]]
    else:
        kept = problem.observed.argmax(axis=0)
    held = np.setdiff1d(held, kept)
    if not len(held):
        raise BadArgument(
            "expected labels to hold out for ", _AUTO, ", got only one for each class"
        )
    targets[held] = np.nan
    spread = float(np.sqrt(np.nanvar(truth, axis=0, dtype=float).mean()))
    if not spread:
        return 0.0
    rest = replace(problem, targets=targets)
    counts = 1.0 if problem.node_weight is None else problem.node_weight[held, None]

    def error(answer: Answer) -> float:
        return float(np.nansum(counts * np.square(answer.x[held].astype(float) - truth[held])))

    def fit(lam: float, near: Answer | None) -> Answer:
        return minimise(replace(rest, lam=lam), options, None if near is None else near.as_start())

    size = branch(problem.penalty.name, {"l1": spread, "l2": spread, "squared": _SMOOTH_LAM})
    lam, _ = _search(fit, error, unit * rest.observed.mean() * size, _HELD_OUT_STEP, _SOLVES)
    # More labels resist that much more smoothing.
    return lam * float(problem.observed.sum() / rest.observed.sum())


def _search(
    solve: Callable[[float, Answer | None], Answer],
    error: Callable[[Answer], float],
    first: float,
    factor: float,
    solves: int,
) -> tuple[float, Answer]:
    """Walk downhill in log `lam` with growing steps, and then try the vertices of parabolas."""
    errors: dict[float, float] = {}
    place = 0.0
    step = math.log(factor)
    best = 0.0
    kept = None
    for _ in range(solves):
        answer = solve(first * math.exp(place), kept)
        errors[place] = error(answer)
        # A tie means that all is flat, so it goes to the lesser `lam`.
        if kept is None or errors[place] < errors[best] * (1 + (1e-6 if place < best else -1e-6)):
            best, kept = place, answer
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
