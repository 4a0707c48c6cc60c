"""The Triton kernels: on a GPU if there is one, and else in the interpreter."""

import numpy as np
import pytest
import torch
from graphs import PENALTIES, assert_close, make_graph, make_signal
from problems import assert_proven

from torch_slp import Graph, SLPLayer, classify, solve
from torch_slp._backends import choice

pytest.importorskip("triton")
from triton.runtime import interpreter

from torch_slp._backends.gpu import algorithm1, rows, self_test

DEVICE = torch.device("cuda", 0) if torch.cuda.is_available() else torch.device("cpu")
interpreted = pytest.mark.skipif(DEVICE.type != "cpu", reason="needs the interpreter")
# Two hubs, a triangle, a lone edge and an isolated node.
EDGES = [[0] * 7 + [1] * 5 + [2, 8], [*range(1, 8), *range(2, 7), 3, 9]]
WEIGHTS = np.random.default_rng(0).uniform(0.2, 2, 14)


@pytest.fixture(autouse=True)
def small_hubs(monkeypatch):
    monkeypatch.setattr(rows, "MAX_ROW_LENGTH", 3)


def trained(backend, penalty, channels, dtype=torch.float64, **options):
    device, graph = DEVICE if backend == "triton" else "cpu", Graph(EDGES, WEIGHTS, 11)
    inputs = (make_signal(channels, size=11)[0], graph.edge_weight, torch.linspace(0, 2, 11))
    x, w, c = (t.to(device, dtype).requires_grad_() for t in inputs)
    layer = SLPLayer(
        2 + (channels == 1), 0.7, penalty=penalty, learn_lam=True, backend=backend, **options
    )
    out = layer.to(device, dtype)(x, graph.to(device), w, node_weight=c)
    return [t.cpu() for t in (out, *torch.autograd.grad(out.sin().sum(), (x, w, c, layer.log_lam)))]


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize(
    ("channels", "dtype", "options"),
    [
        (1, torch.float64, {"output": "last"}),
        (11, torch.float32, {"init": "zeros"}),
        (35, torch.float64, {"normalize": True}),
    ],
)
def test_the_layer_agrees_with_torch(penalty, channels, dtype, options):
    results = (trained(b, penalty, channels, dtype, **options) for b in ("triton", "torch"))
    for found, expected in zip(*results, strict=True):
        assert_close(found, expected, 1e-10 if dtype == torch.float64 else 2e-5)


def solved(backend, penalty, method="restarted", channels=2):
    y, mask = make_signal(channels, size=11)
    y = y.to(DEVICE if backend == "triton" else "cpu")
    options = {"method": method, "tol": 0, "max_iter": 2}
    options |= {"max_iter": 22} if (penalty, channels, method) == ("l1", 2, "restarted") else {}
    mask = mask | (torch.arange(11) > 6)
    found = solve(y, EDGES, WEIGHTS, mask, lam=0.5, penalty=penalty, backend=backend, **options)
    return (
        found.x.cpu(),
        found.dual.cpu(),
        torch.tensor([found.objective, found.lower_bound], dtype=float),
    )


@pytest.mark.parametrize(
    ("penalty", "method"), [*((p, "restarted") for p in PENALTIES), ("l1", "paper")]
)
def test_the_solver_agrees_with_torch(penalty, method):
    results = (solved(backend, penalty, method) for backend in ("triton", "torch"))
    for found, expected in zip(*results, strict=True):
        assert_close(found, expected)


@pytest.mark.parametrize("lam", [0.0, 0.4])
def test_the_certificate_holds(lam):
    problem = {"y": np.array([5, 5.1, np.nan, 7, 6.8], np.float32), "lam": lam}
    found = solve(**problem, edge_index=Graph.chain(5).to(DEVICE), backend="triton", tol=1e-3)
    if DEVICE.type == "cpu":
        assert_proven(found, problem, 1e-3)
    assert found.objective == pytest.approx(
        solve(**problem, edge_index=Graph.chain(5)).objective, 1e-3
    )


@interpreted
@pytest.mark.parametrize("penalty", ["l1", "l2"])
def test_the_order_of_the_programs_does_not_matter(penalty, monkeypatch):
    def everything():
        return *trained("triton", penalty, 9), *solved("triton", penalty, channels=9)

    expected, builder = everything(), interpreter.InterpreterBuilder
    in_order = builder.set_grid_idx

    def backwards(self, *index):
        in_order(self, *(size - 1 - i for size, i in zip(self.grid_dim, index, strict=True)))

    monkeypatch.setattr(builder, "set_grid_idx", backwards)
    assert all(map(torch.equal, everything(), expected))


