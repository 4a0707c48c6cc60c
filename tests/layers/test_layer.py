"""The layer's values and gradients."""

import os
import platform

import pytest
import torch
from graphs import (
    P4_EDGES,
    P4_LABELS,
    P4_MASK,
    P4_WEIGHTS,
    PENALTIES,
    assert_close,
    make_graph,
    make_signal,
)
from processes import python
from torch.autograd import gradcheck, gradgradcheck
from torch.func import functional_call

from torch_slp import Graph, SLPLayer, solve
from torch_slp._backends.fused import sweeps

# Both directions, a repeat and a loop, so that gradients pass through the merging too.
EDGES = torch.tensor([[0, 1, 1, 2, 3, 3, 4, 0, 2], [1, 0, 2, 3, 4, 4, 4, 3, 5]])


def small_problem(layer, channels=2):
    """The layer as a function of x, edge weights, node weights and log lam, with its inputs."""
    inputs = [3 * torch.randn(6, channels), torch.rand(9) + 0.5, torch.rand(6) + 0.5]
    inputs = [t.double().requires_grad_() for t in (*inputs, torch.tensor(0.3))]

    def function(x, w, c, log_lam):
        parameters = {"log_lam": log_lam} if layer.learn_lam else {}
        return functional_call(layer, parameters, (x, EDGES, w, [0, 2, 3, 5], c))

    return function, inputs


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize(
    "options",
    [
        {"lam": 0.0},
        {"lam": 1.0, "learn_lam": True, "init": "input"},
        {"lam": 1.0, "learn_lam": True, "normalize": True, "output": "last"},
    ],
)
def test_gradcheck(penalty, options, backend):
    assert gradcheck(*small_problem(SLPLayer(4, penalty=penalty, backend=backend, **options)))


@pytest.mark.parametrize("penalty", PENALTIES)
def test_double_backward(penalty, backend):
    layer = SLPLayer(3, 1.0, penalty=penalty, learn_lam=True, backend=backend)
    function, inputs = small_problem(layer)
    assert gradgradcheck(function, inputs, fast_mode=True)
    first = [
        torch.autograd.grad(function(*inputs).sin().sum(), inputs, create_graph=graph)
        for graph in (False, True)
    ]
    for plain, traced in zip(*first, strict=True):
        assert_close(traced, plain)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names a processor of that family")
def test_the_kernels_need_no_recent_instructions(tmp_path):
    code = """
    import torch
    from torch_slp import SLPConv
    torch.manual_seed(0)
    x, ends = torch.randn(50, 7, requires_grad=True), torch.randint(50, (2, 200))
    outputs = [SLPConv(backend=name)(x, ends) for name in ("fused", "torch")]
    gradients = [torch.autograd.grad(out.sin().sum(), x)[0] for out in outputs]
    print(torch.allclose(*outputs, atol=1e-5), torch.allclose(*gradients, atol=1e-4))"""
    baseline = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    assert python(code, env=os.environ | baseline) == "True True"


def _ends_for_sweeps(kind):
    if kind == "batch":  # of 60 graphs
        return (torch.randint(50, (2, 60, 90)) + 50 * torch.arange(60)[:, None]).flatten(1)
    if kind == "dense":
        return torch.randint(3000, (2, 40_000))
    hub = torch.stack([torch.full((900,), 1700), torch.arange(1100, 2000)])
    return torch.cat([hub, torch.randint(2200, 2900, (2, 999))], 1)  # among isolated nodes


@pytest.mark.parametrize("kind", ["batch", "dense", "ragged"])
@pytest.mark.parametrize(
    ("channels", "options"),
    [
        (6, {}),
        (7, {"penalty": "l2"}),
        (13, {"penalty": "l2"}),
        (37, {"penalty": "squared"}),
        (17, {"output": "last", "init": "zeros"}),
    ],
)
def test_sweeps_give_the_bits_of_half_edges(kind, channels, options, monkeypatch):
    graph, layer = Graph(_ends_for_sweeps(kind), num_nodes=3000), SLPLayer(7, 2.0, **options)
    x, w = torch.randn(3000, channels), torch.rand_like(graph.edge_weight)
    c = torch.tensor([0, 0.5, 2, torch.inf])[torch.randint(4, (3000,))]
    inputs = [t.requires_grad_() for t in (x, w, c)]

    def results(*swept):
        monkeypatch.setattr(sweeps, "suits", lambda *_: swept[0])
        out = layer(x, graph, w, node_weight=c)
        monkeypatch.setattr(sweeps, "suits", lambda *_: swept[1])
        return out, *torch.autograd.grad(out.sin().sum(), inputs)

    expected = results(False, False)
    assert all(map(torch.equal, results(True, True), expected))
    torch.set_num_threads(3)
    monkeypatch.setattr(sweeps, "_MAX_WORK_PER_CALL", 5000)
    for swept in ((True, True), (True, False), (False, True)):
        assert all(map(torch.equal, results(*swept), expected))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("lam", [0.0, 1e-30, 0.3, 1e37, 1e60])
