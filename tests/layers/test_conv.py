"""`SLPConv` as APPNP's stand-in."""

import copy
import inspect
import pickle

import pytest
import torch
from graphs import PENALTIES, assert_close, make_graph, make_signal
from torch_geometric.nn import APPNP, Sequential, to_hetero
from torch_geometric.utils import to_torch_csr_tensor, to_undirected

from torch_slp import Graph, SLPConv, SLPLayer
from torch_slp.models import SimilarityGate, SLPNet

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")
GRAPH = make_graph("clustered")
EDGES, WEIGHTS = to_undirected(GRAPH.edge_index, GRAPH.edge_weight)
X = make_signal(5)[0]


def test_it_has_the_arguments_of_appnp():
    ours, theirs = (inspect.signature(kind).parameters for kind in (SLPConv, APPNP))
    assert list(ours)[:6] == list(theirs)[:6]
    assert all(ours[name].default == theirs[name].default for name in list(theirs)[2:6])


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize(
    ("options", "d"),
    [
        ({}, 1 + GRAPH.degree),
        ({"add_self_loops": False}, GRAPH.degree),
        ({"normalize": False}, torch.ones(30)),
    ],
)
def test_it_is_the_layers_iteration(options, d, penalty, any_backend):
    scale = 0.7 * d.double()[:, None] ** 0.25
    smooth = SLPLayer(3, 8.0, penalty=penalty, backend="torch")(X / scale, GRAPH, node_weight=d)
    conv = SLPConv(3, 0.2, jump=0.7, penalty=penalty, backend=any_backend, **options)
    assert_close(conv(X, EDGES, WEIGHTS), 0.1 * X + 0.9 * scale * smooth)


def test_alpha_means_what_it_does_in_appnp():
    """On a regular graph, the squared penalty gives APPNP's objective but for a factor of 2."""
    ring = to_undirected(torch.stack([torch.arange(30), torch.arange(1, 31) % 30]))
    limit = APPNP(500, 0.2)(X, ring)
    ours = SLPConv(20_000, 1 / 3, penalty="squared")(X, ring)
    assert_close((ours - X / 6) / (5 / 6), limit, 2e-3)
    for conv in (SLPConv(10, 1.0), SLPConv(0, 0.1)):
        assert_close(conv(X, GRAPH), X)
    assert SLPConv(200, 0.0)(X, GRAPH).std(0).max() < SLPConv(200, 0.1)(X, GRAPH).std(0).min()


@pytest.mark.parametrize("options", [{}, {"add_self_loops": False}, {"normalize": False}])
def test_gradcheck(options, backend):
    conv = SLPConv(4, 0.1, backend=backend, **options)
    x, w = X[:, :2].clone().requires_grad_(), WEIGHTS.clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda x, w: conv(x, EDGES, w), (x, w), fast_mode=True)
    assert torch.autograd.gradcheck(lambda x: conv(x, GRAPH), x, fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda x: conv(x, GRAPH).sin(), x, fast_mode=True)


@pytest.mark.parametrize("loops", [False, True])
@pytest.mark.parametrize("weight", [1e-9, 1e-30, 0.0])
def test_a_weak_edge_leaves_its_node_alone(weight, loops, backend):
    x, w = torch.tensor([0.0, 0, 1]), torch.tensor([1, weight], requires_grad=True)
    out = SLPConv(add_self_loops=loops, backend=backend)(x, Graph.chain(3), w)
    # Without a loop the edge is all that the node has, and only its jump shrinks.
    assert_close(out, x, 1e-3 + (0 if loops else 4 * weight**0.25))
    assert torch.autograd.grad(out.sum(), w)[0].isfinite().all()


def test_every_form_of_a_graph():
    conv, expected = SLPConv(cached=True), SLPConv()(X, GRAPH)
    for form in (
        (EDGES, WEIGHTS),
        (EDGES, WEIGHTS[:, None]),
        (to_torch_csr_tensor(EDGES, WEIGHTS),),
    ):
        assert_close(conv(X, *form), expected)
    assert_close(
        conv(X.repeat(2, 1), torch.cat([EDGES, EDGES + 30], 1), WEIGHTS.repeat(2))[30:], expected
    )
    for twin in (copy.deepcopy(conv), pickle.loads(pickle.dumps(conv))):
        assert_close(twin(X, EDGES, WEIGHTS), expected)
    model = Sequential("x, edges, w", [(conv, "x, edges, w -> x")])
    assert_close(model(X, EDGES, WEIGHTS), expected)


