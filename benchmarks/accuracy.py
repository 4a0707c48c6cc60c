"""Test accuracy of `SLPConv(10, 0.1)` beside MLP, GCN and APPNP, on clean and on attacked graphs.

Each model has one setting everywhere. All share the training loop and the first layers.
"""

import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import lru_cache
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from common import parser, print_table
from peer_appnp import SymmetricAPPNP, normalised_matrix
from scipy.stats import sem
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.nn import APPNP

from torch_slp import SLPConv
from torch_slp._layers.sparse_linear import sparse_linear
from torch_slp.models import SLPNet

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import node_data
from node_classification import train


class MLP(SLPNet):
    def _smooth(self, h: Tensor, graph: Any) -> Tensor:
        return h


class WithAPPNP(SLPNet):
    """APPNP in the place of SLPConv, with the same learned weights."""

    def __init__(self, *sizes: int, **options: Any) -> None:
        super().__init__(*sizes, **options)
        self.appnp, self.matrix = APPNP(10, 0.1), None

    def _smooth(self, h: Tensor, graph: Any) -> Tensor:
        edges = torch.cat([graph.pairs, graph.pairs.flip(0)], 1).long()
        if self.gate is not None:
            return self.appnp(h, edges, graph.weight.repeat(2))
        if self.matrix is None:
            self.matrix = normalised_matrix(edges, len(h))
        return SymmetricAPPNP.apply(h, self.matrix, 10, self.appnp.alpha)


class GCN(SLPNet):
    """Two graph convolutions. The biases enter before the propagation."""

    matrix = None

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        if self.matrix is None:
            self.matrix = normalised_matrix(edge_index, len(x))
        h = sparse_linear(x, self.lin1, self.dropout * self.training)
        h = self.drop(SymmetricAPPNP.apply(h, self.matrix, 1, 0.0).relu())
        return SymmetricAPPNP.apply(self.lin2(h), self.matrix, 1, 0.0)


MODELS = {
    "MLP": (MLP, False),
    "GCN": (GCN, False),
    "APPNP": (WithAPPNP, False),
    "SLPConv": (SLPNet, False),
    "APPNP, learned weights": (WithAPPNP, True),
    "SLPConv, learned weights": (SLPNet, True),
}
PUBLIC = ("Cora", "CiteSeer")  # splits
CLEAN = (*PUBLIC, "Photo", "CS", "DBLP")
PERCENTS = (0, 5, 10, 15, 20, 25)
# At 0 and 25 %, from Jin et al., "Graph Structure Learning for Robust Graph Neural Networks", 2020.
PRO_GNN = {"cora": (83.0, 69.7), "citeseer": (73.3, 69.0)}


@lru_cache(1)
def load(root: Path, name: str, percent: int | None, seed: int) -> Data:
    if percent is not None:
        return node_data.load_attacked(root, name, percent)
    data = node_data.load(root, name, seed)
    if name not in PUBLIC:  # Splits are random, so half of the nodes never test.
        data.test_mask = data.test_mask & (torch.arange(data.num_nodes) % 2 == 1)
    return data


def evaluate(root: Path, name: str, percent: int | None, model: str, seeds: int) -> np.ndarray:
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "Sparse")
    (kind, learned), scores = MODELS[model], []
    for seed in range(seeds):
        data = load(root, name, percent, seed if percent is None and name not in PUBLIC else 0)
        torch.manual_seed(seed)
        sizes = (data.num_features, 32, int(data.y.max()) + 1)
        net = kind(*sizes, conv=SLPConv(10, 0.1), learn_edge_weights=learned, cached=True)
        scores.append(100 * train(net, data, 100, progress=False)[1])
    print(name, percent, model, f"{np.mean(scores):.1f}", file=sys.stderr)
    return np.array(scores)


def report_clean(scores: dict[str, np.ndarray]) -> None:
    rows = [[model, *s.mean(1).tolist(), f"{s.mean():.2f}"] for model, s in scores.items()]
    print_table(["%", *CLEAN, "mean"], rows)
    for model in sorted(scores.keys() - {"SLPConv"}) if "SLPConv" in scores else ():
        lead = (scores["SLPConv"] - scores[model]).mean(0)
        print(f"lead over {model}: {lead.mean():.2f}, standard error {sem(lead):.2f}")


def plot(curves: dict[str, dict[str, list[float]]], path: Path) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    colours = {"MLP": "0.5", "APPNP": "C1", "SLPConv": "C0"}
    for ax, (name, by_model), title in zip(axes, curves.items(), PUBLIC, strict=True):
        for model, accuracy in by_model.items():
            style = "--" if "learned" in model else "-"
            ax.plot(PERCENTS, accuracy, style, color=colours[model.split(",")[0]], label=model)
        ax.plot(PERCENTS[::5], PRO_GNN[name], "kD", ms=5, label="Pro-GNN, as published")
        ax.set(title=title, xlabel="edges changed by the attack, %")
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("test accuracy, %")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, default=10)
    arguments.add_argument("--jobs", type=int, default=torch.get_num_threads())
    arguments.add_argument("--models", nargs="+", default=list(MODELS), choices=list(MODELS))
    arguments.add_argument(
        "--plot", type=Path, help="save accuracy against the attack to this file"
    )
    args = arguments.parse_args()
    with ProcessPoolExecutor(args.jobs, multiprocessing.get_context("spawn")) as pool:

        @lru_cache(None)
        def start(name: str, percent: int | None, model: str) -> Any:
            return pool.submit(evaluate, args.root, name, percent, model, args.seeds)

        clean = {
            m: [start(name, None, m) for name in CLEAN] for m in args.models if "learned" not in m
        }
        attacked = {  # The MLP sees no edges.
            name: {
                m: [start(name, 0 if m == "MLP" else p, m) for p in PERCENTS]
                for m in args.models
                if m != "GCN"
            }
            for name in PRO_GNN
        }
    report_clean({model: np.array([job.result() for job in jobs]) for model, jobs in clean.items()})
    curves = {
        name: {
            model: [float(job.result().mean()) for job in jobs] for model, jobs in by_model.items()
        }
        for name, by_model in attacked.items()
    }
    for name, by_model in curves.items():
        print_table([name, *(f"{p} %" for p in PERCENTS)], [[m, *c] for m, c in by_model.items()])
    if args.plot:
        plot(curves, args.plot)


if __name__ == "__main__":
    main()
