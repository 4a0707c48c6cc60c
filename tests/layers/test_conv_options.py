"""`SLPConv` with `adaptive=True`, `jump="auto"` and learned settings, and PyG's other habits."""

import pickle
import warnings

import numpy as np
import pytest
import torch
from graphs import PENALTIES, assert_close, make_graph, make_signal
from torch.nn import Parameter
from torch_geometric.nn import Sequential, to_hetero_with_bases

from torch_slp import Graph, SLPConv, SLPLayer
from torch_slp._layers import signal_scale
from torch_slp._layers.agreement import agreement
from torch_slp.models import SLPNet

GRAPH, X = make_graph("clustered"), make_signal(5)[0]
OPTIONS = [{"adaptive": True}, {"jump": "auto"}, {"adaptive": True, "jump": "auto"}]


def dense_agreement(x, graph, jump):
    i, j = graph.edge_index.numpy()
    adjacency = np.eye(len(x))
    adjacency[i, j] = adjacency[j, i] = graph.edge_weight.numpy()
    x = np.c_[x, np.zeros((len(x), int(x.shape[1] == 1)))]
    z = x = x - x.mean(1, keepdims=True)
    for _ in range(2):
        z = (x + adjacency @ z / adjacency.sum(1, keepdims=True)) / 2
    z = np.c_[z, np.full(len(z), 0.3 * jump)]
    z /= np.linalg.norm(z, axis=1, keepdims=True)
    return torch.tensor(np.maximum((z[i] * z[j]).sum(1), 0) + 0.05)


@pytest.mark.parametrize("channels", [1, 2, 8, 19])
def test_adaptive_is_the_plain_layer_with_other_weights(channels, any_backend):
    x = make_signal(channels)[0].clone().requires_grad_()
    weight = GRAPH.edge_weight * dense_agreement(x.detach().numpy(), GRAPH, 0.7)
    expected = 0.2 * x + 0.8 * SLPConv(3, 0.1, jump=2.1, backend="torch")(x, GRAPH, weight)
    found = SLPConv(3, 0.1, jump=0.7, adaptive=True, backend=any_backend)(x, GRAPH)
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(out.square().sum(), x)[0] for out in (found, expected)))


@pytest.mark.parametrize("channels", [3, 19])
@pytest.mark.parametrize("size", [500, 2500], ids=["long runs", "single edges"])
def test_adaptive_weights_on_threads_are_the_dense_ones_to_the_same_bits(size, channels):
    rng = np.random.default_rng(0)
    graph = Graph(rng.integers(size, size=(2, 24_000)), rng.random(24_000), num_nodes=size)
    x, found = torch.tensor(rng.normal(size=(size, channels))), []
    for threads in (1, 2, 5):
        torch.set_num_threads(threads)
        found.append(agreement(x, graph._prepared.pairs, graph.edge_weight, 0.7, "fused"))
    assert_close(found[0], dense_agreement(x.numpy(), graph, 0.7))
    assert torch.equal(found[0], found[1]) and torch.equal(found[0], found[2])


def test_adaptive_keeps_a_nodes_own_evidence_on_a_dense_random_graph():
    classes, edges = torch.arange(400) % 4, torch.randint(400, (2, 20_000))
    x = 3 * torch.eye(4)[classes] + torch.tensor([0.6, 0, 0, 0]) + 0.1 * torch.randn(400, 4)
    plain, adaptive = (SLPConv(adaptive=a)(x, edges).argmax(1) == classes for a in (False, True))
    assert adaptive.float().mean() > 0.95 and plain.float().mean() < 0.5


@pytest.mark.parametrize("options", OPTIONS)
def test_a_graph_does_not_depend_on_its_batch(options, backend):
    conv, other = SLPConv(backend=backend, **options), Graph.chain(12)
    both = conv(torch.cat([50 + 9 * X[:12], X]), [other, GRAPH])
    assert_close(both[12:], conv(X, GRAPH))
    signals = torch.stack([X, 3 - 2 * X.flip(0)])
    assert_close(conv(signals, GRAPH), torch.stack([conv(x, GRAPH) for x in signals]))


