"""Choosing `lam` by cross-validation, refined by Stein's unbiased risk estimate (SURE).

A fit under "l1" has as many degrees of freedom as segments (Tibshirani and Taylor 2011), so SURE is
its loss plus 2σ² times the number of segments. For independent noise of constant variance, SURE is
far more precise than cross-validation. Most other noise makes it smooth too little, so its choice
stands only as far as held-out nodes do not favour a larger `lam`.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._graph.components import components, label_segments
from ..._graph.edges import Edges
from ..._graph.forests import is_forest
from ..._problem.operations import Operation
from ..._problem.problem import SQUARED_LOSS, Problem, WarmStart
from ..._runtime.messages import Argument, ArgumentError
from ..dispatch import minimise
from ..loop import Options
from ..noise import measure_noise, nodes_on
from .cross_validation import CrossValidation, ImputedCrossValidation
from .line_search import SearchResult, grid_search, parabolic_search, ramp

_MIN_LABELS = 4
_MAX_SPAN = 1e150  # The search squares the values.
_FAR = 100.0  # An outlier counts as at most this many typical deviations from the median.
_MIN_OBSERVED_FOR_SURE = (
    0.8  # SURE ignores unobserved nodes, so it needs this fraction to be observed.
)
# The initial guesses lie near the best `lam` on photographs and on step functions of many lengths.
_LAM_PER_NOISE = 5  # The guess is this multiple of the noise, divided by the degree.
# On a forest, the guess also grows as a power of the length.
_FOREST_FACTOR, _FOREST_EXPONENT = 0.4, 0.28
_UNITLESS_LAM = 3.0  # This is the guess where `lam` does not scale with the signal.
_STEP, _FOREST_STEP = 1.5, 2.0  # The search starts with steps of these factors.
_TRIALS = 6

_ALTERNATIVE_FACTOR = 3.0  # SURE's choice is tested against a `lam` this many times larger.
# Over these z-scores we blend from SURE's choice to the cross-validated one.
_Z_SCORES = (1.0, 2.5)
# Over these counts of isolated values, we blend from treating a signal as clean to treating it as
# noisy.
_ISOLATED_NODES = (1, 5)
_LAM_PER_ROUGHNESS = (
    3.5  # If all roughness is noise, the best `lam` is this multiple of it, divided by the degree.
)
_FLOOR = 0.01  # No `lam` below this fraction of that guess is tested.
# These are the numbers of nodes to hold out: for the test against one alternative, and for a full
# search on a forest and on other graphs.
_NODES_TO_TEST = 800
_NODES_TO_SEARCH_ON_FOREST, _NODES_TO_SEARCH = 300_000, 350
_GRID_FACTOR, _GRID_EXPONENTS = 2.0, range(-10, 25)
# Over these ratios of coarse to fine variance, the noise comes to count as correlated, unless it is
# as uneven as texture. Photographs with a little white noise reach a ratio of 10.
_CORRELATION_ON_FOREST, _CORRELATION = (2.0, 3.0), (12.0, 20.0)
_UNEVENNESS = (4.0, 2.5)
_TIES = (0.3, 0.15)  # With many ties, as in sparse counts, noise only seems correlated.
_LONG_RUN = 3.3  # For correlated noise, SURE uses this multiple of the coarse variance.
_BLOCK_SIZE = 12  # With correlated noise, blocks of this many nodes are held out together.


class Choice(NamedTuple):
    lam: float
    boundary: int = 0  # as in `SearchResult`
    start: WarmStart | None = None


def choose_lam(problem: Problem, options: Options) -> Choice:
    problem = _winsorised(problem) if not problem.loss.has_unit else problem
    _check_span(problem.targets)
    graph, observed = problem.graph, problem.observed
    node_weight = np.broadcast_to(problem.effective_node_weight, len(observed))
    soft = np.flatnonzero(observed.any(axis=1) & (node_weight < np.inf))
    if len(soft) < _MIN_LABELS:
        raise ArgumentError(
            f"expected at least {_MIN_LABELS} labelled nodes that are not hard for ",
            Argument("lam", "auto"),
            f", got {len(soft)}",
        )
    total = graph.total_weight()
    mean_node_weight = float(node_weight[soft].mean())
    unit = mean_node_weight * graph.num_nodes / (2 * total or 1)  # the node weight over the degree
    roughness = _roughness(problem)
    if not total or not roughness:  # Every `lam` then gives the same fit.
        return Choice(0.0 if problem.loss is SQUARED_LOSS else unit)
    has_sure = Operation.LEVEL_SETS in problem.operations
    scales = problem.loss.has_unit and problem.penalty.power == 1
    guess = unit * observed.mean() * (roughness if scales else _UNITLESS_LAM)
    if problem.of_classes or observed.mean(axis=0).min() < _MIN_OBSERVED_FOR_SURE:
        return Choice(*_cross_validate(problem, soft, guess, blocks=1))

    noise = measure_noise(graph.edges, problem.targets, problem.effective_node_weight)
    forest = is_forest(graph.edges)
    correlated = ramp(noise.coarse_to_fine, *(_CORRELATION_ON_FOREST if forest else _CORRELATION))
    correlated *= ramp(noise.unevenness, *_UNEVENNESS) * ramp(noise.ties, *_TIES)
    roughness_guess = _LAM_PER_ROUGHNESS * guess * _length_factor(graph.edges)
    if has_sure and scales:
        variance = noise.variance * (_LONG_RUN * noise.coarse_to_fine) ** correlated

        def noisy() -> Choice:
            estimate = _minimise_sure(problem, options, variance, unit, mean_node_weight, roughness)
            return _cross_validate_estimate(problem, soft, estimate, roughness_guess)

        flat = noise.ties > 0.5 and problem.loss is SQUARED_LOSS
        return _blend(
            lambda: Choice(0.0, boundary=-1),
            noisy,
            ramp(_count_isolated_values(problem), *_ISOLATED_NODES) if flat else 1.0,
        )
    return _blend(
        lambda: Choice(*_cross_validate(problem, soft, roughness_guess, blocks=1)),
        lambda: Choice(
            *_cross_validate(
                problem, soft, roughness_guess, max(min(_BLOCK_SIZE, len(soft) // 40), 1)
            )
        ),
        correlated,
    )


def _winsorised(problem: Problem) -> Problem:
    """Move far outliers nearer, which does not change the fits that ignore them.

    Otherwise their constant loss would drown the differences between the held-out errors.
    """
    targets = problem.targets.copy()
    for column in targets.T:
        seen = column[~np.isnan(column)]
        median = np.median(seen)
        if (deviations := abs(seen - median)).any():
            reach = _FAR * float(np.median(deviations[deviations > 0]))
            column[:] = column.astype(float).clip(median - reach, median + reach)
    return replace(problem, targets=targets)


def _check_span(targets: np.ndarray) -> None:
    span = float(np.nanmax(targets)) - float(np.nanmin(targets))
    if span and not 1 / _MAX_SPAN < span < _MAX_SPAN:
        raise ArgumentError(
            f"expected values that span between {1 / _MAX_SPAN:g} and {_MAX_SPAN:g} for ",
            Argument("lam", "auto"),
            f", got a span of {span:g}; rescale y",
        )


def _roughness(problem: Problem) -> float:
    """Return the RMS difference between neighbours, or the standard deviation if too few are
    observed.
    """
    ends = problem.graph.edges.ends[:, :: problem.graph.edges.count // 100_000 + 1]
    lower_end, upper_end = problem.targets[ends].astype(float)
    squares = np.square(lower_end - upper_end)
    squares = squares[~np.isnan(squares)]
    if len(squares) >= 20 and squares.any():
        return math.sqrt(squares.mean())
    return math.sqrt(np.nanvar(problem.targets, axis=0, dtype=float).mean())


def _length_factor(edges: Edges) -> float:
    if not is_forest(edges):
        return 1.0
    return _FOREST_FACTOR * (edges.num_nodes / edges.derived(components)[1]) ** _FOREST_EXPONENT


def _blend(first: Callable[[], Choice], second: Callable[[], Choice], fraction: float) -> Choice:
    if fraction in (0, 1):
        return second() if fraction else first()
    one, other = first(), second()
    if not one.lam or not other.lam:
        return Choice((1 - fraction) * one.lam + fraction * other.lam)
    return Choice(
        one.lam ** (1 - fraction) * other.lam**fraction,
        one.boundary if one.boundary == other.boundary else 0,
    )


def _cross_validate(problem: Problem, soft: np.ndarray, guess: float, blocks: int) -> SearchResult:
    cheap = is_forest(problem.graph.edges)
    validation = CrossValidation(
        problem, soft, _NODES_TO_SEARCH_ON_FOREST if cheap else _NODES_TO_SEARCH * blocks, blocks
    )
    return grid_search(
        validation.error, guess, _GRID_FACTOR, _GRID_EXPONENTS, patience=3 if cheap else 1
    )


def _cross_validate_estimate(
    problem: Problem, soft: np.ndarray, estimate: Choice, roughness_guess: float
) -> Choice:
    """Test SURE's `estimate` on held-out nodes, and cross-validate instead if it loses."""
    validation_set = ImputedCrossValidation(problem, soft, _NODES_TO_TEST)
    lam = max(estimate.lam, _FLOOR * roughness_guess)
    alternatives = [max(_ALTERNATIVE_FACTOR * lam, roughness_guess)]
    if problem.loss.dispersion is not None:  # Counts can also be underdispersed.
        alternatives.append(lam / _ALTERNATIVE_FACTOR)
    z_score, alternative = max(
        (validation_set.z_score(lam, other), other) for other in alternatives
    )
    return _blend(
        lambda: estimate,
        lambda: Choice(*_cross_validate(problem, soft, alternative, blocks=1)),
        ramp(z_score, *_Z_SCORES),
    )


