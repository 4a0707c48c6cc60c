"""Polygons and seams in `Graph.from_mesh`."""

import numpy as np
import pytest
import torch
from scipy.spatial import ConvexHull

from torch_slp import Graph

CORNERS = np.arange(100).reshape(10, 10)
PLANE = np.indices((10, 10)).reshape(2, -1).T
QUADS = np.stack([CORNERS[:-1, :-1], CORNERS[1:, :-1], CORNERS[1:, 1:], CORNERS[:-1, 1:]], -1)
QUADS = QUADS.reshape(-1, 4)


@pytest.mark.parametrize("face", [QUADS, torch.tensor(QUADS.T), QUADS.tolist()])
def test_quads_on_a_plane_give_a_grid(face):
    graph = Graph.from_mesh(PLANE, face)
    assert torch.equal(graph.edge_index, Graph.grid(9, 9).edge_index)
    assert graph.edge_weight.tolist() == pytest.approx([1] * 144)


def test_triangles_among_quads():
    graph = Graph.from_mesh(PLANE, [*QUADS[1:].tolist(), QUADS[0, :3], QUADS[0, [0, 2, 3]]])
    assert graph.num_nodes == 82 and graph.edge_index.size(1) == 145


def test_a_cube_has_convex_folds_however_its_faces_turn():
    faces = [[0, 1, 3, 2], [4, 5, 7, 6], [0, 1, 5, 4], [2, 3, 7, 6], [0, 2, 6, 4], [1, 3, 7, 5]]
    graph = Graph.from_mesh(np.indices((2, 2, 2)).reshape(3, -1).T, faces)
    assert graph.edge_weight.tolist() == pytest.approx([1 / (1 + (np.pi / 4) ** 2)] * 12)


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-6, 0), (1e3, 1e4)])
def test_seams_are_joined_within_rounding(scale, offset):
    rng = np.random.default_rng(0)
    pos = rng.normal(size=(200, 3))
    pos /= np.linalg.norm(pos, axis=1, keepdims=True)
    face = ConvexHull(pos).simplices
    soup, separate = (
        (scale * pos + offset)[face].reshape(-1, 3),
        np.arange(face.size).reshape(-1, 3),
    )
    expected = Graph.from_mesh(pos, face)
    found = Graph.from_mesh(soup * rng.normal(1, 1e-7, soup.shape), separate)
    assert torch.equal(found.edge_index, expected.edge_index)
    assert torch.allclose(found.edge_weight, expected.edge_weight, rtol=0.01)
    with pytest.warns(UserWarning, match="hardly joins"):
        Graph.from_mesh(soup + rng.normal(0, 0.02 * scale, soup.shape), separate)