@pytest.mark.parametrize("options", OPTIONS)
def test_degenerate_input_passes(options, backend):
    conv = SLPConv(backend=backend, **options)
    zeros = torch.zeros(30, 2, requires_grad=True)
    conv(zeros, GRAPH).sum().backward()
    assert not conv(zeros, GRAPH).any() and zeros.grad.isfinite().all()
    assert_close(conv(X, Graph(torch.empty(2, 0, dtype=torch.long), num_nodes=30)), X)
    assert conv(X[:, :0], GRAPH).shape == (30, 0)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("scale", [1e-20, 3e4, 1e20])
def test_auto_follows_the_scale_and_the_offset(penalty, adaptive, scale):
    conv = SLPConv(jump="auto", penalty=penalty, adaptive=adaptive)
    assert_close(conv((scale * (X + 7)).float(), GRAPH).double() / scale - 7, conv(X, GRAPH), 1e-4)
    assert (conv(X, GRAPH) - X).abs().mean() > 0.1


def test_auto_has_true_gradients(backend):
    conv = SLPConv(3, jump="auto", backend=backend)
    x, w = X[:, :2].clone().requires_grad_(), GRAPH.edge_weight.double().requires_grad_()
    assert torch.autograd.gradcheck(lambda x, w: conv(x, GRAPH, w), (x, w), fast_mode=True)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("raw", [False, True])
def test_compiling_autocast_and_export(raw):
    conv = SLPConv(3, Parameter(torch.tensor(0.1)), adaptive=True, jump="auto")
    x, graph = X.float().requires_grad_(), GRAPH.edge_index if raw else GRAPH
    with torch._dynamo.config.patch(capture_dynamic_output_shape_ops=True):
        found = torch.compile(conv, fullgraph=True, backend="aot_eager")(x, graph)
    expected = conv(x, graph)
    assert_close(found, expected, 1e-5)
    assert_close(*(torch.autograd.grad(out.sum(), x)[0] for out in (found, expected)), 1e-4)
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(conv(x, graph), expected, 1e-5)
        assert conv(x.bfloat16(), graph).dtype == torch.bfloat16

    class Model(torch.nn.Module):
        def forward(self, x):
            return self.conv(x, fresh)

    model, fresh = Model(), Graph(GRAPH.edge_index)
    model.conv = conv
    recorded = (
        torch.jit.trace(model, x)
        if raw
        else torch.export.export(model, (x,), strict=False).module()
    )
    assert_close(recorded(x.flip(0)), model(x.flip(0)), 1e-5)


@pytest.mark.parametrize("start", [(0.2, 0.8), (-0.2, -0.8), (1.8, 0.8)])
def test_learned_settings_have_true_gradients(start, backend):
    conv = SLPConv(3, Parameter(torch.tensor(0.1)), jump=Parameter(torch.ones(())), backend=backend)

    def run(alpha, jump):
        return torch.func.functional_call(conv, {"alpha": alpha, "jump": jump}, (X, GRAPH))

    values = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in start]
    assert_close(run(*values), SLPConv(3, 0.2, jump=0.8)(X, GRAPH))
    assert torch.autograd.gradcheck(run, values, fast_mode=True)


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.filterwarnings("error")
def test_alpha_trains_and_is_reset(adaptive):
    conv = SLPConv(5, Parameter(torch.tensor([0.1] if adaptive else 0.1)), adaptive=adaptive)
    target, optimiser = (
        SLPConv(5, 0.5, adaptive=adaptive)(X, GRAPH),
        torch.optim.Rprop([conv.alpha]),
    )
    for _ in range(40):
        optimiser.zero_grad()
        (conv(X, GRAPH) - target).square().sum().backward()
        optimiser.step()
    assert pickle.loads(pickle.dumps(conv)).alpha.item() == pytest.approx(0.5, abs=1e-3)
    conv.reset_parameters()
    assert conv.alpha.item() == pytest.approx(0.1)


