"""Renumbering the nodes of a problem, so that neighbours lie close together in memory."""

from dataclasses import replace

import numpy as np

from .._graph.adjacency import cuthill_mckee_order
from .._graph.preparing import prepare
from .problem import Problem

_MIN_NODES_TO_REORDER = 60_000
# An order is local if the mean edge spans less than this fraction of the nodes.
_LOCAL_FRACTION = 0.03


def renumbered(problem: Problem) -> tuple[Problem, np.ndarray | slice]:
    """Reorder a large graph for locality, which avoids cache misses in every stage.

    Return the reordered problem, and each node's new index.
    """
    graph, size = problem.graph, problem.graph.num_nodes
    if size < _MIN_NODES_TO_REORDER or _is_local(pairs := graph.edges.pairs.numpy(), size):
        return problem, slice(None)
    order, position = cuthill_mckee_order(graph.edges)
    # A small-world network has no local order.
    if not _is_local(pairs := position.view(np.int32)[pairs], size):
        return problem, slice(None)
    weight = None if problem.node_weight is None else problem.node_weight[order]
    graph = prepare(pairs, graph.host_weight(), size)
    return replace(
        problem, graph=graph, targets=problem.targets[order], node_weight=weight
    ), position


def _is_local(pairs: np.ndarray, size: int) -> bool:
    return not pairs.size or abs(pairs[1] - pairs[0]).mean() < _LOCAL_FRACTION * size