def test_a_hub_of_a_million_is_cut_into_short_rows(monkeypatch):
    monkeypatch.setattr(rows, "MAX_ROW_LENGTH", 256)
    leaves = torch.arange(1, 10**6 + 1, dtype=torch.int32)
    pieces, hubs = rows.Rows.holding(torch.stack([0 * leaves, leaves]), 10**6 + 1).stages
    assert pieces[:, 2].max() == hubs[:, 2].max() == 1000
    assert pieces[pieces[:, 0] >= 0, 2].sum() == 2 * 10**6


class Grids(list):
    """Stands for a kernel, and notes the grid of each launch."""

    def __init__(self, kernel):
        self.kernel = kernel

    def __getitem__(self, grid):
        self.append(grid)
        return (lambda *a, **k: None) if self.kernel is None else self.kernel[grid]


def test_many_channels_stay_within_the_limits_of_a_grid(monkeypatch):
    launched = Grids(None)
    monkeypatch.setattr(algorithm1, "iterate", launched)
    monkeypatch.setattr(algorithm1, "add_up", Grids(None))
    SLPLayer(1, 1.0, backend="triton")(torch.ones(8192, 3, 256, device=DEVICE), Graph.chain(3))
    assert list(launched) == [(65_536,)]


@interpreted
def test_more_coupled_channels_than_a_program_holds():
    x, results = torch.randn(3, 515, dtype=torch.float64) / 9, []
    for backend in ("triton", "torch"):
        out = SLPLayer(2, 1.0, penalty="l2", backend=backend)(x.requires_grad_(), Graph.chain(3))
        found = solve(x, Graph.chain(3), lam=1.0, penalty="l2", backend=backend, tol=0, max_iter=2)
        results.append((out, torch.autograd.grad(out.sin().sum(), x)[0], found.x, found.objective))
    for found, expected in zip(*results, strict=True):
        assert_close(found, expected)


@pytest.mark.parametrize("fake", [False, True])
def test_the_trial_is_shielded_from_its_caller(fake, monkeypatch):
    monkeypatch.setattr(choice, "_failed", set())
    self_test.compare_with_torch.cache_clear()

    def step(x):
        assert choice.triton_works(DEVICE, torch.float32, 1, "squared")
        return x.sin()

    x = torch.zeros(1, requires_grad=True)
    if fake:
        with torch._subclasses.FakeTensorMode():
            step(torch.zeros(1))
    else:
        torch.utils.checkpoint.checkpoint(step, x, use_reentrant=False).backward()
        assert x.grad == 1


def test_one_launch_an_iteration_and_a_tape_of_bits(monkeypatch):
    monkeypatch.setattr(rows, "MAX_ROW_LENGTH", 256)
    launched, graph = Grids(algorithm1.iterate), make_graph("chain")
    monkeypatch.setattr(algorithm1, "iterate", launched)
    x = torch.randn(30, 16, device=DEVICE, requires_grad=True)
    out = SLPLayer(4, 1.0, backend="triton")(x, graph.to(DEVICE))
    assert len(launched) == 4
    assert out.grad_fn.saved_tensors[0].nbytes == 4 * 120  # 58 half-edges of two bytes, padded


def test_auto_checks_the_kernels_and_falls_back_with_one_warning(monkeypatch):
    monkeypatch.setattr(choice, "_failed", set())
    assert choice.triton_works(DEVICE, torch.float32, 1, "l1")
    self_test.compare_with_torch.cache_clear()
    right = algorithm1.Unrolled.backward
    monkeypatch.setattr(algorithm1.Unrolled, "backward", lambda *a: [1.01 * g for g in right(*a)])
    with pytest.warns(UserWarning, match="failed their check.*differ") as caught:
        assert not any(choice.triton_works(DEVICE, torch.float32, 1, "l1") for _ in range(2))
    assert sum(warning.category is UserWarning for warning in caught) == 1


def test_cpu_tensors_need_the_interpreter(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    for call in (solve, classify):
        with pytest.raises(ValueError, match='"triton" cannot serve tensors on cpu'):
            call([0, 1], Graph.chain(2), backend="triton")


@pytest.mark.skipif(DEVICE.type != "cuda", reason="needs a GPU")
def test_a_cuda_graph_can_capture_a_step():
    layer, graph = SLPLayer(5, 1.0, validate=False), make_graph("grid").to(DEVICE)
    x = torch.randn(30, 4, device=DEVICE, requires_grad=True)

    def step():
        return torch.autograd.grad(layer(x, graph).sin().sum(), x)[0]

    expected, captured = step(), torch.cuda.CUDAGraph()
    with torch.cuda.graph(captured):
        found = step()
    captured.replay()
    assert torch.equal(found, expected)
