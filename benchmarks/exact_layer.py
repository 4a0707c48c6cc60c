"""A forward and a backward pass through the optimum, beside cvxpylayers and proxTV.

The error of a gradient is relative to that of a solve to 1e-12, for `x` and the weights together.
"""

import subprocess
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy
import numpy as np
import scipy.sparse
import solve_problems as problems
import torch
from common import (
    in_new_process,
    parser,
    peak_bytes,
    planetoid,
    print_machine,
    print_table,
    seconds,
)
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from torch_slp import Graph, SLPLayer

Layer = Callable[[Tensor, Tensor], Tensor]
SETTINGS = [{"eps": 1e-4}, {"eps": 1e-6}, {"solve_method": "Clarabel"}]
LOOP = """
import timeit, numpy as np, prox_tv
rng = np.random.default_rng(0)
y = np.repeat(3 * rng.random((256, 10)), 100, axis=1) + rng.normal(size=(256, 1000))
for m in ("hybridtautstring", "condat", "dp"):
    loop = lambda: np.stack([prox_tv.tv1_1d(row, 5.0, method=m) for row in y])
    print(np.median(timeit.repeat(loop, number=1, repeat=15)))
"""


def gradient(layer: Layer, x: Tensor, weight: Tensor) -> Tensor:
    inputs = (x.requires_grad_(), weight.requires_grad_())
    return torch.cat(torch.autograd.grad(layer(*inputs).sin().sum(), inputs))


def exact(graph: Graph, lam: float, **options: Any) -> Layer:
    layer = SLPLayer(None, lam, **options)
    return lambda x, weight: layer(x, graph, weight)


def cone_layer(graph: Graph, lam: float) -> Any:
    entries = graph.incidence()
    matrix = scipy.sparse.csr_array((entries.values().double(), entries.indices()), entries.shape)
    x, targets = cvxpy.Variable(graph.num_nodes), cvxpy.Parameter(graph.num_nodes)
    weight = cvxpy.Parameter(matrix.shape[0], nonneg=True)
    objective = cvxpy.sum_squares(x - targets) + lam * weight @ cvxpy.abs(matrix @ x)
    return CvxpyLayer(cvxpy.Problem(cvxpy.Minimize(objective)), [targets, weight], [x])


def cases(args: Any) -> dict[str, tuple[np.ndarray, Graph, float]]:
    cora = planetoid(args.root, "Cora")
    return {
        "64² image": (problems.noisy(problems.camera(64), 0.1).ravel(), Graph.grid(64, 64), 0.2),
        "Cora": (problems.noisy(cora.y.numpy() / 6, 0.3), Graph(cora.edge_index), 0.3),
    }


def inputs(y: np.ndarray, graph: Graph) -> tuple[Tensor, Tensor]:
    torch.manual_seed(0)
    return torch.from_numpy(y), 0.5 + torch.rand(len(graph.edge_weight), dtype=torch.float64)


def peers(args: Any) -> None:
    rows = []
    for name, (y, graph, lam) in cases(args).items():
        values, cone = inputs(y, graph), cone_layer(graph, lam)
        truth = gradient(exact(graph, lam, tol=1e-12), *values)
        layers = {"SLPLayer": exact(graph, lam)}
        layers |= {str(s): lambda *a, s=s, cone=cone: cone(*a, solver_args=s)[0] for s in SETTINGS}
        times = []
        for setting, layer in layers.items():
            found: list[Tensor] = []
            elapsed = seconds(lambda f=found, layer=layer, v=values: f.append(gradient(layer, *v)))
            times.append(elapsed)
            error = float((found[0] - truth).norm() / truth.norm())
            rows.append([name, setting, elapsed, f"{error:.0e}", elapsed / times[0]])
    print_table(["", "layer", "s", "error of the gradient", "time / ours"], rows)


def passes(args: Any) -> None:
    rows, photo = [], problems.noisy(problems.camera(512), 0.1).ravel()
    for name, (y, graph, lam) in (
        cases(args) | {"512² image": (photo, Graph.grid(512, 512), 0.2)}
    ).items():
        (x, weight), layer = (t.requires_grad_() for t in inputs(y, graph)), exact(graph, lam)
        out, forward = layer(x, weight), seconds(partial(layer, x, weight), 0.5)
        backward = seconds(
            partial(torch.autograd.grad, out, (x, weight), x, retain_graph=True), 0.3
        )
        cached, noise = exact(graph, lam, cached=True), torch.randn_like(x) / 1000
        warm = seconds(lambda c=cached, x=x, w=weight, n=noise: c(x + n.neg_(), w), 0.5)
        rows.append([name, 1e3 * forward, 1e3 * backward, backward / forward, warm / forward])
    print_table(["ms", "forward", "backward", "backward / forward", "cached / forward"], rows)


def series(args: Any) -> None:
    rng = np.random.default_rng(0)
    y = np.repeat(3 * rng.random((256, 10)), 100, axis=1) + rng.normal(size=(256, 1000))
    x, layer, chain = (
        torch.tensor(y[..., None], requires_grad=True),
        SLPLayer(None, 10.0),
        Graph.chain(1000),
    )
    times = [
        [
            seconds(lambda: torch.autograd.grad(layer(x, chain), x, x), 0.5),
            *map(float, subprocess.check_output([args.peers, "-c", LOOP]).split()),
        ]
        for _ in range(3)
    ]
    ours, *theirs = np.median(times, axis=0).tolist()
    rows = [
        [m, 1e3 * ours, 1e3 * t, ours / t]
        for m, t in zip(("default", "Condat", "dp"), theirs, strict=True)
    ]
    print_table(["256 series", "both passes, ms", "proxTV's forward, ms", "ours / proxTV"], rows)


def one_image(side: int) -> None:
    for size in (128, side):  # The first compiles.
        clean = np.kron(problems.camera(min(size, 512)), np.ones((max(size // 512, 1),) * 2))
        graph = Graph.grid(size, size)
        call = partial(
            gradient, exact(graph, 0.2), *inputs(problems.noisy(clean, 0.1).ravel(), graph)
        )
        peak = peak_bytes(call)
    print(seconds(call, 0.1), peak / 1e6, peak / len(graph.edge_weight))


def memory(args: Any) -> None:
    rows = [[f"{side}²", *in_new_process("--side", side)] for side in (512, 1024)]
    print_table(["image", "s", "peak MB", "bytes an edge"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (passes, series, memory, peers)}
    arguments = parser(__doc__, parts)
    arguments.add_argument("--peers", metavar="PYTHON", help="has prox-tv")
    arguments.add_argument("--side", type=int, help="only measure one image")
    args = arguments.parse_args()
    warnings.simplefilter("ignore")
    if args.side:
        return one_image(args.side)
    if "series" in args.parts and not args.peers:
        arguments.error("series needs --peers")
    print_machine()
    for name in args.parts:
        parts[name](args)


if __name__ == "__main__":
    main()
