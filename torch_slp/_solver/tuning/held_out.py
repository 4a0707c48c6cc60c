"""The loss on nodes that a fit has not seen. It assumes nothing about the noise's distribution."""

import math
from dataclasses import replace

import numpy as np

from ..._graph.arcs import Arcs, arcs
from ..._graph.edges import Edges
from ..._graph.rooted import is_forest
from ..._problem.answer import Start
from ..._problem.problem import Problem
from ..._runtime.compile import kernel
from ..._runtime.messages import Argument, BadArgument
from ..minimise import minimise
from ..options import Options

_GOLDEN = 0.6180339887498949  # Its multiples spread evenly, and follow no period of the numbering.
_FOLDS = 4
_TOL = 1e-3


class HeldOut:
    """Up to four folds of the `soft` nodes: as many as it takes to test `enough` of them.

    Correlated noise would give a node away through its neighbours, so nodes leave in connected
    `blocks` of about that many.
    """

    def __init__(self, problem: Problem, soft: np.ndarray, enough: int, blocks: int = 1) -> None:
        self.problem = problem
        number = np.arange(len(soft)) if blocks == 1 else _blocks(problem.graph.edges, blocks)[soft]
        fold = ((number + 1) * _GOLDEN % 1 * _FOLDS).astype(int)
        if problem.of_classes:  # Each class and each column keeps a label.
            kept = soft[np.unique(problem.targets[soft].argmax(axis=1), return_index=True)[1]]
        else:
            kept = problem.observed.argmax(axis=0)
        fold[np.isin(soft, kept)] = -1
        count = min(math.ceil(_FOLDS * enough / len(soft)), _FOLDS)
        self.folds = [held for k in range(count) if len(held := soft[fold == k])]
        if not self.folds:
            raise BadArgument(
                "expected labels to hold out for ",
                Argument("lam", "auto"),
                ", got only one for each class",
            )
        self.rests = [self._without(held, len(soft)) for held in self.folds]
        self._losses: dict[float, np.ndarray] = {}
        self._starts: dict[int, Start] = {}

    def losses(self, lam: float) -> np.ndarray:
        """That of each tested node, for what `lam` is to all nodes."""
        if lam not in self._losses:
            self._losses[lam] = np.concatenate([self._test(k, lam) for k in range(len(self.folds))])
        return self._losses[lam]

    def error(self, lam: float) -> float:
        return float(self.losses(lam).sum())

    def evidence(self, lam: float, other: float) -> float:
        """By how many standard errors `other` predicts better."""
        gains = self.losses(lam) - self.losses(other)
        return float(gains.sum() / max(np.sqrt(np.square(gains).sum()), 1e-300))

    def _without(self, held: np.ndarray, labels: int) -> Problem:
        """Its `lam` is the factor on that of all `labels`, since fewer resist less smoothing."""
        targets = self.problem.targets.copy()
        targets[held] = np.nan
        # What it takes to remove a single outlier does not depend on how many labels there are.
        share = 1 - len(held) / labels if self.problem.loss.has_unit else 1.0
        return replace(self.problem, targets=targets, lam=share, half=None)

    def _test(self, k: int, lam: float) -> np.ndarray:
        problem, held = self.problem, self.folds[k]
        rest = replace(self.rests[k], lam=lam * self.rests[k].lam)
        direct = is_forest(problem.graph.edges) and problem.penalty.separable
        answer = minimise(rest, Options(tol=_TOL), self._starts.get(k))
        if not direct and problem.loss.has_unit:  # A direct or an exact solution needs no start.
            self._starts[k] = answer.as_start()
        costs = problem.loss.cost(problem.targets[held].astype(float), answer.x[held].astype(float))
        return np.nansum(costs, axis=1) * (
            1.0 if problem.node_weight is None else problem.node_weight[held]
        )


class FilledIn(HeldOut):
    """The same with each held-out target replaced by its neighbours' mean.

    Without holes, a fit is several times faster. It is close enough to compare two values of `lam`.
    """

    def _without(self, held: np.ndarray, labels: int) -> Problem:
        rest = super()._without(held, labels)
        sums, counts = np.zeros((2, *rest.targets.shape))
        _add_neighbours(
            rest.graph.edges.ends, np.ascontiguousarray(rest.targets, float), sums, counts
        )
        fills = (counts[held] > 0) & ~np.isnan(self.problem.targets[held])
        rest.targets[held] = np.where(fills, sums[held] / np.maximum(counts[held], 1), np.nan)
        return replace(rest, lam=1.0)


@kernel
def _add_neighbours(
    ends: np.ndarray, values: np.ndarray, sums: np.ndarray, counts: np.ndarray
) -> None:
    for e in range(ends.shape[1]):
        for end in range(2):
            for c in range(values.shape[1]):
                value = values[ends[1 - end, e], c]
                if value == value:
                    sums[ends[end, e], c] += value
                    counts[ends[end, e], c] += 1


def _blocks(edges: Edges, size: int) -> np.ndarray:
    block = np.full(edges.num_nodes, -1, np.int64)
    _grow(edges.derived(arcs), block, np.empty(size, np.int64))
    return block


@kernel
def _grow(graph: Arcs, block: np.ndarray, queue: np.ndarray) -> None:
    """Number connected blocks of up to `len(queue)` nodes, each grown from the first free node."""
    count = 0
    for seed in range(len(block)):
        if block[seed] >= 0:
            continue
        block[seed], queue[0] = count, seed
        done, size = 0, 1
        while done < size:
            i = queue[done]
            done += 1
            for a in range(graph.first[i], graph.first[i + 1]):
                if block[graph.head[a]] < 0 and size < len(queue):
                    block[graph.head[a]], queue[size] = count, graph.head[a]
                    size += 1
        count += 1
