import numpy as np
import pytest
import scipy

from torch_slp import Graph

HINGE = np.array([[0, 1, 2], [1, 0, 3]])


def hinge(height):
    return np.array([[0, 0, 0], [1, 0, 0], [0, 1, height], [0, -1, height]])


def peanut():
    """A closed surface with a waist at x = 0, and its faces turned outwards."""
    pos = np.random.default_rng(0).normal(size=(400, 3))
    pos /= np.linalg.norm(pos, axis=1, keepdims=True)
    face = scipy.spatial.ConvexHull(pos).simplices
    face = np.where(np.linalg.det(pos[face])[:, None] > 0, face, face[:, ::-1])
    pos[:, 1:] *= 0.3 + abs(pos[:, :1])
    return pos, face


def test_a_concave_fold_is_cheaper_than_a_convex_one():
    flat, valley, ridge = (Graph.from_mesh(hinge(h), HINGE).edge_weight.item() for h in (0, 1, -1))
    assert flat == 1
    assert valley == pytest.approx(1 / (1 + (np.pi / 2 / 0.2) ** 2))
    assert ridge == pytest.approx(1 / (1 + (np.pi / 20 / 0.2) ** 2))


@pytest.mark.parametrize("form", ["columns", "soup", "flipped", "inside out", "moved"])
def test_the_same_surface_gives_the_same_graph(form):
    pos, face = peanut()
    flips = np.random.default_rng(1).random((len(face), 1)) < 0.6
    other = {
        "columns": (pos, face.T),
        "soup": (pos[face].reshape(-1, 3), np.arange(face.size).reshape(-1, 3)),
        "flipped": (pos, np.where(flips, face[:, ::-1], face)),
        "inside out": (pos, face[:, ::-1]),
        "moved": (1e-100 * (pos + 5), face),
    }[form]
    expected, graph = Graph.from_mesh(pos, face), Graph.from_mesh(*other)
    assert graph.edge_index.tolist() == expected.edge_index.tolist()
    assert graph.edge_index.shape[1] == 1.5 * len(face)
    assert graph.edge_weight.numpy() == pytest.approx(expected.edge_weight.numpy(), rel=1e-4)


def test_an_open_surface_follows_most_of_its_faces():
    pos, face = peanut()
    face = face[pos[face][:, :, 2].min(axis=1) > 0]
    expected = Graph.from_mesh(pos, face).edge_weight.numpy()
    face[::5] = face[::5, ::-1]
    assert Graph.from_mesh(pos, face).edge_weight.numpy() == pytest.approx(expected, rel=1e-4)


def test_degenerate_faces_and_fins():
    pos = np.r_[hinge(0), [[0.5, 0, 0], [0, 0, 1]]]
    for extra in ([0, 1, 4], [0, 0, 1], [0, 1, 5]):
        graph = Graph.from_mesh(pos, np.r_[HINGE, [extra], [[2, 2, 2]]])
        assert graph.num_nodes == 4 and (graph.degree[:3] > 0).all() and graph.degree[3] == 0
    assert Graph.from_mesh(pos, HINGE[:1]).edge_index.shape == (2, 0)


@pytest.mark.parametrize(
    ("pos", "face", "message"),
    [
        (hinge(0), HINGE + 1, r"vertices in \[0, 4\)"),
        (hinge(0), [[0, 1], [2, 3]], r"\[3, F\] or \[F, 3\]"),
        (hinge(np.nan), HINGE, "nan in row 2"),
        (hinge(0).T, HINGE, r"\[V, 3\]"),
    ],
)
def test_bad_input(pos, face, message):
    with pytest.raises(ValueError, match=message):
        Graph.from_mesh(pos, face)
