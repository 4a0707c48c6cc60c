"""Choosing `lam`: held-out nodes decide, and an estimate of the risk refines what they cannot.

A fit under "l1" has as many degrees of freedom as segments (Tibshirani and Taylor 2011), so its
loss plus 2σ² · segments estimates its risk. For even, independent noise that is far more precise
than holding out. Most other noise makes it smooth too little, or not at all. So its choice stands
only as far as held-out nodes do not speak for a greater `lam`.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._graph.connected import components, number_segments
from ..._graph.edges import Edges
from ..._graph.rooted import is_forest
from ..._problem.answer import Start
from ..._problem.penalties import branch
from ..._problem.problem import SQUARED_LOSS, Problem
from ..._runtime.messages import Argument, BadArgument
from ..minimise import minimise
from ..options import Options
from .held_out import FilledIn, HeldOut
from .noise import measure_noise
from .search import Found, close_in, scan

_LEAST_LABELS = 4
_MOSTLY = 0.8  # With a lesser share of the nodes observed, the others matter more than the noise.
# The first guesses lie near the best `lam` on photographs and on staircases of many lengths.
_PER_NOISE = 5  # times the noise, over the degree
_FOREST_SHARE, _FOREST_GROWTH = 0.4, 0.28  # On a forest it grows as this power of the length.
_UNITLESS = 3.0  # where `lam` does not scale with the signal
_STEP, _FOREST_STEP = 1.5, 2.0  # about how far off those guesses may be
_TRIALS = 6

_RIVAL = 3.0  # the factor on `lam` that held-out nodes are asked about
_EVIDENCE = (1.0, 2.5)  # standard errors, between which their word takes over
_LONE = (1, 5)  # lone nodes, between which a signal of flat regions stops counting as clean
_ROUGH = 3.5  # times the roughness, over the degree: the best `lam` if all of that is noise
_FLOOR = 0.01  # of that: the least `lam` to ask about
# Nodes to hold out: to ask about one rival, and to choose among many on a forest and elsewhere.
_TO_ASK = 800
_TO_CHOOSE_ON_FOREST, _TO_CHOOSE = 300_000, 350
_SCAN_STEP, _SCAN = 2.0, range(-10, 25)
# Between these colours, noise comes to count as correlated, unless it is as patchy as texture.
# Photographs with a little white noise reach a colour of 10.
_COLOUR_ON_FOREST, _COLOUR = (2.0, 3.0), (12.0, 20.0)
_PATCHY = (4.0, 2.5)
_TIES = (0.3, 0.15)  # Sparse counts and rounded values only seem to have a colour.
_LONG_RUN = 3.3  # times its variance over a few edges: what the risk must count for such noise
_RUN = 12  # nodes that are then held out together


class Choice(NamedTuple):
    lam: float
    edge: int = 0  # as in `Found`
    start: Start | None = None


def choose_lam(problem: Problem, options: Options) -> Choice:
    graph, observed = problem.graph, problem.observed
    grip = np.broadcast_to(problem.weight_by_node, len(observed))
    soft = np.flatnonzero(observed.any(axis=1) & (grip < np.inf))
    if len(soft) < _LEAST_LABELS:
        raise BadArgument(
            f"expected at least {_LEAST_LABELS} labelled nodes that are not hard for ",
            Argument("lam", "auto"),
            f", got {len(soft)}",
        )
    weight = graph.host_weight()
    total = graph.edges.count if weight is None else float(weight.sum(dtype=float))
    mean_grip = float(grip[soft].mean())
    unit = mean_grip * graph.num_nodes / (2 * total or 1)  # c over the degree
    roughness = _roughness(problem)
    if not total or not roughness:  # Every `lam` gives the same.
        return Choice(0.0 if problem.loss is SQUARED_LOSS else unit)
    one_channel = observed.shape[1] == 1
    apart = branch(problem.penalty.name, {"l1": True, "l2": one_channel, "squared": False})
    scales = problem.loss.has_unit and problem.penalty.power == 1
    guess = unit * observed.mean() * (roughness if scales else _UNITLESS)
    if problem.of_classes or observed.mean(axis=0).min() < _MOSTLY:
        return Choice(*_by_holding_out(problem, soft, guess, blocks=1))

    noise = measure_noise(graph.edges, problem.targets, problem.weight_by_node)
    forest = is_forest(graph.edges)
    correlated = _ramp(noise.colour, *(_COLOUR_ON_FOREST if forest else _COLOUR))
    correlated *= _ramp(noise.patchiness, *_PATCHY) * _ramp(noise.ties, *_TIES)
    rough = _ROUGH * guess * _length_factor(graph.edges)
    if apart and scales:
        variance = noise.variance * (_LONG_RUN * noise.colour) ** correlated

        def noisy() -> Choice:
            estimate = _by_risk(problem, options, variance, unit, mean_grip, roughness)
            return _questioned(problem, soft, estimate, rough)

        flat = noise.ties > 0.5 and problem.loss is SQUARED_LOSS
        return _mix(
            lambda: Choice(0.0, edge=-1),
            noisy,
            _ramp(_count_lone_nodes(problem), *_LONE) if flat else 1.0,
        )
    return _mix(
        lambda: Choice(*_by_holding_out(problem, soft, rough, blocks=1)),
        lambda: Choice(*_by_holding_out(problem, soft, rough, max(min(_RUN, len(soft) // 40), 1))),
        correlated,
    )


def _roughness(problem: Problem) -> float:
    """The root mean square difference between neighbours, or else the targets' deviation."""
    ends = problem.graph.edges.ends[:, :: problem.graph.edges.count // 100_000 + 1]
    lesser, greater = problem.targets[ends].astype(float)
    squares = np.square(lesser - greater)
    squares = squares[~np.isnan(squares)]
    if len(squares) >= 20 and squares.any():
        return math.sqrt(squares.mean())
    return math.sqrt(np.nanvar(problem.targets, axis=0, dtype=float).mean())


def _length_factor(edges: Edges) -> float:
    if not is_forest(edges):
        return 1.0
    return _FOREST_SHARE * (edges.num_nodes / edges.derived(components)[1]) ** _FOREST_GROWTH


def _ramp(value: float, start: float, end: float) -> float:
    """0 up to `start` and 1 from `end` on. No choice is a switch, so that none makes `lam` jump."""
    return min(max((value - start) / (end - start), 0.0), 1.0)


def _mix(first: Callable[[], Choice], second: Callable[[], Choice], share: float) -> Choice:
    if share in (0, 1):
        return second() if share else first()
    one, other = first(), second()
    if not one.lam or not other.lam:
        return Choice((1 - share) * one.lam + share * other.lam)
    return Choice(
        one.lam ** (1 - share) * other.lam**share, one.edge if one.edge == other.edge else 0
    )


def _by_holding_out(problem: Problem, soft: np.ndarray, guess: float, blocks: int) -> Found:
    cheap = is_forest(problem.graph.edges)
    held_out = HeldOut(
        problem,
        soft,
        _TO_CHOOSE_ON_FOREST if cheap else _TO_CHOOSE * blocks,
        blocks,
    )
    return scan(held_out.error, guess, _SCAN_STEP, _SCAN, patience=3 if cheap else 1)


def _questioned(problem: Problem, soft: np.ndarray, estimate: Choice, rough: float) -> Choice:
    """`estimate`, as far as held-out nodes prefer no rival to it."""
    asked = FilledIn(problem, soft, _TO_ASK)
    lam = max(estimate.lam, _FLOOR * rough)
    rivals = [max(_RIVAL * lam, rough)]
    if problem.loss.dispersion is not None:  # Counts can also vary less than the loss says.
        rivals.append(lam / _RIVAL)
    evidence, rival = max((asked.evidence(lam, other), other) for other in rivals)
    return _mix(
        lambda: estimate,
        lambda: Choice(*_by_holding_out(problem, soft, rival, blocks=1)),
        _ramp(evidence, *_EVIDENCE),
    )


def _count_lone_nodes(problem: Problem) -> int:
    """Those that differ from all their neighbours. Even sparse noise leaves some."""
    ends, most = problem.graph.edges.ends, 0
    for column in problem.targets.T:
        steps = abs(column[ends[0]] - column[ends[1]])
        differs, agrees = (
            np.bincount(ends[:, chosen].ravel(), minlength=len(column)) > 0
            for chosen in (steps > 0, steps == 0)
        )
        most = max(most, int((differs & ~agrees).sum()))
    return most


def _by_risk(
    problem: Problem,
    options: Options,
    variance: np.ndarray,
    unit: float,
    grip: float,
    roughness: float,
) -> Choice:
    """`grip` is the mean node weight."""
    edges, loss = problem.graph.edges, problem.loss
    deviation = math.sqrt(variance.mean() / grip)
    if loss.dispersion is not None:
        variance, deviation = np.full_like(variance, loss.dispersion), deviation or roughness
    if not variance.any():
        return Choice(0.0, edge=-1)
    c = problem.weight_by_node
    counted = problem.observed & (c < np.inf)[:, None]
    complete, forest = counted.all(), is_forest(edges)
    answers: dict[float, tuple[float, Start]] = {}  # only the best so far

    def risk(lam: float) -> float:
        start = None if forest or not answers else next(iter(answers.values()))[1]
        answer = minimise(replace(problem, lam=lam), Options(progress=options.progress), start)
        x = np.ascontiguousarray(answer.x.T, float)
        segments = np.empty(x.shape, np.uint32)
        number_segments(edges.ends, np.ones(1), x, segments)
        costs, counts = loss.cost(problem.targets.T, x), segments.max(axis=1) + 1.0
        if not complete:
            pairs = zip(segments, counted.T, strict=True)
            counts = np.array([np.count_nonzero(np.bincount(s[seen])) for s, seen in pairs])
            costs = np.where(counted.T, costs, 0)
        value = float((costs * np.where(c < np.inf, c, 0)).sum() + 2 * variance @ counts)
        if all(value < least for least, _ in answers.values()):
            answers.clear()
            answers[lam] = value, answer.as_start()
        return value

    first = _PER_NOISE * unit * deviation * _length_factor(edges)
    found = close_in(risk, first, _FOREST_STEP if forest else _STEP, _TRIALS - forest)
    ((_, start),) = answers.values()
    return Choice(found.lam, found.edge, None if forest else start)  # A direct solution needs none.
