"""Numbering a large graph so that neighbours lie close in memory.

Points in random order make every stage wait for memory, more so the larger the graph is.
"""

from dataclasses import replace

import numpy as np

from .._graph.arcs import local_order
from .._graph.preparing import prepare
from .._problem.problem import Problem

_LARGE = 60_000  # nodes
_CLOSE = 0.03  # of all nodes, between the ends of a mean edge


def renumbered(problem: Problem) -> tuple[Problem, np.ndarray | slice]:
    """The problem in its new order, and the new number of each node."""
    graph, size = problem.graph, problem.graph.num_nodes
    if size < _LARGE or _is_local(pairs := graph.edges.pairs.numpy(), size):
        return problem, slice(None)
    order, place = local_order(graph.edges)
    if not _is_local(pairs := place.view(np.int32)[pairs], size):  # A network has no such order.
        return problem, slice(None)
    weight = None if problem.node_weight is None else problem.node_weight[order]
    graph = prepare(pairs, graph.host_weight(), size)
    return replace(problem, graph=graph, targets=problem.targets[order], node_weight=weight), place


def _is_local(pairs: np.ndarray, size: int) -> bool:
    return not pairs.size or abs(pairs[1] - pairs[0]).mean() < _CLOSE * size
