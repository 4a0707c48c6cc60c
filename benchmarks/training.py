"""Time and memory of a forward and backward pass, beside the torch backend and APPNP."""

import warnings
from collections.abc import Callable
from pathlib import Path

import torch
from common import (
    in_new_process,
    parser,
    peak_bytes,
    print_machine,
    print_table,
    seconds,
    speed_graph,
)
from torch_geometric import EdgeIndex
from torch_geometric.nn import APPNP
from torch_geometric.utils import to_torch_csr_tensor

from torch_slp import Graph, SLPLayer

GRAPHS = ("Cora", "PubMed", "block model")
PARTS = ("time", "memory")
VARIANTS = {
    "fused": ("fused", False, False),
    "torch": ("torch", False, False),
    "fused, weight gradients": ("fused", True, False),
    "torch, weight gradients": ("torch", True, False),
    "torch, checkpoint": ("torch", False, True),
}


def step(layer: torch.nn.Module, x: torch.Tensor, *graph: object) -> Callable[[], object]:
    inputs = [t for t in (x, *graph) if isinstance(t, torch.Tensor) and t.requires_grad]
    seed = torch.randn_like(x)
    return lambda: torch.autograd.grad(layer(x, *graph), inputs, seed)


def ours(variant: str, num_iters: int, x: torch.Tensor, graph: Graph) -> Callable[[], object]:
    backend, weighted, checkpoint = VARIANTS[variant]
    layer = SLPLayer(num_iters, lam=3.0, backend=backend, checkpoint=checkpoint)
    return step(layer, x, graph, graph.edge_weight.requires_grad_() if weighted else None)


def load(root: Path, name: str) -> tuple[torch.Tensor, torch.Tensor, Graph]:
    edge_index, num_nodes, channels = speed_graph(root, name)
    torch.manual_seed(0)
    x = torch.randn(num_nodes, channels, requires_grad=True)
    return x, edge_index, Graph(edge_index, num_nodes=num_nodes)


def times(root: Path, name: str) -> dict[str, float]:
    x, edge_index, graph = load(root, name)
    forms = {
        "edge_index": edge_index,
        "EdgeIndex": EdgeIndex(edge_index, sparse_size=(len(x), len(x))).sort_by("col")[0],
        "CSR": to_torch_csr_tensor(edge_index, None, len(x)),
    }
    steps = {variant: ours(variant, 10, x, graph) for variant in list(VARIANTS)[:3]}
    steps["fused, fixed weights"] = step(SLPLayer(10, lam=3.0), x, graph, graph.edge_weight)
    steps |= {f"APPNP, {key}": step(APPNP(10, 0.1, cached=True), x, forms[key]) for key in forms}
    return {key: 1e3 * seconds(function) for key, function in steps.items()}


def peak(root: Path, name: str, variant: str) -> None:
    if (name, variant) == ("block model", "torch, checkpoint"):  # It would take many minutes.
        return print("nan")
    x, _, graph = load(root, name)
    ours(variant, 1, x, graph)()
    print(peak_bytes(ours(variant, 50, x, graph)) / 1e6)


def main() -> None:
    arguments = parser(__doc__, PARTS)
    arguments.add_argument("--peak", nargs=2, help="only the peak MB of a graph and a variant")
    arguments.add_argument("--graphs", nargs="+", default=GRAPHS, choices=GRAPHS)
    args = arguments.parse_args()
    warnings.filterwarnings("ignore", "Sparse")
    if args.peak:
        return peak(args.root, *args.peak)
    print_machine()
    if "time" in args.parts:
        compare_times(args.root, args.graphs)
    if "memory" in args.parts:
        compare_peaks(args.root, args.graphs)


def compare_times(root: Path, graphs: list[str]) -> None:
    results = [times(root, name) for name in graphs]
    rows = [[key, *(r[key] for r in results)] for key in results[0]]
    for r in results:
        r["best APPNP"] = min(value for key, value in r.items() if "APPNP" in key)
    for above, below in (
        ("torch", "fused"),
        ("best APPNP", "fused"),
        ("fused, weight gradients", "fused, fixed weights"),
        ("fused, weight gradients", "fused"),
    ):
        rows.append([f"{above} / {below}", *(r[above] / r[below] for r in results)])
    print_table(["ms, K = 10", *graphs], rows)


def compare_peaks(root: Path, graphs: list[str]) -> None:
    peaks = {
        variant: [in_new_process("--root", root, "--peak", g, variant)[0] for g in graphs]
        for variant in VARIANTS
    }
    rows = [[variant, *values] for variant, values in peaks.items()]
    for suffix in ("", ", weight gradients"):
        pairs = zip(peaks["fused" + suffix], peaks["torch" + suffix], strict=True)
        rows.append([f"fused / torch{suffix}", *(a / b for a, b in pairs)])
    print_table(["peak MB, K = 50", *graphs], rows)


if __name__ == "__main__":
    main()
