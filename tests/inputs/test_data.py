"""Data as people hold it in Python, at every entry point."""

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
import torch
from graphs import P4_EDGES, P4_WEIGHTS, assert_close
from sklearn.datasets import load_diabetes
from torch_geometric.data import Batch, Data

from torch_slp import Graph, SLPConv, SLPLayer, classify, plot, solve, total_variation
from torch_slp.sklearn import SLPClassifier, SLPRegressor
from torch_slp.transforms import PropagateLabels

P4 = Graph(P4_EDGES, P4_WEIGHTS)
KERNEL = scipy.sparse.csr_array((P4_WEIGHTS.numpy(), P4_EDGES.numpy()), shape=(4, 4))
HIDDEN = [False, True, True, False]
NUMBERS = {
    "masked": np.ma.array([3, 8, 3, 8], mask=HIDDEN),
    "masked uint8": np.ma.array([3, 255, 255, 8], np.uint8, mask=HIDDEN),
    "None": [3, None, None, 8],
    "Int64": pd.Series([3, None, -1, 8], dtype="Int64"),
    "a frame": pd.DataFrame({"y": pd.array([3, None, None, 8], "UInt8")}),
    "object": pd.Series([3, pd.NA, np.nan, 8], dtype=object),
    "categories": pd.Categorical([3, None, None, 8], categories=[8, 5, 3]),
    "Arrow": pa.array([3, None, None, 8]),
    "Arrow in pandas": pd.Series([3, None, None, 8], dtype="int64[pyarrow]"),
}
NAMES = {
    "NaN": ["NA", np.nan, None, "b"],
    "strings of NumPy": np.array(["NA", np.nan, -1, "b"]),
    "masked": np.ma.array(["NA", "b", "c", "b"], mask=HIDDEN),
    "Series": pd.Series(["NA", None, np.nan, "b"]),
    "Categorical": pd.Categorical(["NA", None, None, "b"], categories=["z", "b", "NA"]),
    "Arrow": pa.chunked_array([["NA", None], [None, "b"]]),
}


@pytest.mark.filterwarnings("ignore:A column-vector")
@pytest.mark.parametrize("form", NUMBERS)
def test_gaps_among_numbers(form):
    y = NUMBERS[form]
    assert solve(y, P4).labels.tolist() == classify(y, P4).labels.tolist() == [3, 3, 8, 8]
    assert SLPClassifier("precomputed").fit(KERNEL, y).transduction_.tolist() == [3, 3, 8, 8]
    data = Data(y=y, edge_index=P4_EDGES, train_mask=torch.tensor([0, 1, 3]), num_nodes=4)
    assert PropagateLabels()(data).propagated_y.tolist() == [3, 3, 8, 8]


@pytest.mark.parametrize("form", NAMES)
def test_gaps_among_names(form):
    y, expected = NAMES[form], ["NA", "NA", "b", "b"]
    for result in (solve(y, P4), classify(y, P4)):
        assert result.class_names[result.labels].tolist() == expected
    assert SLPClassifier("precomputed").fit(KERNEL, y).transduction_.tolist() == expected


@pytest.mark.parametrize(
    "y",
    [
        np.ma.array([0.5, 9, np.inf, 2], mask=HIDDEN),
        [0.5, None, None, 2],
        pd.Series([0.5, None, None, 2], dtype="Float64"),
    ],
)
def test_gaps_in_a_signal(y):
    assert solve(y, P4).x.tolist() == [0.5, 0.5, 2, 2]
    assert SLPRegressor("precomputed").fit(KERNEL, y).transduction_.tolist() == [0.5, 0.5, 2, 2]


def test_classes_that_their_gaps_have_made_floats():
    y = pd.Series([3, None, None, 8])
    assert classify(y, P4).labels.tolist() == [3, 3, 8, 8]
    assert SLPClassifier("precomputed").fit(KERNEL, y).transduction_.tolist() == [3, 3, 8, 8]
    with pytest.raises(TypeError, match="Use solve"):
        classify(y / 2, P4)
    with pytest.raises(TypeError, match="number and text"):
        classify(["a", None, None, 8], P4)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.uint32])