@pytest.mark.parametrize("channels", [3, 10])
def test_a_large_plain_graph_on_threads(channels):
    graph, x = (
        Graph(torch.randint(2000, (2, 30_000))),
        torch.randn(2000, channels, requires_grad=True),
    )
    results = []
    for threads, backend in ((1, "torch"), (1, "fused"), (2, "fused"), (5, "fused")):
        torch.set_num_threads(threads)
        out = SLPConv(backend=backend)(x, graph)
        results.append(torch.cat([out, *torch.autograd.grad(out.sin().sum(), x)]))
    assert_close(results[1][:2000], results[0][:2000], 1e-4)
    assert (results[1] - results[0]).abs().mean() < 1e-5
    assert torch.equal(results[1], results[2]) and torch.equal(results[1], results[3])
    assert not torch.allclose(SLPConv(10, 0.5)(x, graph), out, atol=0.01)


def test_dropout_drops_edges_only_in_training():
    conv = SLPConv(dropout=0.5)
    assert not torch.allclose(conv(X, GRAPH), conv(X, GRAPH))
    assert_close(conv.eval()(X, GRAPH), SLPConv()(X, GRAPH))
    assert_close(SLPConv(dropout=1.0)(X, GRAPH), X)


def test_an_outlier_pulls_no_harder_than_a_jump():
    star, x = torch.tensor([[0] * 6, [*range(1, 7)]]), torch.tensor([0.0, 1, 1, 1, 1, 1, -1000])
    near, far = (SLPConv()(x.clip(min=least), star)[0] for least in (-100, -1000))
    assert near > 0
    assert_close(far, near, 1e-4)
    assert APPNP(10, 0.1)(x[:, None], to_undirected(star))[0] < -100


def test_the_model_is_the_perceptron_the_gate_and_the_conv():
    x, model = X.float().abs(), SLPNet(5, 8, 3, conv=SLPConv(), learn_edge_weights=True).eval()
    h = model.lin2(model.lin1(x).relu())
    assert_close(model(x, EDGES), SLPConv()(h, EDGES, SimilarityGate()(x, EDGES)), 1e-6)
    assert_close(model(x, EDGES), SLPConv()(h, Graph(EDGES), SimilarityGate()(x, GRAPH)), 1e-6)
    assert list(model.state_dict()) == list(SLPNet(5, 8, 3, learn_edge_weights=True).state_dict())
    assert torch.equal(pickle.loads(pickle.dumps(model))(x, EDGES), model(x, EDGES))


@pytest.mark.parametrize("make", [dict, lambda: {"conv": SLPConv()}])
def test_to_hetero_on_sparse_adjacency(make):
    across = torch.stack([torch.arange(30), torch.arange(30) % 4])
    edges = {("a", "knows", "a"): EDGES, ("a", "in", "b"): across}
    sizes = {("a", "knows", "a"): (30, 30), ("a", "in", "b"): (4, 30)}
    matrices = {key: to_torch_csr_tensor(edges[key].flip(0), size=sizes[key]) for key in edges}
    x = {"a": X.float(), "b": torch.rand(4, 2)}
    model = to_hetero(SLPNet(-1, 8, 3, **make()), (list(x), list(edges))).eval()
    for kind in x:
        assert_close(model(x, matrices)[kind], model(x, edges)[kind], 1e-6)


def test_a_pair_is_one_graph():
    ends = torch.stack([torch.arange(20), torch.arange(20) % 10])
    joined = SLPConv()(X, ends + torch.tensor([[0], [20]]))[20:]
    assert_close(SLPConv()((X[:20], X[20:]), ends), joined)
    assert_close(SLPConv(flow="target_to_source")((X[:20], X[20:]), ends.flip(0)), joined)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: SLPConv(10, 1.5), ValueError, "alpha between 0 and 1"),
        (lambda: SLPConv(jump=0), ValueError, "jump > 0"),
        (lambda: SLPConv(aggr="max"), ValueError, "aggr"),
        (lambda: SLPConv()(X / 0, GRAPH), ValueError, "finite x"),
        (lambda: SLPConv(node_dim=2)(X, GRAPH), ValueError, "an axis 2 of nodes"),
        (lambda: SLPConv()((X[:3], X), torch.tensor([[3], [0]])), ValueError, "node indices"),
        (lambda: SLPNet(5, 8, 3, lam=1.0, conv=SLPConv()), ValueError, "no lam beside conv"),
        (lambda: SLPNet(5, 8, 3, None), TypeError, "num_iters to be an integer"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()
