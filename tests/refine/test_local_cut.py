"""A cut in a growing region, against SciPy's maximum flow in the whole network."""

import numpy as np
import pytest
import scipy

from torch_slp import Graph
from torch_slp._graph.adjacency import arcs, edge_values_to_arcs
from torch_slp._jobs.refine.local_cut import LocalCut
from torch_slp._solver.thresholds import Thresholds

SIDE = 40


def maximum_flow(tail, head, capacity, excess):
    source, sink, nodes = len(excess), len(excess) + 1, np.arange(len(excess))
    rows = np.r_[tail, np.full(len(nodes), source), nodes]
    columns = np.r_[head, nodes, np.full(len(nodes), sink)]
    values = np.r_[capacity, excess.clip(0), (-excess).clip(0)].astype(np.int32)
    ends = (rows.astype(np.int32), columns.astype(np.int32))
    network = scipy.sparse.csr_matrix((values, ends), shape=(sink + 1, sink + 1))
    return scipy.sparse.csgraph.maximum_flow(network, source, sink).flow_value


@pytest.mark.parametrize("path_work", [0, 300], ids=["push-relabel", "paths"])
@pytest.mark.parametrize(("num_sources", "is_local"), [(0, True), (3, True), (60, False)])
@pytest.mark.parametrize("seed", range(8))
def test_the_cut_is_minimal_in_the_whole_network(seed, num_sources, is_local, path_work):
    """The sources lie together, so that some must pass their flow through the others' regions."""
    rng, graph = np.random.default_rng(seed), arcs(Graph.grid(SIDE, SIDE)._prepared.edges)
    tail, capacity = graph.head[graph.reverse], np.empty(len(graph.head))
    edge_values_to_arcs(graph, rng.integers(0, 30, len(graph.forward)).astype(float), 1.0, capacity)
    excess = -rng.choice([0.0, 1.0, 2.0, 200.0], SIDE**2, p=[0.48, 0.25, 0.25, 0.02])
    excess[rng.choice(3 * SIDE, num_sources)] = 60 if is_local else 1000
    is_isolated = rng.random(SIDE**2) < 0.05
    capacity[is_isolated[tail] | is_isolated[graph.head]] = excess[is_isolated] = 0
    cuts = LocalCut(graph, Thresholds(path_work_per_node=path_work))
    cuts.net.excess[:] = np.where(is_isolated, np.nan, excess)
    cuts.net.capacity[:] = cuts.net.flow[:] = np.nan  # Arcs that were not opened must not be read.

    def open_arcs(nodes):
        leaving = np.flatnonzero(np.isin(tail, nodes))
        cuts.net.capacity[leaving] = cuts.net.flow[leaving] = 0
        inside = leaving[cuts.rank[graph.head[leaving]] < cuts.rank[tail[leaving]]]
        cuts.net.capacity[inside] = cuts.net.capacity[graph.reverse[inside]] = capacity[inside]

    region, is_source_side = cuts.cut_locally(open_arcs), np.zeros(SIDE**2, bool)
    is_source_side[region] = cuts.net.side[region] > 0
    value = capacity[is_source_side[tail] & ~is_source_side[graph.head]].sum()
    value += np.where(is_source_side, -excess, excess).clip(0).sum()
    assert value == maximum_flow(tail, graph.head, capacity, excess)
    assert (len(region) < SIDE**2) == is_local
