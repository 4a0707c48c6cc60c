"""Numbering a large graph so that neighbours lie close in memory.

Points in random order make every stage wait for memory, more so the larger the graph is.
"""

import numpy as np
import scipy  # which loads each of its parts at first use

from .._graph.prepared import Prepared, prepare
from .._solver.labels import Labels

_LARGE = 60_000  # nodes
_CLOSE = 0.03  # of all nodes, between the ends of a mean edge


def renumbered(labels: Labels, graph: Prepared) -> tuple[Labels, Prepared, np.ndarray | slice]:
    """The problem in its new order, and the new number of each node."""
    size = graph.num_nodes
    if size < _LARGE or _is_local(pairs := graph.edges.pairs.numpy(), size):
        return labels, graph, slice(None)
    upper = scipy.sparse.csr_array((np.ones(pairs.shape[1], bool), pairs), shape=(size, size))
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(upper)
    place = np.empty(size, np.int32)
    place[order] = np.arange(size)
    if not _is_local(pairs := place[pairs], size):  # A network has no such order.
        return labels, graph, slice(None)
    weight = None if labels.node_weight is None else labels.node_weight[order]
    rows = {"values": labels.values[order], "observed": labels.observed[order]}
    graph = prepare(pairs, graph.host_weight(), size, None, None)
    return labels._replace(node_weight=weight, **rows), graph, place  # type: ignore[arg-type]


def _is_local(pairs: np.ndarray, size: int) -> bool:
    return not pairs.size or abs(pairs[1] - pairs[0]).mean() < _CLOSE * size
