"""A forward and a backward pass of `SLPConv(10, 0.1)` beside APPNP, on the CPU or on a GPU.

The optimised APPNP has its matrix built beforehand, with the faster of 32-bit and 64-bit indices.
"Raw" gets a new `edge_index` in each call, so its time includes checking and sorting it.
"""

import itertools
import warnings
from collections.abc import Callable

import numpy as np
import torch
from common import in_new_process, parser, peak_bytes, print_machine, print_table, seconds
from peer_appnp import SymmetricAPPNP, normalised_matrix
from scipy.stats import gmean
from torch_geometric.nn import APPNP
from torch_geometric.utils import to_undirected

from torch_slp import Graph, SLPConv, SLPLayer

# Nodes, edges and channels: those of Cora, PubMed, Photo, CS, ogbn-arxiv and Computers.
SIZES = [
    (2708, 5300, 7),
    (19_717, 45_000, 3),
    (7650, 118_000, 8),
    (18_333, 82_000, 15),
    (169_000, 1_200_000, 40),
    (13_752, 246_000, 10),
]
OURS = ("cached", "adaptive", "raw", '"l2"')


def random_edges(nodes: int, edges: int, seed: int) -> torch.Tensor:
    rng = np.random.default_rng(seed)
    source = rng.integers(0, nodes, edges)
    target = (source + rng.integers(1, nodes, edges)) % nodes
    return to_undirected(torch.from_numpy(np.stack([source, target])))


def steps(size: tuple[int, int, int], device: str) -> dict[str, Callable[[], object]]:
    nodes, edges, channels = size
    ends, other = (random_edges(nodes, edges, seed).to(device) for seed in range(2))
    changing, graph = itertools.cycle([ends, other]), Graph(ends, num_nodes=nodes)
    x, seed = torch.randn(2, nodes, channels, device=device)
    cached, raw = SLPConv(10, 0.1, cached=True), SLPConv(10, 0.1)
    adaptive = SLPConv(10, 0.1, cached=True, adaptive=True)
    coupled, appnp = SLPLayer(10, 3.0, penalty="l2"), APPNP(10, 0.1, cached=True)
    narrow, wide = (normalised_matrix(ends, nodes, dtype) for dtype in (torch.int32, torch.int64))

    def step(forward: Callable[[torch.Tensor], torch.Tensor]) -> Callable[[], object]:
        # Reading a number waits for a GPU to finish.
        return lambda: torch.autograd.grad(forward(x.requires_grad_()), x, seed)[0][0, 0].item()

    return {
        "cached": step(lambda x: cached(x, ends)),
        "adaptive": step(lambda x: adaptive(x, ends)),
        "raw": step(lambda x: raw(x, next(changing))),
        '"l2"': step(lambda x: coupled(x, graph)),
        "narrow": step(lambda x: SymmetricAPPNP.apply(x, narrow, 10, 0.1)),
        "wide": step(lambda x: SymmetricAPPNP.apply(x, wide, 10, 0.1)),
        "PyG": step(lambda x: appnp(x, ends)),
    }


def times(sizes: list[tuple[int, int, int]], device: str, with_pyg: bool) -> None:
    rows = []
    for size in sizes:
        calls = steps(size, device)
        pyg = calls.pop("PyG")
        rounds = 2 if size[1] > 10**6 else 7
        medians = np.median([[seconds(c, 0.1) for c in calls.values()] for _ in range(rounds)], 0)
        *ours, narrow, wide = medians.tolist()
        optimised = min(narrow, wide)
        ratios = [t / optimised for t in (*ours, seconds(pyg, 0.3) if with_pyg else np.nan)]
        rows.append(["{:,}, {:,}, {}".format(*size), 1e3 * optimised, *ratios])
    rows.append(["geometric mean", "", *gmean([row[2:] for row in rows]).tolist()])
    print_table(["nodes, edges, C", "optimised APPNP, ms", *OURS, "PyG's APPNP"], rows)


def peak(row: int, name: str) -> float:
    """In MB, of a first call on this graph, after one on a small graph has loaded the code."""
    steps((1000, 30_000, SIZES[row][2]), "cpu")[name]()
    return peak_bytes(steps(SIZES[row], "cpu")[name]) / 1e6


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--device", default="cpu")
    arguments.add_argument("--rows", type=int, nargs="+", help="only time these, without PyG")
    arguments.add_argument("--peak", nargs=2, help="only measure the memory of one row and model")
    args = arguments.parse_args()
    warnings.filterwarnings("ignore", "Sparse")
    if args.peak:
        return print(peak(int(args.peak[0]), args.peak[1]))
    print_machine()
    times([SIZES[row] for row in args.rows or range(len(SIZES))], args.device, not args.rows)
    if args.device == "cpu" and not args.rows:
        peaks = [
            [in_new_process("--peak", row, n)[0] for n in ("cached", "adaptive", "PyG")]
            for row in range(len(SIZES))
        ]
        rows = [
            [str(size), theirs, ours / theirs, adaptive / theirs]
            for size, (ours, adaptive, theirs) in zip(SIZES, peaks, strict=True)
        ]
        print_table(["peak", "PyG's APPNP, MB", "SLPConv / that", "adaptive / that"], rows)


if __name__ == "__main__":
    main()