def test_outputs_do_not_depend_on_what_learns(lam, normalize, dtype):
    ends = torch.stack([torch.arange(39), torch.arange(1, 40)])
    w = torch.tensor([0, 0, 1e-35, 1e-35, 0.3, 7, 1e20], dtype=dtype)[torch.arange(39) % 7]
    c = torch.tensor([0, 1e-20, 1, 3, torch.inf], dtype=dtype)[torch.arange(40) % 5]
    x, layer = torch.randn(40, 2, dtype=dtype), SLPLayer(5, lam, normalize=normalize)
    plain = layer(x, ends, w, node_weight=c)
    assert torch.equal(layer(x, ends, w, node_weight=c.requires_grad_()), plain)


@pytest.mark.parametrize(
    ("penalty", "channels"), [("l1", 1), ("l1", 19), ("squared", 3), ("l2", 3), ("l2", 70)]
)
def test_backends_agree_on_gradients(penalty, channels):
    graph, (x, _) = make_graph("random"), make_signal(channels)
    inputs = (x.requires_grad_(), graph.edge_weight.requires_grad_())
    results = []
    for options in ({}, {"backend": "torch"}, {"backend": "torch", "checkpoint": True}):
        out = SLPLayer(11, 2.0, penalty=penalty, **options)(inputs[0], graph, inputs[1])
        results.append((out, *torch.autograd.grad(out.sin().sum(), inputs)))
    for fused, eager, checkpointed in zip(*results, strict=True):
        assert_close(fused, eager)
        assert_close(checkpointed, eager)


def test_checkpoints_keep_the_square_root():
    def saved(num_iters):
        sizes, x = [], torch.randn(30, 64, requires_grad=True)
        layer = SLPLayer(num_iters, 1.0, backend="torch", checkpoint=True)
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()), id):
            layer(x, make_graph("random"))
        return sum(sizes)

    assert 1.9 < saved(100) / saved(25) < 2.1


@pytest.mark.parametrize("penalty", PENALTIES)
def test_many_iterations_reach_the_optimum(penalty):
    graph, (x, _) = make_graph("clustered"), make_signal(2)
    layer = SLPLayer(3000, 0.8, penalty=penalty, normalize=True, output="last")
    best = solve(x, graph, lam=0.8, penalty=penalty, node_weight=graph.degree, tol=1e-12)
    assert_close(layer(x, graph), best.x, 1e-5)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_scale_of_the_weights(scale, backend):
    graph, (x, mask) = make_graph("grid"), make_signal(2)
    for layer in (SLPLayer(9, backend=backend), SLPLayer(9, 2.0, normalize=True, backend=backend)):
        scaled = layer(x.float(), graph, graph.edge_weight * scale, mask)
        assert_close(scaled, layer(x, graph, mask=mask), 1e-5)


def test_tiny_weights_are_not_mistaken_for_none(backend):
    layer, expected = SLPLayer(9, backend=backend), SLPLayer(9)(P4_LABELS, P4_EDGES, mask=P4_MASK)
    assert_close(layer(P4_LABELS, P4_EDGES, torch.full((3,), 1e-25), P4_MASK), expected, 1e-6)


def test_starting_points(any_backend):
    x = torch.tensor([4.0, 4, 4, 4])
    assert SLPLayer(1, 1.0, backend=any_backend)(x, P4_EDGES).tolist() == [4] * 4
    from_zero = SLPLayer(1, 1.0, init="zeros", backend=any_backend)(x, P4_EDGES)
    assert from_zero.tolist() == pytest.approx([2, 4 / 3, 4 / 3, 2])
    assert SLPLayer(1, backend=any_backend)(x, P4_EDGES, mask=[0]).tolist() == [4, 0, 0, 0]
    assert SLPLayer(1, init="input", backend=any_backend)(x, P4_EDGES, mask=[0])[1] == 0.25


