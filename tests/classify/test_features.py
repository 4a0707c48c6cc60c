"""`classify` with node features, and `suggest`."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from sklearn.linear_model import LogisticRegression
from torch_geometric.data import Data

from torch_slp import Graph, classify, suggest
from torch_slp.sklearn import SLPClassifier
from torch_slp.transforms import PropagateLabels

pytestmark = pytest.mark.filterwarnings("ignore:Sparse", "ignore:.*no path to a labelled node")
SIZE = 800
TRUTH = np.arange(SIZE) % 4


def network(homophily, degree=6, seed=0):
    rng = np.random.default_rng(seed)
    source, target = rng.integers(0, SIZE, (2, degree * SIZE // 2))
    target = np.where(rng.random(len(source)) < homophily, target // 4 * 4 + TRUTH[source], target)
    return Graph(np.stack([source, target]), num_nodes=SIZE)


def words(signal, seed=1):
    rng = np.random.default_rng(seed)
    word = rng.integers(0, 400, (SIZE, 20))
    word = np.where(rng.random(word.shape) < signal, word // 4 * 4 + TRUTH[:, None], word)
    return scipy.sparse.csr_array((np.ones(word.size), (np.arange(SIZE).repeat(20), word.ravel())))


def labels(count):
    return np.where(np.arange(SIZE) < 4 * count, TRUTH, -1)


def accuracy(result):
    return (result.labels.numpy() == TRUTH)[200:].mean()


GRAPH, WORDS = network(0.6), words(0.3)


@pytest.mark.parametrize(("homophily", "signal"), [(0.6, 0.3), (0, 0.5), (0.8, 0)])
def test_it_is_no_worse_than_either_source(homophily, signal):
    graph, x, y = network(homophily), words(signal), labels(30)
    linear = LogisticRegression().fit(x[:120], y[:120]).score(x[200:], TRUTH[200:])
    alone = accuracy(classify(y, graph)) if homophily else 0
    lead = 0.05 if homophily and signal else -0.02
    assert accuracy(classify(y, graph, x=x)) > max(linear, alone) + lead


def test_one_label_a_class_and_no_edges():
    result = classify(labels(1), GRAPH, x=words(0.5))
    assert accuracy(result) > 0.95 and "too few labels" in result.description
    result = classify(labels(3), Graph([[], []], num_nodes=SIZE), x=words(0.7))
    assert accuracy(result) > 0.95 and result.reachable.all()


def test_scores_are_probabilities():
    result = classify(labels(40), network(0.4), x=words(0.15))
    assert 0.5 < accuracy(result) < 0.9
    assert result.scores[200:].max(1).values.mean() == pytest.approx(accuracy(result), abs=0.1)


def test_storage_and_units_do_not_matter():
    y, dense = labels(5), WORDS.toarray()
    expected, kept = classify(y, GRAPH, x=WORDS), dense.copy()
    forms = [dense, torch.tensor(dense).to_sparse(), WORDS.tocoo(), pd.DataFrame(dense.astype(int))]
    for x in forms:
        assert torch.equal(classify(y, GRAPH, x=x).scores, expected.scores)
    assert np.array_equal(dense, kept)
    units = 10.0 ** np.random.default_rng(0).uniform(-30, 30, 400)
    scaled = classify(y, Graph(GRAPH, 1e-9 * GRAPH.edge_weight), x=(dense + 7) * units)
    assert (scaled.labels == expected.labels).float().mean() > 0.99


def test_messy_columns():
    rng = np.random.default_rng(0)
    x = np.eye(4)[TRUTH] * 3 + rng.normal(size=(SIZE, 4))
    clean = accuracy(classify(labels(10), GRAPH, x=x))
    x[rng.random(x.shape) < 0.03], x[500], x[501, 0] = np.nan, 0, 1e30
    x = np.c_[x, np.full(SIZE, 5.0), np.full(SIZE, np.nan)]
    assert accuracy(classify(labels(10), GRAPH, x=x)) > clean - 0.03 > 0.9
    strong = network(0.9)
    assert accuracy(classify(labels(10), strong, x=np.ones((SIZE, 3)))) > 0.95


def test_sparse_features_stay_sparse():
    x = scipy.sparse.hstack([WORDS, scipy.sparse.csr_array((SIZE, 2_000_000))])
    classify(labels(5), GRAPH, x=WORDS)
    tracemalloc.start()
    result = classify(labels(5), GRAPH, x=x)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 0.05 * 4 * SIZE * x.shape[1] and accuracy(result) > 0.85


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("x", [None, WORDS])
def test_renaming_the_classes_renames_the_answer(x):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        graph = Graph(GRAPH, rng.random(GRAPH.edge_index.size(1)) ** 3)
        y, names = np.where(rng.random(SIZE) < 0.03, TRUTH, -1), rng.permutation(4)
        one, other = (classify(v, graph, x=x) for v in (y, np.r_[names, -1][y]))
        assert np.array_equal(np.r_[names, -1][one.labels], other.labels)
        assert torch.equal(one.scores, other.scores[:, names])


def test_proportions_and_a_tv_step():
    wanted = [0.4, 0.3, 0.2, 0.1]
    result = classify(3 - TRUTH, GRAPH, mask=np.arange(20), x=WORDS, proportions=wanted)
    assert np.bincount(result.labels) / SIZE == pytest.approx(wanted, abs=0.02)
    assert "lam=0.5" in classify(labels(5), GRAPH, x=WORDS, lam=0.5).description


def test_an_image_and_tiny_graphs():
    image = np.kron([[0.0, 1.0]], np.ones((10, 10)))
    y = np.full(image.shape, -1)
    y[0, 0], y[0, 11] = 0, 1
    assert np.array_equal(classify(y, Graph.grid(10, 20), x=image).labels, image)
    assert classify([5, -1], [[], []], x=[1, 2]).labels.tolist() == [5, 5]
    assert classify([0, 1, -1], [[], []], x=[0, 9, 8]).labels.tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (np.ones((SIZE - 1, 3)), r"expected x of shape \[800, F\].*got \[799, 3\]"),
        (np.ones((SIZE, 0)), "expected x of shape"),
        (np.full((SIZE, 2), np.inf), "got inf in row 0"),
        (WORDS * np.inf, "got inf in row 0"),
        (np.full((SIZE, 2), "a"), "expected x to hold numbers"),
        (np.ones((SIZE, 2), complex), "expected x .*real numbers"),
    ],
)
def test_bad_features(x, message):
    with pytest.raises((ValueError, TypeError), match=message):
        classify(labels(2), GRAPH, x=x)


@pytest.mark.parametrize("x", [None, words(0.5)])
def test_suggestions_cover_the_classes_that_lack_a_label(x):
    graph = network(0.97, degree=10)
    first = suggest(4, graph, x=x)
    assert sorted(TRUTH[first]) == [0, 1, 2, 3] and torch.equal(first, suggest(4, graph, x=x))
    y = np.where((TRUTH < 2) & (np.arange(SIZE) < 40), TRUTH, -1)
    assert sorted(TRUTH[suggest(2, graph, x=x, y=y)]) == [2, 3]


def test_suggestions_are_distinct_unlabelled_nodes():
    nodes = suggest(4, Graph.chain(6), x=np.ones((6, 2)), y=[0, -1, -1, 1, -1, -1])
    assert sorted(nodes.tolist()) == [1, 2, 4, 5]
    assert sorted(suggest(3, Graph.chain(3), y=[-1] * 3).tolist()) == [0, 1, 2]
    assert suggest(0, Graph.chain(3)).tolist() == []
    with pytest.raises(ValueError, match="at most the 2 unlabelled nodes, got 3"):
        suggest(3, Graph.chain(3), y=[0, -1, -1])


def test_the_estimator_predicts_new_rows_in_any_units():
    rng = np.random.default_rng(0)
    x = np.c_[4 * np.eye(4)[TRUTH] + rng.normal(size=(SIZE, 4)), 1e6 * rng.normal(size=SIZE)]
    model = SLPClassifier(use_features=True).fit(x[:600], labels(5)[:600])
    assert pickle.loads(pickle.dumps(model)).score(x[600:], TRUTH[600:]) > 0.95
    assert np.array_equal(model.predict(x[:600]), model.transduction_)


def test_the_transform():
    x, mask = torch.tensor(WORDS.toarray()), torch.arange(SIZE) < 20
    data = Data(x, GRAPH.edge_index, y=torch.tensor(TRUTH), train_mask=mask)
    found = PropagateLabels(use_features=True)(data).propagated_y
    assert torch.equal(found, classify(labels(5), GRAPH.edge_index, x=x).labels)
