import numpy as np
import pytest
import torch
from graphs import P4_EDGES, P4_MASK, P4_SOLUTION, P4_WEIGHTS, assert_close, make_graph
from sklearn.datasets import load_digits, make_blobs
from torch_geometric.data import Data, HeteroData
from torch_geometric.datasets import KarateClub
from torch_geometric.nn import LabelPropagation
from torch_geometric.nn.conv.gcn_conv import gcn_norm
from torch_geometric.utils import to_undirected

from torch_slp import Graph, classify
from torch_slp.transforms import PropagateLabels


def first_of_each(y, count):
    return np.concatenate([np.flatnonzero(y == c)[:count] for c in np.unique(y)])


def test_digits_beat_label_propagation_and_the_ablation():
    points, y = load_digits(return_X_y=True)
    graph, mask = Graph.knn(points, 10), first_of_each(y, 3)
    edges, weight = to_undirected(graph.edge_index, graph.edge_weight)
    weight = gcn_norm(edges, weight, add_self_loops=False)[1]
    peer = LabelPropagation(50, 0.9)(torch.tensor(y), edges, torch.tensor(mask), weight).argmax(1)
    ours, ablated, informed = (
        (classify(y, graph, mask=mask, **options).labels.numpy() == y).mean()
        for options in ({}, {"lam": 0}, {"proportions": np.bincount(y)})
    )
    assert ours > max(ablated, (peer.numpy() == y).mean())
    assert min(ours, informed) > 0.87


@pytest.mark.parametrize("options", [{}, {"lam": 0}, {"proportions": [3, 1, 2]}, {"penalty": "l2"}])
def test_the_contract_on_both_backends(options):
    y = np.full(30, -1)
    y[[0, 1, 12, 25]] = 7, 1_000_000, 9, 7
    graph = make_graph("clustered")
    result, again = (classify(y, graph, **options) for _ in range(2))
    assert result.classes.tolist() == [7, 9, 1_000_000]
    assert result.labels[y >= 0].tolist() == y[y >= 0].tolist()
    assert result.scores[12].tolist() == [0, 1, 0]
    assert result.scores.min() >= 0
    assert_close(result.scores.sum(1), np.ones(30), 1e-6)
    assert torch.equal(result.classes[result.scores.argmax(1)], result.labels)
    assert torch.equal(result.scores, again.scores)
    assert_close(classify(y, graph, backend="torch", **options).scores, result.scores, 2e-3)


@pytest.mark.parametrize("scale", [1, 1e-12, 1e12])
def test_the_path(scale, backend):
    result = classify([0, 55, -9, 1], P4_EDGES, P4_WEIGHTS * scale, P4_MASK, backend=backend)
    assert result.labels.tolist() == P4_SOLUTION
    assert classify([0, -1, -1, 1], P4_EDGES, [2.0, 3, 0.5]).labels.tolist() == [0, 0, 0, 1]


def test_unreachable_nodes_and_classes_from_other_components():
    edges, y = [[0, 1, 3, 5], [1, 2, 4, 6]], [3, -1, -1, 8, -1, -1, -1, -1]
    with pytest.warns(UserWarning, match="3 nodes have no path"):
        result = classify(y, edges, proportions=[1, 100])
    assert result.labels.tolist() == [3, 3, 3, 8, 8, -1, -1, -1]
    assert result.scores[[2, 7]].tolist() == [[1, 0], [0.5, 0.5]]
    assert repr(result) == "Classification(8 nodes, 2 classes, 2 given, 3 unreachable)"


def test_trivial_cases():
    assert classify([5, -1, -1, -1], P4_EDGES).scores.tolist() == [[1]] * 4
    assert classify([1, 0], np.empty((2, 0), int)).labels.tolist() == [1, 0]
    assert classify([0, 1, 1, 0], P4_EDGES, node_weight=[1, 0, 0, 2]).labels.tolist() == [0] * 4


def test_nodes_far_beyond_the_diffusion_follow_the_nearest_label():
    y = np.full(5000, -1)
    y[[0, 4000]] = 0, 1
    labels = classify(y, Graph.chain(5000)).labels
    assert (labels[:1990] == 0).all()
    assert (labels[2010:] == 1).all()


def test_unequal_classes_stay_unequal():
    points, y = make_blobs([950, 50], centers=[[0, 0], [5.5, 0]], random_state=0)
    labels = classify(y, Graph.knn(points, 10), mask=first_of_each(y, 3)).labels.numpy()
    assert (labels == y).mean() > 0.97


def test_proportions_move_the_border():
    y = np.r_[0, np.full(38, -1), 1]
    assert classify(y, Graph.chain(40)).labels.sum() == 20
    assert abs(classify(y, Graph.chain(40), proportions=[3, 1]).labels.sum() - 10) <= 1


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"y": [0.0, 1, 1, 1]}, TypeError, "Use solve"),
        ({"y": [-1] * 4}, ValueError, "at least one labelled"),
        ({"proportions": [1]}, ValueError, "each of the 2 classes"),
        ({"proportions": [1, 0]}, ValueError, "positive"),
        ({"lam": -1}, ValueError, "lam"),
        ({"y": np.arange(10**6)}, MemoryError, "as floats"),
    ],
)
def test_bad_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        classify(**{"y": [0, -1, -1, 1], "edge_index": P4_EDGES} | changes)


def test_the_transform_reads_only_the_masked_labels():
    data = KarateClub()[0]
    scrambled = data.clone()
    scrambled.y[~data.train_mask] = 99
    first, second = PropagateLabels()(data), PropagateLabels()(scrambled)
    expected = classify(data.y, data.edge_index, mask=data.train_mask)
    assert "propagated_y" not in data
    assert torch.equal(first.propagated_y, expected.labels)
    assert torch.equal(second.propagated_scores, expected.scores)


def test_the_transform_takes_names_and_weights():
    y, weight = torch.tensor([0, 1, 1, 1]), torch.tensor([2.0, 3, 0.5])
    data = Data(y=y, edge_index=P4_EDGES, edge_weight=weight, seeds=P4_MASK, num_nodes=4)
    assert PropagateLabels("seeds", labels="guess")(data).guess.tolist() == [0, 0, 0, 1]
    assert repr(PropagateLabels(lam=1)) != repr(PropagateLabels())
    with pytest.raises(ValueError, match="'train_mask'"):
        PropagateLabels()(data)
    with pytest.raises(TypeError, match="HeteroData"):
        PropagateLabels()(HeteroData())