def test_minus_one_in_an_unsigned_array(dtype):
    y = np.array([0, -1, -1, 1]).astype(dtype)
    for call in (solve, classify, lambda y, _: SLPClassifier("precomputed").fit(KERNEL, y)):
        with pytest.warns(UserWarning, match=f"-1 is stored as {y[1]}"):
            call(y, P4)
    with pytest.raises(ValueError, match="how uint64 stores -1"):
        solve(np.array([0, -1, -1, 1]).astype(np.uint64), P4)


def test_counts_are_not_smoothed_as_classes_in_silence():
    counts = np.random.default_rng(0).poisson(5, 200)
    with pytest.warns(UserWarning, match="pass them as floats"):
        solve(counts, Graph.chain(200), lam=1.0)
    assert solve(pd.Categorical(counts), Graph.chain(200), lam=1.0).converged


@pytest.mark.parametrize("shape", [(6, 9), (6, 9, 3), (1, 9)])
@pytest.mark.parametrize("raw", [False, True])
def test_images_keep_their_shape(shape, raw):
    rng, grid = np.random.default_rng(0), Graph.grid(*shape[:2])
    image, (seen, trust) = rng.random(shape), rng.random((2, *shape[:2]))
    graph, seen = grid.edge_index if raw else grid, seen > 0.2
    found = solve(image, graph, mask=seen, node_weight=trust, lam=0.1)
    rows = image.reshape(-1, *shape[2:])
    flat = solve(rows, grid, mask=seen.ravel(), node_weight=trust.ravel(), lam=0.1)
    assert torch.equal(found.x, flat.x.view(shape))
    assert torch.equal(found.segments, flat.segments.view(shape[:2]))
    assert found.reachable.shape == shape[:2]
    again = solve(image, graph, mask=seen, node_weight=trust, lam=0.1, init=found)
    assert_close(again.x, found.x)


def test_strokes_keep_their_shape():
    strokes, grid = np.full((4, 6), -1), Graph.grid(4, 6)
    strokes[:, 0], strokes[:, 5] = 0, 1
    result = classify(strokes, grid)
    assert result.labels.tolist() == [[0, 0, 0, 1, 1, 1]] * 4
    assert result.scores.shape == solve(strokes, grid).x.shape == (4, 6, 2)
    assert len(plot.solution(result).collections[2].get_offsets()) == 24
    for wrong in (strokes.T, np.zeros((3, 4, 6))):
        with pytest.raises(ValueError, match="channels last"):
            solve(wrong, grid)


def test_proportions_are_read_by_their_keys():
    y, chain = ["a", *[None] * 38, "b"], Graph.chain(40)
    shares = pd.Series(["b"] * 30 + ["a"] * 10).value_counts(normalize=True)
    kernel = scipy.sparse.eye_array(40, k=1)
    for given in (shares, dict(shares), pd.Series([1, 3])):
        assert classify(y, chain, proportions=given).labels.sum() == 30
        fitted = SLPClassifier("precomputed", proportions=given).fit(kernel, y)
        assert (fitted.transduction_ == "b").sum() == 30
    numbers = np.r_[0, np.full(38, -1), 1]
    assert classify(numbers, chain, proportions=pd.Series({1: 3, 0: 1})).labels.sum() == 30
    with pytest.raises(ValueError, match="none for 'b'"):
        classify(y, chain, proportions={"a": 1})


