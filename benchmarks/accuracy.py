"""Test accuracy of SLPNet beside MLP, GCN and APPNP, on clean graphs and with misleading edges.

Every model gets four settings for each graph. The one with the best validation accuracy on a seed
of its own is then trained on ten others. All share the training loop and the first layers.
"""

import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from common import parser, planetoid, print_table
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.nn import APPNP, GCNConv
from torch_geometric.nn.conv.gcn_conv import gcn_norm
from torch_geometric.utils import to_torch_csr_tensor, to_undirected

from torch_slp.models import SLPNet

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from node_classification import train


class MLP(SLPNet):
    def _smooth(self, h: Tensor, graph: Any, weight: Tensor) -> Tensor:
        return h


class WithAPPNP(SLPNet):
    """APPNP in the place of SLPLayer, with the same learned weights."""

    def __init__(self, *sizes: int, alpha: float, **options: Any) -> None:
        super().__init__(*sizes, **options)
        self.appnp = APPNP(10, alpha, cached=self.gate is None)

    def _smooth(self, h: Tensor, graph: Any, weight: Tensor) -> Tensor:
        edges = graph.pairs.long()
        return self.appnp(h, torch.cat([edges, edges.flip(0)], 1), weight.repeat(2))


class GCN(torch.nn.Module):
    def __init__(self, features: int, _: int, classes: int, width: int, **options: Any) -> None:
        super().__init__()
        self.first = GCNConv(features, width, normalize=False)
        self.second = GCNConv(width, classes, normalize=False)
        self.adjacency: Tensor | None = None

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        if self.adjacency is None:
            self.adjacency = to_torch_csr_tensor(*gcn_norm(edge_index, None, len(x)), len(x))
        values = F.dropout(x.values(), 0.5, self.training)
        x = torch.sparse_csr_tensor(x.crow_indices(), x.col_indices(), values, x.shape)
        h = self.first(x, self.adjacency).relu()
        return self.second(F.dropout(h, 0.5, self.training), self.adjacency)


OURS = [
    {},
    {"lam": 100.0, "jump": 1.5},
    {"lam": 100.0, "jump": 1.5, "num_iters": 10},
    {"lam": 100.0, "jump": 0.5, "num_iters": 10, "skip": 0.2},
]
THEIRS = [{"alpha": alpha} for alpha in (0.1, 0.15, 0.25, 0.4)]
TUNING_SEED = 100
LEARNED = {"learn_edge_weights": True}
MODELS = {
    "MLP": (MLP, [{"dropout": p} for p in (0.3, 0.5, 0.6, 0.7)]),
    "GCN": (GCN, [{"width": width} for width in (8, 16, 32, 64)]),
    "APPNP": (WithAPPNP, THEIRS),
    "SLPNet": (SLPNet, OURS),
    "APPNP, learned weights": (WithAPPNP, [s | LEARNED for s in THEIRS]),
    "SLPNet, learned weights": (SLPNet, [s | LEARNED for s in OURS]),
}


def with_noise(data: Data, share: float, seed: int) -> Data:
    """`share` times as many edges again, each between two classes."""
    count, rng = int(share * data.num_edges / 2), np.random.default_rng(seed)
    ends = torch.from_numpy(rng.integers(0, data.num_nodes, (2, 3 * count)))
    ends = ends[:, data.y[ends[0]] != data.y[ends[1]]][:, :count]
    return Data(
        **data.to_dict() | {"edge_index": to_undirected(torch.cat([data.edge_index, ends], 1))}
    )


load = cache(planetoid)


def run(
    root: Path, name: str, share: float, model: str, setting: int, seed: int
) -> tuple[float, float]:
    data, (kind, settings) = with_noise(load(root, name), share, seed), MODELS[model]
    if seed == TUNING_SEED:  # 500 nodes would be too few to tell the settings apart.
        data.val_mask = ~data.train_mask & ~data.test_mask
    torch.manual_seed(seed)
    sizes = (data.num_features, 32, int(data.y.max()) + 1)
    return train(kind(*sizes, cached=True, **settings[setting]), data, 100, progress=False)


def evaluate(root: Path, name: str, share: float, model: str, seeds: int) -> str:
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "Sparse")
    trials = [run(root, name, share, model, setting, TUNING_SEED)[0] for setting in range(4)]
    best = int(np.argmax(trials))
    scores = 100 * np.array([run(root, name, share, model, best, s)[1] for s in range(seeds)])
    cell = f"{scores.mean():.1f} ± {scores.std(ddof=1):.1f} ({scores.min():.0f})"
    print(name, share, model, MODELS[model][1][best], cell, file=sys.stderr)
    return cell


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, default=10)
    arguments.add_argument("--jobs", type=int, default=torch.get_num_threads())
    arguments.add_argument("--models", nargs="+", default=list(MODELS), choices=list(MODELS))
    args = arguments.parse_args()
    graphs = [(name, share) for name in ("Cora", "CiteSeer") for share in (0.0, 0.5, 1.0)]
    with ProcessPoolExecutor(args.jobs, multiprocessing.get_context("spawn")) as pool:
        start = cache(lambda *job: pool.submit(evaluate, args.root, *job, args.seeds))

        def cell(model: str, name: str, share: float) -> Any:
            if "learned" in model and not share:
                return None
            return start(name, 0.0 if model == "MLP" else share, model)  # The MLP sees no edges.

        cells = {model: [cell(model, *graph) for graph in graphs] for model in args.models}
        rows = [[model, *(c.result() if c else "" for c in row)] for model, row in cells.items()]
    print_table(["% ± deviation (worst seed)", *(f"{n} +{s:.0%}" for n, s in graphs)], rows)


if __name__ == "__main__":
    main()
