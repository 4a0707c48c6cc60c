"""The restarted method under "l2", ending on a point that is constant on its segments.

The optimum jumps only where the dual has length 1, so the other edges are contracted. Some that
are left have that length without a jump. The contracted problem is small, so it is solved closely
and contracted in turn, until none are. That point must then reach the tolerance.
"""

from typing import NamedTuple

import numpy as np
import torch

from ...._backends.engine import FirstState
from ...._graph.connected import connected_by
from ...._graph.edges import Edges, sort_edges
from ...._graph.inputs import Listing
from ...._graph.trusted import Prepared
from ...._problem.answer import Start
from ...._problem.penalties import PENALTIES
from ...._problem.problem import Problem
from ...loop import converge
from ...options import Options
from ...task import Task
from ..method import relative_gaps
from .restarted import Restarted

FULL = 1 - 1e-5  # the length of a dual from which on its edge may jump
_CLOSER = 0.01  # the share of the tolerance to which a contracted problem is solved
_INNER_ITERATIONS = 3000
_SETTLED = 0.99  # Rounds end once one keeps this share of the segments.
_NEAR = 30  # times the tolerance. From a greater gap, segments have not yet formed.
_HOPELESS = 1e-4  # of the tolerance. At such a gap, the point counts as sharp as it will get.


class Contracted(Restarted):
    PENALTIES = ("l2",)

    def __init__(self, task: Task, first: FirstState, live: np.ndarray) -> None:
        super().__init__(task, first, live)
        self.due = self.tol  # the gap at which to try next
        self.early = 0  # the iteration before which a settled bound is no reason to try
        self.sharp = np.inf  # the objective of the best point that is constant on its segments

    @classmethod
    def serves(cls, task: Task) -> bool:
        return super().serves(task) and task.options.tol > 0

    @property
    def done(self) -> bool:
        return not self.live.any()

    def _finished(self) -> np.ndarray:
        gap, sharp = self.gap, self.objective.sum() == self.sharp
        if sharp and gap <= self.tol:
            return np.ones_like(self.live)
        if gap <= self.due or (self.stalled and gap <= self.tol):
            self.due = gap / 3
        elif not self._bound_has_settled():
            return ~self.live
        self.early = self.iterations + self.iterations // 3
        scaled, everything = self.scaled, np.arange(len(self.live))
        with np.errstate(divide="ignore"):
            curvature = np.broadcast_to(1 / scaled.softness, scaled.edges.num_nodes)
        weight = np.ones(scaled.edges.count) if scaled.weight is None else scaled.weight
        mass = np.where(np.isnan(scaled.targets), 0.0, curvature[:, None])
        whole = _Segments(scaled.edges, weight, scaled.targets, mass, self.x, self.dual())
        x = scaled.feasible(_sharpen(whole, self.tol), everything)
        ((_, engine),) = self.blocks
        objective = self._pooled(engine.objective(x)[0])
        reached = relative_gaps(objective, self.bound).max() <= self.tol
        if reached or objective.sum() < self.objective.sum():
            self.x = x
            self.objective = objective
            self.sharp = objective.sum()
        return ~self.live | reached | (gap <= _HOPELESS * self.tol) | self.stalled

    def _bound_has_settled(self) -> bool:
        """The dual converges first, and the segments that it shows give the better point."""
        if self.iterations < self.early or len(self.history) < 4 or self.gap > _NEAR * self.tol:
            return False
        then = self.history[len(self.history) * 3 // 4].lower_bound
        return then > (1 - self.tol) * self.bound.sum() * self.scaled.units.objective


class _Segments(NamedTuple):
    """A problem with a node for each segment, and a point and a dual near its optimum."""

    edges: Edges
    weight: np.ndarray
    targets: np.ndarray  # [N, C]
    mass: np.ndarray  # [N, C]: the curvature, 0 where unobserved and infinite where hard
    x: np.ndarray
    dual: np.ndarray


def _sharpen(level: _Segments, tol: float) -> np.ndarray:
    segment = np.arange(level.edges.num_nodes)
    while True:
        before = level.edges.num_nodes
        merged, level = _contract(level)
        segment = merged[segment]
        # A problem has one weight for each node, which must then suit all its channels.
        grip = level.mass.max(axis=1)
        even = ((level.mass == 0) | (level.mass == grip[:, None])).all()
        if level.edges.num_nodes > _SETTLED * before or not even:
            return level.x[segment]
        graph = Prepared(level.edges, level.edges.pairs, torch.from_numpy(level.weight))
        problem = Problem(graph, level.targets, lam=2.0, penalty=PENALTIES["l2"], node_weight=grip)
        task = Task.of(problem, Options("restarted", _CLOSER * tol, _INNER_ITERATIONS))
        answer = converge(Restarted.begin(task, task.warm_start(Start(level.x, level.dual))))
        level = level._replace(x=np.where(answer.stranded, level.x, answer.x), dual=answer.dual)


def _contract(level: _Segments) -> tuple[np.ndarray, _Segments]:
    """Each node's segment, and their problem."""
    ends, hard = level.edges.ends, level.mass == np.inf
    inside = np.einsum("ec,ec->e", level.dual, level.dual) < FULL**2
    segment, count = connected_by(level.edges, inside)

    def total(values: np.ndarray, groups: np.ndarray = segment, size: int = count) -> np.ndarray:
        return np.stack([np.bincount(groups, column, size) for column in values.T], axis=1)

    soft = np.where(hard, 0.0, level.mass)
    mass, fixed = total(soft), np.full((count, hard.shape[1]), np.nan)
    nodes, channels = np.nonzero(hard)
    fixed[segment[nodes], channels] = level.targets[nodes, channels]
    if (fixed[segment[nodes], channels] != level.targets[nodes, channels]).any():
        return np.arange(len(segment)), level  # The dual is not yet full between two hard targets.
    free = np.isnan(fixed)
    with np.errstate(invalid="ignore"):
        targets = np.where(free, total(soft * np.nan_to_num(level.targets)) / mass, fixed)
    x = np.where(free, total(level.x) / np.bincount(segment)[:, None], fixed)

    joined = segment.take(ends)
    between = np.flatnonzero(joined[0] != joined[1])
    joined, weight = joined[:, between], level.weight[between]
    pairs, merge = sort_edges(Listing(np.sort(joined, axis=0), None, count, torch.device("cpu")))
    edge = np.arange(len(between)) if merge.edge is None else merge.edge
    flows = level.dual[between] * np.where(joined[0] < joined[1], weight, -weight)[:, None]
    weight = np.bincount(edge, weight, pairs.shape[1]).astype(float)
    dual = total(flows, edge, len(weight)) / weight[:, None]
    edges = Edges(torch.from_numpy(pairs), count)
    return segment, _Segments(edges, weight, targets, np.where(free, mass, np.inf), x, dual)