def test_a_networkx_graph_out_of_order():
    g = nx.Graph([(3, 2, {"weight": 2}), (2, 1, {"weight": 1}), (1, 0, {"weight": 2})])
    with pytest.warns(UserWarning, match="from_networkx"):
        assert solve([0, -1, -1, 1], g).labels.tolist() == [0, 0, 1, 1]
    assert solve([0, -1, -1, 1], Graph.from_networkx(g)).labels.tolist() == [0, 0, 1, 1]
    for y in ({3: 1, 0: 0}, pd.Series({3: 1, 0: 0}), pd.Series({3: 1, 1: -1, 2: -1, 0: 0})):
        assert solve(y, g).labels.tolist() == [0, 0, 1, 1]
    named = nx.relabel_nodes(g, dict(enumerate("abcd")))
    assert solve(pd.Series({"a": 5.0, "d": 7.0}), named).x.tolist() == [7, 7, 5, 5]
    with pytest.raises(ValueError, match="got 'e'"):
        solve({"a": 0, "e": 1}, named)
    with pytest.warns(UserWarning, match="no edge has the attribute 'w'"):
        Graph.from_networkx(g, "w")


def test_a_shuffled_index_gets_a_warning():
    y = pd.Series([1, -1, -1, 0], index=[3, 1, 2, 0])
    with pytest.warns(UserWarning, match=r"y.sort_index\(\)"):
        assert solve(y, P4).labels.tolist() == [1, 1, 0, 0]
    with pytest.warns(UserWarning, match="matched by position"):
        SLPClassifier(n_neighbors=2).fit(pd.DataFrame({"a": [0, 1, 2, 3]}), y)


def test_the_transform_aligns_the_columns_of_a_batch():
    graphs = [
        Data(y=torch.tensor(y), edge_index=P4_EDGES, train_mask=torch.tensor([0, 3]), num_nodes=4)
        for y in ([0, 0, 0, 2], [1, 1, 1, 1])
    ]
    batch = Batch.from_data_list(list(map(PropagateLabels(num_classes=3), graphs)))
    assert batch.propagated_scores.argmax(1).tolist() == [0, 0, 2, 2, 1, 1, 1, 1]
    with pytest.warns(UserWarning, match="num_classes"):
        list(map(PropagateLabels(), graphs))
    with pytest.raises(ValueError, match="below 2, got 2"):
        PropagateLabels(num_classes=2)(graphs[0])


def test_a_flat_regression_names_the_remedy():
    points, truth = load_diabetes(return_X_y=True)
    y = np.where(np.arange(len(truth)) % 10, np.nan, truth)
    with pytest.warns(UserWarning, match='penalty="squared"'):
        SLPRegressor().fit(points, y)
    assert SLPRegressor(penalty="squared").fit(points, y).score(points, truth) > 0.25


@pytest.mark.parametrize("y", [[500, 500, 1100], ["0.5", "0.5", "7"]])
def test_a_few_numbers_are_not_smoothed_as_classes_in_silence(y):
    with pytest.warns(UserWarning, match="pass them as floats"):
        solve(y, Graph.chain(3), lam=0.1)


def test_advice_on_colours_and_on_boolean_weights():
    with pytest.warns(UserWarning, match="last axis holds colours"):
        Graph.grid(20, 30, 3)
    with pytest.raises(TypeError, match="pass them as floats"):
        solve([0.0, 1, 2], Graph.chain(3), np.array([True, False]))


@pytest.mark.parametrize("shape", [(6, 9), (6, 9, 2)])
@pytest.mark.parametrize("graph", [Graph.grid(6, 9), Graph.grid(6, 9).edge_index])
def test_an_image_is_a_signal_on_its_grid(graph, shape):
    image, mask = torch.randn(shape), torch.rand(6, 9) < 0.5
    rows = image.view(54, -1)
    assert total_variation(image, graph) == total_variation(rows, graph)
    assert torch.equal(SLPConv()(image, graph), SLPConv()(rows, graph).view(shape))
    expected = SLPLayer(3)(rows, graph, mask=mask.view(-1)).view(shape)
    assert torch.equal(SLPLayer(3)(image, graph, mask=mask), expected)
    with pytest.raises(ValueError, match=r"x has shape \[9, 6"):
        total_variation(image.transpose(0, 1), graph)
