"""A small comparison with the torch backend, which "auto" runs before it uses Triton's kernels."""

import functools

import numpy as np
import torch

from ..._graph.edges import Edges
from ..._graph.preparing import PreparedGraph
from ..._problem.penalties import PENALTIES
from ..._problem.problem import Problem
from ..._problem.scaled import ScaledProblem
from ..interface import State, UnrollSettings
from ..torch.halpern import TorchEngine
from ..unrolling import unroll
from . import rows
from .halpern import TritonEngine


@functools.cache
def compare_with_torch(
    device: torch.device, dtype: torch.dtype, channels: int, penalty: str
) -> None:
    """Raise unless the two backends agree."""
    # The graph is a path whose nodes are all joined to one hub.
    size, rng = rows.MAX_ROW_LENGTH + 9, np.random.default_rng(0)
    ends = np.c_[[[0] * (size - 1), range(1, size)], [range(1, size - 1), range(2, size)]]
    edges, kind = Edges(torch.from_numpy(ends.astype(np.int32)), size), f"f{dtype.itemsize}"
    targets = rng.normal(size=(size, channels)).astype(kind)
    weight, beta = (rng.uniform(0.1, 1, count).astype(kind) for count in (edges.count, size))
    graph = PreparedGraph(edges, edges.pairs, torch.from_numpy(weight))
    scaled = ScaledProblem(Problem(graph, targets, lam=2.0, penalty=PENALTIES[penalty]), device)
    found = _layer(scaled, beta, "triton") + _solver(scaled, TritonEngine)
    expected = _layer(scaled, beta, "torch") + _solver(scaled, TorchEngine)
    for ours, theirs in zip(found, expected, strict=True):
        if not abs(ours - theirs).max() <= 1e-3 * abs(theirs).max():
            raise ArithmeticError(f"the results differ under {penalty!r}")


def _layer(scaled: ScaledProblem, beta: np.ndarray, backend: str) -> list[np.ndarray]:
    arrays = (scaled.weight, scaled.targets, scaled.inverse_degree / 2, beta)
    w, x, gamma, beta_tensor = (
        torch.tensor(a, device=scaled.device, requires_grad=True) for a in arrays
    )
    pairs = scaled.edges.pairs.to(scaled.device)
    iteration = UnrollSettings(2, scaled.penalty.name, from_targets=True, average=True)
    out = unroll(pairs, w, x, gamma, beta_tensor, iteration, backend)
    gradients = torch.autograd.grad(out.sin().sum(), (w, x, gamma, beta_tensor))
    return [values.numpy(force=True) for values in (out, *gradients)]


def _solver(
    scaled: ScaledProblem, kind: type[TorchEngine] | type[TritonEngine]
) -> list[np.ndarray]:
    first = State.build(lambda name: scaled.targets if name == "anchor" else None)
    engine, ones = kind(scaled, first), np.ones(scaled.targets.shape[1])
    engine.halpern_iterate(0 * ones, ones, 2)
    return [
        engine.read("x"),
        engine.read("dual"),
        engine.objective(None)[0],
        *engine.residuals(ones),
    ]
