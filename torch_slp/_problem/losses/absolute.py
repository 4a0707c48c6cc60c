"""Medians and quantiles: the cost |t − x| + (2q − 1)(t − x).

Both terms are total variation. The first is that of an edge from the node to a *leaf* with the hard
target t. The second is, but for a constant, that of an edge to a leaf beyond all targets. Each node
is followed by its leaves in the numbering.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from ..._graph.edges import Edges
from ..._graph.halfedges import INTERIOR
from ..._graph.inputs import MAX_NODES
from ..._graph.trusted import Prepared
from ..._runtime.compile import at, kernel, uint32
from ..answer import Answer, Start
from ..problem import Loss, Nodes, Problem


@dataclass(frozen=True)
class Absolute(Loss):
    name = "absolute"
    penalties = ("l1",)
    has_unit = False

    quantile: float = 0.5

    def __str__(self) -> str:
        return f"{self.name} {self.quantile!r}"

    @property
    def tilt(self) -> float:
        return 2 * self.quantile - 1

    @property
    def group(self) -> int:
        """A node and its leaves."""
        return 3 if self.tilt else 2

    def cost(self, targets: np.ndarray, x: np.ndarray) -> np.ndarray:
        return abs(targets - x) + self.tilt * (targets - x)

    def _hung(self, problem: Problem) -> "_Hung":
        owned = range(problem.graph.num_nodes)[problem.peers.owned]
        return problem.graph.edges.derived(_hang_leaves, self.group, owned)

    def rewrite(self, problem: Problem) -> Problem:
        """A leaf without a target follows its node, and costs nothing."""
        given, c = problem.targets, problem.weight_by_node[:, None]
        targets = np.full((len(given), self.group, given.shape[1]), np.nan)
        targets[:, 0] = np.where(c == np.inf, given, np.nan)
        targets[:, 1] = np.where(c == np.inf, np.nan, given)
        if self.tilt:
            side = np.sign(self.tilt)
            end = side * problem.peers.max(np.fmax.reduce(side * given, axis=0, initial=-np.inf))
            targets[:, 2] = np.where(np.isnan(targets[:, 1]), np.nan, end)
        hung, original = self._hung(problem), problem.graph.host_weight()
        weight = np.empty(hung.edges.count)
        weight[hung.kept] = (problem.lam or 1.0) * (
            1.0 if original is None else original.astype(float)
        )
        weight[hung.stems] = np.where((c > 0) & (c < np.inf), c, 1.0) * self._stem_weights()
        graph = Prepared(hung.edges, hung.edges.pairs, torch.from_numpy(weight))
        return Problem(
            graph, targets.reshape(-1, given.shape[1]), peers=problem.peers.repeated(self.group)
        )

    def _stem_weights(self) -> np.ndarray:
        return np.array([1.0, abs(self.tilt)][: self.group - 1])

    def rewrite_start(self, problem: Problem, start: Start) -> Start:
        x = np.repeat(start.x, self.group, axis=0)
        if start.dual is None:
            return Start(x)
        # Each stem carries off what the other edges bring.
        hung, c = self._hung(problem), problem.weight_by_node[:, None]
        (i, j), size = problem.graph.edges.ends, problem.graph.num_nodes
        flows = problem.lam * problem.graph.every_weight().numpy(force=True)[:, None] * start.dual
        pull = np.stack(
            [np.bincount(i, f, size) - np.bincount(j, f, size) for f in flows.T], axis=1
        )
        soft = problem.observed & (c < np.inf)
        dual = np.zeros((hung.edges.count, x.shape[1]))
        dual[hung.kept] = start.dual
        carried = self.tilt - pull[problem.peers.owned] / np.where(c > 0, c, 1)
        dual[hung.stems[:, 0]] = np.where(soft, carried.clip(-1, 1), 0)
        if self.tilt:
            dual[hung.stems[:, 1]] = -np.sign(self.tilt) * soft
        return Start(x, dual)

    def read_back(self, problem: Problem, answer: Answer) -> tuple[np.ndarray, np.ndarray]:
        return answer.x[:: self.group], answer.dual[self._hung(problem).kept]

    def node_sums(self, nodes: Nodes) -> tuple[float, float]:
        return _add_costs(nodes, self.tilt)


class _Hung(NamedTuple):
    edges: Edges
    kept: np.ndarray  # [E]: where the graph's own edges are
    stems: np.ndarray  # [owned nodes, leaves]: where the edges to the leaves are


def _hang_leaves(edges: Edges, group: int, owned: range) -> _Hung:
    if edges.num_nodes * group > MAX_NODES:
        raise ValueError(f"expected at most {MAX_NODES // group:,} nodes under the absolute loss")
    pairs, nodes = edges.pairs.numpy(), np.arange(owned.start, owned.stop)
    leaves = np.arange(1, group)
    kept = np.arange(edges.count) + len(leaves) * (pairs[0] + 1 - owned.start).clip(0, len(nodes))
    before = np.searchsorted(pairs[0], nodes) + len(leaves) * (nodes - owned.start)
    stems = before[:, None] + leaves - 1
    ends = np.empty((2, edges.count + stems.size), np.int32)
    ends[:, kept] = group * pairs
    ends[0, stems], ends[1, stems] = group * nodes[:, None], group * nodes[:, None] + leaves
    roles = None
    if edges.roles is not None:  # No other rank needs a leaf.
        roles = np.repeat(np.maximum(edges.roles, INTERIOR), group)
        roles[::group] = edges.roles
    return _Hung(Edges(torch.from_numpy(ends), group * edges.num_nodes, roles), kept, stems)


@kernel
def _add_costs(nodes: Nodes, tilt: float) -> tuple[float, float]:
    """F is linear on both sides of t, so it is least there or at an end of the box."""
    fit = slack = 0.0
    for i in range(len(nodes.x)):
        t, x = nodes.targets[i], nodes.x[i]
        c, pull = at(nodes.node_weight, i), nodes.pull[i]
        part = uint32(nodes.component[i])
        low, high = nodes.low[part], nodes.high[part]
        if t != t:
            slack += pull * (x - (low if pull > 0 else high)) if low < high else 0.0
        elif c < np.inf:
            cost = c * (abs(t - x) + tilt * (t - x))
            at_low, at_high = (
                (c * (1 + tilt) - pull) * (t - low),
                (c * (1 - tilt) + pull) * (high - t),
            )
            fit += cost
            slack += cost + pull * (x - t) - min(0.0, at_low, at_high)
    return fit, slack
