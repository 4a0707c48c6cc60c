"""A small comparison with the torch backend, which "auto" runs before it trusts the kernels."""

import functools

import numpy as np
import torch

from ..._graph.edges import Edges
from ..._penalties import PENALTIES
from ..choice import triton_width
from ..engine import Problem
from ..iteration import Iteration
from ..peers import Peers
from ..torch_engine import TorchEngine
from ..unrolling import unroll
from . import rows
from .engine import TritonEngine


def compare_with_torch(device: torch.device, dtype: torch.dtype, channels: int) -> None:
    """Raise unless both agree. Each variant is compared once."""
    _compare(device, dtype, triton_width(channels))


@functools.cache
def _compare(device: torch.device, dtype: torch.dtype, channels: int) -> None:
    size, rng = rows.LONGEST + 9, np.random.default_rng(0)  # a path, and a hub beside it
    ends = np.c_[[[0] * (size - 1), range(1, size)], [range(1, size - 1), range(2, size)]]
    edges, kind = Edges(torch.from_numpy(ends.astype(np.int32)), size), f"f{dtype.itemsize}"
    targets = rng.normal(size=(size, channels)).astype(kind)
    weight, beta = (rng.uniform(0.1, 1, count).astype(kind) for count in (edges.count, size))
    for penalty in PENALTIES:
        box = (np.zeros(size, np.int32), targets.min(0)[None], targets.max(0)[None], 1.0)
        problem = Problem(edges, weight, targets, np.ones(1), *box, penalty, device, Peers())
        with torch.inference_mode(False), torch.enable_grad():
            found, expected = (_layer(problem, beta, backend) for backend in ("triton", "torch"))
        found, expected = (
            found + _solver(problem, TritonEngine),
            expected + _solver(problem, TorchEngine),
        )
        for ours, theirs in zip(found, expected, strict=True):
            if not abs(ours - theirs).max() <= 1e-3 * abs(theirs).max():
                raise ArithmeticError(f"the results differ under {penalty!r}")


def _layer(problem: Problem, beta: np.ndarray, backend: str) -> list[np.ndarray]:
    arrays = (problem.weight, problem.targets, problem.inverse_degree / 2, beta)
    w, x, gamma, pull = (torch.tensor(a, device=problem.device, requires_grad=True) for a in arrays)
    pairs, iteration = (
        problem.edges.pairs.to(problem.device),
        Iteration(2, problem.penalty, True, True),
    )
    out = unroll(pairs, w, x, gamma, pull, iteration, backend)
    gradients = torch.autograd.grad(out.sin().sum(), (w, x, gamma, pull))
    return [values.numpy(force=True) for values in (out, *gradients)]


def _solver(problem: Problem, kind: type[TorchEngine] | type[TritonEngine]) -> list[np.ndarray]:
    engine, ones = kind(problem, {"anchor": problem.targets}), np.ones(problem.targets.shape[1])
    engine.reflect(0 * ones, ones, 2)
    return [engine.read("x"), engine.read("dual"), engine.objective(None)[0], *engine.assess(ones)]