def _count_isolated_values(problem: Problem) -> int:
    """Count the nodes that differ from all their neighbours. Even sparse noise leaves some."""
    ends, count = problem.graph.edges.ends, 0
    for column in problem.targets.T:
        steps = abs(column[ends[0]] - column[ends[1]])
        differs, agrees = (
            nodes_on(ends, chosen, len(column)) for chosen in (steps > 0, steps == 0)
        )
        count = max(count, int((differs & ~agrees).sum()))
    return count


def _minimise_sure(
    problem: Problem,
    options: Options,
    variance: np.ndarray,
    unit: float,
    node_weight: float,
    roughness: float,
) -> Choice:
    """Search for the `lam` that minimises SURE. `node_weight` is the mean node weight."""
    edges, loss = problem.graph.edges, problem.loss
    deviation = math.sqrt(variance.mean() / node_weight)
    if loss.dispersion is not None:
        variance, deviation = np.full_like(variance, loss.dispersion), deviation or roughness
    if not variance.any():
        return Choice(0.0, boundary=-1)
    c = problem.effective_node_weight
    counted = problem.observed & (c < np.inf)[:, None]
    complete, forest = counted.all(), is_forest(edges)
    answers: dict[float, tuple[float, WarmStart]] = {}  # It holds only the best fit so far.

    def risk(lam: float) -> float:
        start = None if forest or not answers else next(iter(answers.values()))[1]
        answer = minimise(replace(problem, lam=lam), Options(progress=options.progress), start)
        x = np.ascontiguousarray(answer.x.T, float)
        segments = np.empty(x.shape, np.uint32)
        label_segments(edges.ends, np.ones(1), x, segments)
        costs, counts = loss.cost(problem.targets.T, x), segments.max(axis=1) + 1.0
        if not complete:
            pairs = zip(segments, counted.T, strict=True)
            counts = np.array([np.count_nonzero(np.bincount(s[seen])) for s, seen in pairs])
            costs = np.where(counted.T, costs, 0)
        value = float((costs * np.where(c < np.inf, c, 0)).sum() + 2 * variance @ counts)
        if all(value < smallest for smallest, _ in answers.values()):
            answers.clear()
            answers[lam] = value, answer.as_start()
        return value

    first = _LAM_PER_NOISE * unit * deviation * _length_factor(edges)
    found = parabolic_search(risk, first, _FOREST_STEP if forest else _STEP, _TRIALS - forest)
    ((_, start),) = answers.values()
    # On a forest the method is direct and needs no warm start.
    return Choice(found.lam, found.boundary, None if forest else start)
