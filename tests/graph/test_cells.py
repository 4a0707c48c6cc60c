"""Parts of grids, found again from their edges."""

import numpy as np
import pytest
import scipy.ndimage
from graphs import masked_grid

from torch_slp import Graph
from torch_slp._graph.grids import embed_in_grid

RADIUS = np.hypot(*np.indices((40, 50)) - 20)
BLOBS = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(60, 60)), 3) > 0
MASKS = {
    "disc": RADIUS < 19,
    "ring": (RADIUS > 8) & (RADIUS < 19),
    "blobs": BLOBS,
    "ball": np.linalg.norm(np.indices((14, 15, 16)) - 7, axis=0) < 7,
}


@pytest.mark.parametrize("name", MASKS)
def test_each_edge_joins_neighbours_along_its_own_axis(name):
    mask = MASKS[name]
    graph = Graph(masked_grid(mask), num_nodes=int(mask.sum()))
    shape, cell = embed_in_grid(graph._prepared.edges, 4 * graph.num_nodes)
    found, given = np.transpose(np.unravel_index(cell, shape)), np.argwhere(mask)
    i, j = graph.edge_index.numpy()
    assert len(set(cell)) == len(cell)
    assert np.array_equal(found[j] - found[i], given[j] - given[i])


def test_one_stray_edge_makes_it_no_part_of_a_grid():
    edges = masked_grid(MASKS["disc"])
    for stray in ([3, 700], [500, 502], [0, edges.max()]):
        graph = Graph(np.c_[edges, stray])
        assert embed_in_grid(graph._prepared.edges, 4 * graph.num_nodes) is None
