"""The layer that runs to the optimum."""

import copy
import pickle

import numpy as np
import pytest
import torch
from graphs import assert_close, make_graph, make_signal
from torch.autograd import gradcheck, gradgradcheck
from torch.func import functional_call, jacfwd, jacrev, vmap
from torch_geometric.data import Batch, Data

from torch_slp import Graph, SLPLayer, solve
from torch_slp._layers import exact_solver

both = pytest.mark.parametrize("penalty", ["l1", "squared"])
GRID = make_graph("grid")
X, MASK = make_signal(2)


def graph_of(kind):
    if kind != "tree":
        return make_graph(kind)
    rng, child = np.random.default_rng(0), np.arange(1, 30)
    return Graph([rng.integers(0, child), child], rng.uniform(0.2, 2, 29))


def setting(kind, penalty, targets, **options):
    """A function of x, the weights, the node weights and log lam, and values for those."""
    graph, mask = graph_of(kind), None if targets == "soft" else MASK | (torch.arange(30) % 3 == 0)
    layer = SLPLayer(None, 0.8, penalty=penalty, tol=1e-14, learn_lam=True, **options).double()
    hard = torch.arange(30) % 5 == (0 if targets == "hard" else 9)

    def function(x, weight, trust, log_lam):
        arguments = (x, graph, weight, mask, torch.where(hard, torch.inf, trust))
        return functional_call(layer, {"log_lam": log_lam}, arguments)

    inputs = (X, graph.edge_weight, 0.5 + torch.rand(30).double(), layer.log_lam.detach())
    return function, tuple(t.clone().requires_grad_() for t in inputs)


@both
@pytest.mark.filterwarnings("ignore:.*did not converge")
@pytest.mark.parametrize("targets", ["soft", "missing", "hard"])
@pytest.mark.parametrize("kind", ["chain", "tree", "grid", "random"])
def test_gradients_against_finite_differences(kind, penalty, targets):
    function, inputs = setting(kind, penalty, targets, normalize=kind == "grid")
    assert gradcheck(function, inputs, eps=1e-5, atol=1e-6, fast_mode=True)


@both
@pytest.mark.filterwarnings("ignore:.*did not converge", "ignore:There is a performance drop")
def test_higher_derivatives_and_transforms(penalty):
    function, inputs = setting("grid", penalty, "hard")
    assert gradgradcheck(function, inputs, eps=1e-5, atol=1e-6, fast_mode=True)
    expected = torch.autograd.functional.jacobian(function, inputs)
    for transform in (jacrev, jacfwd):
        for found, wanted in zip(transform(function, (0, 1, 2, 3))(*inputs), expected, strict=True):
            assert_close(found, wanted, 1e-8)
    xs = torch.stack([X, -2 * X])
    apart = torch.stack([function(x, *inputs[1:]) for x in xs])
    assert_close(vmap(lambda x: function(x, *inputs[1:]))(xs), apart)


@both
@pytest.mark.parametrize("lam", [0.0, 0.7])
def test_it_is_solve_and_the_limit_of_the_unrolled_layer(penalty, lam):
    results, mask = [], None if lam else MASK
    for options in ({"num_iters": None, "tol": 1e-12}, {"num_iters": 20_000, "output": "last"}):
        x, w = X.clone().requires_grad_(), GRID.edge_weight.requires_grad_()
        out = SLPLayer(lam=lam, penalty=penalty, **options)(x, GRID, w, mask)
        results.append((out, *torch.autograd.grad(out.sin().sum(), (x, w))))
    for exact, unrolled in zip(*results, strict=True):
        assert_close(exact, unrolled, 1e-5)
    assert_close(
        results[0][0], solve(X, GRID, mask=mask, lam=lam, penalty=penalty, tol=1e-12).x, 1e-6
    )


@both
def test_batches_and_lower_precision(penalty):
    layer, xs = SLPLayer(None, 1.0, penalty=penalty, tol=1e-12), torch.randn(3, 30, 2)
    apart = torch.stack([layer(x, GRID.edge_index) for x in xs])
    batch = Batch.from_data_list([Data(x, GRID.edge_index) for x in xs])
    assert_close(layer(xs, GRID.edge_index), apart, 1e-5)
    assert_close(layer(batch.x, batch.edge_index).view_as(xs), apart, 1e-5)
    assert_close(layer(xs[0, :, 1], GRID.edge_index), apart[0, :, 1], 1e-5)
    with torch.autocast("cpu"):
        x = xs.bfloat16().requires_grad_()
        out = layer(x, GRID.edge_index)
    out.sum().backward()
    assert out.dtype == torch.bfloat16
    assert_close(out, apart, 0.03)
    assert_close(x.grad, np.ones(xs.shape), 0.01)  # Smoothing keeps the sum.


@both
def test_ties_gaps_and_cut_off_nodes_have_finite_gradients(penalty):
    x = torch.tensor([1.0, torch.nan, torch.nan, 3, 3, 7, 7], requires_grad=True)
    w = torch.tensor([1.0, 1, 1, 1, 0, 1], requires_grad=True)
    out = SLPLayer(None, penalty=penalty)(x, Graph.chain(7), w, mask=[0, 3, 4])
    out.sum().backward()
    assert out[[0, 3, 4, 5, 6]].tolist() == [1, 3, 3, 0, 0]
    assert x.grad[[1, 2, 5, 6]].tolist() == [0] * 4
    assert x.grad.sum().item() == pytest.approx(5)  # A shift of the targets moves five nodes.
    assert w.grad.isfinite().all()


@both
def test_inside_a_compiled_model(penalty):
    layer, results = SLPLayer(None, 1.0, penalty=penalty, learn_lam=True, cached=True), []
    for model in (layer, torch.compile(layer, fullgraph=True, backend="aot_eager")):
        x, w = X.clone().requires_grad_(), GRID.edge_weight.requires_grad_()
        out = model(x, GRID, w)
        results.append((out, *torch.autograd.grad(out.sin().sum(), (x, w, layer.log_lam))))
    for eager, compiled in zip(*results, strict=True):
        assert_close(compiled, eager, 1e-5)


@both
def test_the_cache_starts_near_and_is_never_stale(penalty, monkeypatch):
    starts, minimise = [], exact_solver.minimise
    monkeypatch.setattr(exact_solver, "minimise", lambda *a: starts.append(a[2]) or minimise(*a))
    layer = SLPLayer(None, 1.0, penalty=penalty, tol=1e-12, cached=True)
    calls = [(X, GRID), (X + 0.01 * X.flip(0), GRID), (X, make_graph("random")), (-X, GRID)]
    found = [layer(*call) for call in calls]
    assert [start is not None for start in starts] == [False, True, True, False]
    for out, call in zip(found, calls, strict=True):
        assert_close(out, solve(*call, lam=1.0, penalty=penalty, tol=1e-12).x, 1e-5)
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert_close(twin(*calls[0]), found[0])


def test_refusals_and_the_warning():
    with pytest.raises(ValueError, match='got "l2"'):
        SLPLayer(None, 1.0, penalty="l2")
    with pytest.raises(ValueError, match="num_iters=None"):
        SLPLayer(10, 1.0, tol=1e-3)
    with pytest.warns(UserWarning, match="did not converge"):
        SLPLayer(None, 1.0, penalty="squared", tol=1e-300)(torch.randn(30, 20), GRID)