def test_rubbish_outside_the_mask_reaches_no_output_or_gradient(any_backend):
    results = []
    for filler in ([0, 0], [torch.nan, torch.inf]):
        x = torch.tensor([0.3, *filler, 1], requires_grad=True)
        w, c = P4_WEIGHTS.clone().requires_grad_(), torch.tensor([1.0, *filler, 2]).requires_grad_()
        out = SLPLayer(7, 1.0, init="input", backend=any_backend)(x, P4_EDGES, w, P4_MASK, c)
        results.append(torch.cat([out, *torch.autograd.grad(out.square().sum(), (x, w, c))]))
    assert torch.equal(*results)
    assert results[1][5:7].tolist() == [0, 0]


def test_hard_targets_come_back_exactly(backend):
    graph, (x, mask) = make_graph("random"), make_signal(3)
    hard = SLPLayer(37, backend=backend)(x.float(), graph, mask=mask)
    c = torch.where(mask, torch.inf, 0.0)
    assert torch.equal(hard[mask], x.float()[mask])
    assert torch.equal(
        SLPLayer(37, 5.0, backend=backend)(x.float(), graph, node_weight=c),
        SLPLayer(37, init="input", backend=backend)(x.float(), graph, mask=mask),
    )


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("small", [0, 1e-22, 1e-44])
def test_gradients_stay_finite(penalty, normalize, small, backend):
    """Equal neighbours, an isolated node, and weights that reach zero."""
    x = torch.tensor([[1.0, 2], [1, 2], [0, 5], [3, 3], [7, 8]], requires_grad=True)
    w = torch.tensor([1.0, small, small], requires_grad=True)
    layer = SLPLayer(6, 1.0, penalty=penalty, normalize=normalize, learn_lam=True, backend=backend)
    out = layer(x, P4_EDGES, w)
    gradients = torch.autograd.grad(out.square().sum(), (x, w, layer.log_lam))
    assert all(g.isfinite().all() for g in gradients)
    assert out[4].tolist() == [7, 8]
    assert_close(gradients[0][4], [14, 16], 1e-5)


def test_a_weight_of_zero_has_its_one_sided_gradient(backend):
    x, layer = torch.tensor([0.0, 1, 3, 2]).double(), SLPLayer(5, 1.0, backend=backend)
    w = torch.tensor([1.0, 0, 1]).double().requires_grad_()
    (gradient,) = torch.autograd.grad(layer(x, P4_EDGES, w).square().sum(), w)
    step = 1e-7 * (w == 0)
    change = layer(x, P4_EDGES, w + step).square().sum() - layer(x, P4_EDGES, w).square().sum()
    assert gradient[w == 0].item() == pytest.approx(change.item() / 1e-7, rel=1e-4)


def test_graphs_without_edges_or_nodes(any_backend):
    layer, none = SLPLayer(3, 1.0, backend=any_backend), torch.empty(2, 0, dtype=torch.long)
    for shape in ((1, 2), (3,), (0, 2), (3, 0), (0, 3, 2)):
        x = torch.randn(shape, requires_grad=True)
        out = layer(x, none)
        assert torch.equal(out, x)
        assert_close(torch.autograd.grad(out.sum(), x)[0], torch.ones(shape), 1e-6)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: SLPLayer(0), ValueError, "num_iters >= 1"),
        (lambda: SLPLayer(3, -1.0), ValueError, "lam"),
        (lambda: SLPLayer(3, learn_lam=True), ValueError, "lam > 0"),
        (lambda: SLPLayer(3, output="mean"), ValueError, "got 'mean'"),
        (lambda: SLPLayer(3)(torch.ones(4), P4_EDGES), ValueError, "identity. Pass mask="),
        (lambda: SLPLayer(3, 1.0)(P4_LABELS, P4_EDGES), ValueError, "nan at node 1"),
        (lambda: SLPLayer(3)(P4_LABELS, P4_EDGES, mask=[0, 2]), ValueError, "nan at node 2"),
        (lambda: SLPLayer(3)(P4_LABELS, P4_EDGES, mask=[9]), ValueError, "got 9"),
        (lambda: SLPLayer(3, 1.0)(torch.arange(4), P4_EDGES), TypeError, "floating point"),
        (lambda: SLPLayer(3, 1.0)((P4_LABELS, None), P4_EDGES), TypeError, "Bipartite"),
        (
            lambda: SLPLayer(3, 1.0)(torch.ones(4), Graph.chain(4), node_weight=[1, -1, 1, 1]),
            ValueError,
            "at node 1",
        ),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()
