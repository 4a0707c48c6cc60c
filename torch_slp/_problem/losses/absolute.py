"""The absolute and quantile (pinball) loss, |t − x| + (2q − 1)(t − x).

Both terms can be written as total variation on an augmented graph. The first is the variation along
an edge to a new leaf with the hard target t. The second is, up to a constant, the variation along
an edge to a leaf whose target lies beyond all others. Each node's leaves are numbered directly
after it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from ..._graph.edge_list import MAX_NODES
from ..._graph.edges import INTERIOR, Edges
from ..._graph.preparing import PreparedGraph
from ..._runtime.compile import kernel, uint32, value_at
from ..operations import Operation
from ..problem import Answer, Loss, NodeTerms, Problem, WarmStart


@dataclass(frozen=True)
class Absolute(Loss):
    name = "absolute"
    operations = Operation.PINBALL | Operation.RANGE
    needs = Operation.LEVEL_SETS
    has_unit = False

    quantile: float = 0.5

    def __str__(self) -> str:
        return f"{self.name} {self.quantile!r}"

    @property
    def asymmetry(self) -> float:
        return 2 * self.quantile - 1

    @property
    def nodes_per_group(self) -> int:
        """The size of the group that a node forms with its leaves."""
        return 3 if self.asymmetry else 2

    def cost(self, targets: np.ndarray, x: np.ndarray) -> np.ndarray:
        return abs(targets - x) + self.asymmetry * (targets - x)

    def _augmented(self, problem: Problem) -> "_AugmentedGraph":
        owned = range(problem.graph.num_nodes)[problem.comm.owned]
        return problem.graph.edges.derived(_attach_leaves, self.nodes_per_group, owned)

    def rewrite(self, problem: Problem) -> Problem:
        """Build the augmented problem. A leaf without a target copies its node at no cost."""
        given, c = problem.targets, problem.effective_node_weight[:, None]
        targets = np.full((len(given), self.nodes_per_group, given.shape[1]), np.nan)
        targets[:, 0] = np.where(c == np.inf, given, np.nan)
        targets[:, 1] = np.where(c == np.inf, np.nan, given)
        if self.asymmetry:
            side = np.sign(self.asymmetry)
            end = side * problem.comm.max(np.fmax.reduce(side * given, axis=0, initial=-np.inf))
            targets[:, 2] = np.where(np.isnan(targets[:, 1]), np.nan, end)
        augmented = self._augmented(problem)
        weight = np.empty(augmented.edges.count)
        weight[augmented.original_edges] = problem.weight_times_lam()
        weight[augmented.leaf_edges] = (
            np.where((c > 0) & (c < np.inf), c, 1.0) * self._leaf_weights()
        )
        graph = PreparedGraph(augmented.edges, augmented.edges.pairs, torch.from_numpy(weight))
        return Problem(
            graph,
            targets.reshape(-1, given.shape[1]),
            comm=problem.comm.repeated(self.nodes_per_group),
        )

    def _leaf_weights(self) -> np.ndarray:
        return np.array([1.0, abs(self.asymmetry)][: self.nodes_per_group - 1])

    def rewrite_start(self, problem: Problem, start: WarmStart) -> WarmStart:
        x = np.repeat(start.x, self.nodes_per_group, axis=0)
        if start.dual is None:
            return WarmStart(x)
        # The edge to each leaf balances the net flow of the node's other edges.
        augmented, c = self._augmented(problem), problem.effective_node_weight[:, None]
        (i, j), size = problem.graph.edges.ends, problem.graph.num_nodes
        flows = (
            problem.lam * problem.graph.explicit_weight().numpy(force=True)[:, None] * start.dual
        )
        divergence = np.stack(
            [np.bincount(i, f, size) - np.bincount(j, f, size) for f in flows.T], axis=1
        )
        soft = problem.observed & (c < np.inf)
        dual = np.zeros((augmented.edges.count, x.shape[1]))
        dual[augmented.original_edges] = start.dual
        carried = self.asymmetry - divergence[problem.comm.owned] / np.where(c > 0, c, 1)
        dual[augmented.leaf_edges[:, 0]] = np.where(soft, carried.clip(-1, 1), 0)
        if self.asymmetry:
            dual[augmented.leaf_edges[:, 1]] = -np.sign(self.asymmetry) * soft
        return WarmStart(x, dual)

    def read_back(self, problem: Problem, answer: Answer) -> tuple[np.ndarray, np.ndarray]:
        return answer.x[:: self.nodes_per_group], answer.dual[
            self._augmented(problem).original_edges
        ]

    def node_sums(self, nodes: NodeTerms) -> tuple[float, float]:
        return _add_costs(nodes, self.asymmetry)


class _AugmentedGraph(NamedTuple):
    edges: Edges
    original_edges: np.ndarray  # [E]: the new indices of the original edges
    leaf_edges: np.ndarray  # [owned nodes, leaves]: the indices of the edges to the leaves


def _attach_leaves(edges: Edges, nodes_per_group: int, owned: range) -> _AugmentedGraph:
    if edges.num_nodes * nodes_per_group > MAX_NODES:
        raise ValueError(
            f"expected at most {MAX_NODES // nodes_per_group:,} nodes under the absolute loss"
        )
    pairs, nodes = edges.pairs.numpy(), np.arange(owned.start, owned.stop)
    leaves = np.arange(1, nodes_per_group)
    original_edges = np.arange(edges.count) + len(leaves) * (pairs[0] + 1 - owned.start).clip(
        0, len(nodes)
    )
    before = np.searchsorted(pairs[0], nodes) + len(leaves) * (nodes - owned.start)
    leaf_edges = before[:, None] + leaves - 1
    ends = np.empty((2, edges.count + leaf_edges.size), np.int32)
    ends[:, original_edges] = nodes_per_group * pairs
    ends[0, leaf_edges] = nodes_per_group * nodes[:, None]
    ends[1, leaf_edges] = nodes_per_group * nodes[:, None] + leaves
    roles = None
    if edges.roles is not None:  # A leaf is never a boundary node.
        roles = np.repeat(np.maximum(edges.roles, INTERIOR), nodes_per_group)
        roles[::nodes_per_group] = edges.roles
    return _AugmentedGraph(
        Edges(torch.from_numpy(ends), nodes_per_group * edges.num_nodes, roles),
        original_edges,
        leaf_edges,
    )


@kernel
def _add_costs(nodes: NodeTerms, asymmetry: float) -> tuple[float, float]:
    """Sum the nodes' terms.

    F is piecewise linear, with its minimum at t or at an end of the box.
    """
    fit = gap = 0.0
    for i in range(len(nodes.x)):
        t, x = nodes.targets[i], nodes.x[i]
        c, divergence = value_at(nodes.node_weight, i), nodes.divergence[i]
        part = uint32(nodes.component[i])
        low, high = nodes.low[part], nodes.high[part]
        if t != t:
            gap += divergence * (x - (low if divergence > 0 else high)) if low < high else 0.0
        elif c < np.inf:
            cost = c * (abs(t - x) + asymmetry * (t - x))
            at_low = (c * (1 + asymmetry) - divergence) * (t - low)
            at_high = (c * (1 - asymmetry) + divergence) * (high - t)
            fit += cost
            gap += cost + divergence * (x - t) - min(0.0, at_low, at_high)
    return fit, gap
