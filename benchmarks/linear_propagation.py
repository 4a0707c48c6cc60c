"""A forward and a backward pass of the layer (K = 10) beside APPNP, on the CPU or on a GPU.

The careful APPNP has its matrix built beforehand, with the faster of 32-bit and 64-bit indices.
With a raw `edge_index`, our time includes checking and sorting it.
"""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from common import parser, print_machine, print_table, seconds
from peer_appnp import SymmetricAPPNP, normalised_matrix
from scipy.stats import gmean
from torch_geometric.nn import APPNP
from torch_geometric.utils import to_undirected

from torch_slp import Graph, SLPLayer

# Nodes, edges, channels, and the nodes of each graph in a batch.
SIZES = [
    (3200, 3400, 128, 25),
    (2708, 5278, 64, 2708),
    (20_000, 60_000, 47, 20_000),
    (7650, 119_000, 256, 7650),
    (2708, 5278, 7, 2708),
    (19_717, 44_324, 3, 19_717),
]


def random_edges(nodes: int, edges: int, part: int) -> torch.Tensor:
    rng = np.random.default_rng(0)
    source = rng.integers(0, nodes, edges)
    target = source // part * part + (source + rng.integers(1, part, edges)) % part
    return to_undirected(torch.from_numpy(np.stack([source, target])))


def steps(size: tuple[int, ...], device: str) -> dict[str, Callable[[], object]]:
    nodes, edges, channels, part = size
    ends = random_edges(nodes, edges, part).to(device)
    x, seed = torch.randn(2, nodes, channels, device=device)
    layer, graph, appnp = (
        SLPLayer(10, 3.0),
        Graph(ends, num_nodes=nodes),
        APPNP(10, 0.1, cached=True),
    )
    narrow, wide = (normalised_matrix(ends, nodes, dtype) for dtype in (torch.int32, torch.int64))

    def step(forward: Callable[[torch.Tensor], torch.Tensor]) -> Callable[[], object]:
        # Reading a number waits for a GPU to finish.
        return lambda: torch.autograd.grad(forward(x.requires_grad_()), x, seed)[0][0, 0].item()

    return {
        "raw": step(lambda x: layer(x, ends)),
        "prepared": step(lambda x: layer(x, graph)),
        "narrow": step(lambda x: SymmetricAPPNP.apply(x, narrow, 10, 0.1)),
        "wide": step(lambda x: SymmetricAPPNP.apply(x, wide, 10, 0.1)),
        "PyG": step(lambda x: appnp(x, ends)),
    }


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--device", default="cpu")
    device, rows = arguments.parse_args().device, []
    warnings.filterwarnings("ignore", "Sparse")
    print_machine()
    for size in SIZES:
        calls = steps(size, device)
        pyg = seconds(calls.pop("PyG"), 0.3)
        times = np.median([[seconds(call, 0.1) for call in calls.values()] for _ in range(15)], 0)
        raw, prepared, careful = (1e3 * float(t) for t in (*times[:2], times[2:].min()))
        name = "{:,} nodes, {:,} edges, C = {}".format(*size)
        rows.append([name, raw, prepared, careful, 1e3 * pyg, raw / careful])
    print_table(["ms", "raw", "prepared", "careful APPNP", "PyG's APPNP", "raw / careful"], rows)
    wide = [row[-1] for row, size in zip(rows, SIZES, strict=True) if size[2] > 16]
    print(f"geometric mean: {gmean([row[-1] for row in rows]):.2f}, and {gmean(wide):.2f} if wide")


if __name__ == "__main__":
    main()