def test_a_state_without_the_learned_settings_gives_the_starting_values():
    conv = SLPConv(5, Parameter(torch.tensor(0.25)))
    conv.alpha.data += 0.5
    torch.nn.ModuleList([conv]).load_state_dict({})
    assert_close(conv(X, GRAPH), SLPConv(5, 0.25)(X, GRAPH))


def test_large_values_get_one_warning():
    conv = SLPConv()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for scale in (1, 20, 3e4, 3e4):
            conv(scale * X, GRAPH)
            assert len(caught) == (scale > 20)
        SLPConv(jump="auto")(3e4 * X, GRAPH), SLPConv(jump=3e4)(3e4 * X, GRAPH)
    assert len(caught) == 1 and 'jump="auto"' in str(caught[0].message)


@pytest.mark.parametrize("learned_weights", [False, True])
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(
    "make",
    [
        SLPConv,
        lambda **o: SLPConv(adaptive=True, jump="auto", **o),
        lambda **o: SLPConv(3, Parameter(torch.tensor(0.1)), **o),
        lambda **o: SLPLayer(3, 1.0, **o),
        lambda **o: SLPLayer(None, 1.0, **o),
    ],
)
def test_input_and_output_may_be_changed_in_place(make, channels, learned_weights, backend):
    layer, x = make(backend=backend), X[:, :channels].clone().requires_grad_()
    weight = GRAPH.edge_weight.double().requires_grad_() if learned_weights else None
    (expected,) = torch.autograd.grad((x + layer(x, GRAPH, weight).relu()).square().sum(), x)
    h = x.clone()
    h += layer(h, GRAPH, weight).relu_()
    assert_close(torch.autograd.grad(h.square().sum(), x)[0], expected)


@pytest.mark.parametrize("penalty", PENALTIES)
def test_second_derivatives(penalty):
    conv, x = SLPConv(3, penalty=penalty), X[:, :2].clone().requires_grad_()
    assert torch.autograd.gradgradcheck(lambda x: conv(x, GRAPH), x, fast_mode=True)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "make",
    [
        lambda: Sequential(
            "x, edge_index, edge_weight", [(SLPConv(), "x, edge_index, edge_weight -> x")]
        ),
        lambda: SLPNet(5, 4, 3, conv=SLPConv()),
        lambda: SLPNet(5, 4, 3),
    ],
)
def test_bases_are_refused(make):
    relations = [("a", "r", "a"), ("a", "s", "a")]
    with pytest.raises(ValueError, match="to_hetero_with_bases"):
        model = to_hetero_with_bases(make(), (["a"], relations), 2)
        edges = (
            dict.fromkeys(relations, t) for t in (GRAPH.edge_index, GRAPH.edge_weight[:, None])
        )
        model({"a": X.float()}, *edges)


def test_bad_input():
    with pytest.raises(ValueError, match=r"^expected node indices.*\(-1, 1\)"):
        SLPConv()(X, torch.tensor([[-1], [1]]))
    with pytest.raises(ValueError, match=r"expected jump.*auto"):
        SLPConv(jump="automatic")


def test_the_automatic_jump_follows_an_offset_on_a_large_graph(backend):
    size, conv = 300_000, SLPConv(2, jump="auto", backend=backend)
    graph, x = Graph.chain(size), 3 * torch.randn(size, 1)
    assert (conv(x + 2020, graph) - 2020 - conv(x, graph)).square().mean().sqrt() < 3e-4


def test_the_automatic_jump_counts_more_edges_than_float32_can():
    pairs, x = torch.tensor([[0], [1]]).expand(2, 2**24 + 2**22), torch.tensor([[0.0], [0.7]])
    _, difference = signal_scale._means_in_torch(x, pairs, None, torch.zeros(2, dtype=int))
    assert_close(difference, np.full((2, 1), 0.7), 1e-7)
