import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.spatial
from graphs import P4_EDGES, P4_LABELS, P4_WEIGHTS, make_graph, make_signal

from torch_slp import Graph, classify, plot, solve

LINE = np.array([[0, 0], [1, 0], [2, 0], [3, 0]])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def artist(ax, name):
    return next(collection for collection in ax.collections if collection.get_gid() == name)


@pytest.mark.parametrize(
    ("function", "y"), [(solve, P4_LABELS), (solve, [2, -1, -1, 5]), (classify, [2, -1, -1, 5])]
)
def test_given_nodes_and_cut_edges_are_marked(function, y):
    ax = plt.figure().gca()
    assert plot.solution(function(y, P4_EDGES, P4_WEIGHTS), LINE, ax=ax) is ax
    assert [s.tolist() for s in artist(ax, "cut").get_segments()] == [[[1, 0], [2, 0]]]
    assert artist(ax, "given").get_offsets().tolist() == [[0, 0], [3, 0]]
    colours = artist(ax, "nodes").get_facecolors().tolist()
    assert colours[0] == colours[1] != colours[2] == colours[3]


def test_the_legend_takes_any_names():
    with pytest.warns(UserWarning, match="no path"):
        result = classify([0, -1, -1, 1, -1], P4_EDGES)
    ax = plot.solution(result, class_names=["$\\bad$", "_b"])
    ax.figure.canvas.draw()
    names = [text.get_text().strip() for text in ax.get_legend().get_texts()]
    assert names == ["$\\bad$", "_b", "given", "cut edge", "unreachable"]


def test_the_layout_keeps_neighbours_close_and_nodes_apart():
    graph = Graph.grid(30, 30)
    ax = plot.solution(solve(np.arange(900.0), graph))
    pos, (i, j) = np.array(artist(ax, "nodes").get_offsets()), graph.edge_index.numpy()
    distances = scipy.spatial.distance.pdist(pos)
    assert np.linalg.norm(pos[i] - pos[j], axis=1).mean() < distances.mean() / 10
    assert distances.min() > 0


def test_convergence_shows_each_check():
    (x, mask), seen = make_signal(1), []
    result = solve(
        x, make_graph("grid"), mask=mask, lam=0.5, method="restarted", callback=seen.append
    )
    objective, bound = plot.convergence(result).lines
    assert objective.get_xydata().tolist() == [[s.num_iters, s.objective] for s in seen]
    assert bound.get_ydata().tolist() == [s.lower_bound for s in seen]


def test_bad_arguments():
    result = solve(P4_LABELS, P4_EDGES)
    with pytest.raises(ValueError, match=r"\[4, 2\], got \[2, 4\]"):
        plot.solution(result, LINE.T)
    with pytest.raises(TypeError, match="result of solve"):
        plot.convergence(result.x)
