"""Test accuracy of `SLPConv` beside MLP, GCN and APPNP, on clean, dense and attacked graphs.

All models share the training loop and the first layers. APPNP appears at α = 0.1, at the α that is
best over all of `SUMMARY`, and at each graph's own best α. Validation nodes make both choices.
"""

import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from common import parser, print_table
from peer_appnp import SymmetricAPPNP, normalised_matrix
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

    def __init__(self, *sizes: int, alpha: float, **options: Any) -> None:
        super().__init__(*sizes, **options)
        self.appnp, self.matrix = APPNP(10, alpha), None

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


ADAPTIVE, SINGLE, TUNED = "SLPConv, adaptive", "APPNP, best single α", "APPNP, each graph's α"
MODELS = ["MLP", "GCN", "APPNP", SINGLE, TUNED, "SLPConv", ADAPTIVE]
MODELS += ["APPNP, learned weights", "SLPConv, learned weights"]
ALPHAS, TUNING_SEEDS = (0.1, 0.2, 0.3, 0.5, 0.8), 2
PUBLIC = ("Cora", "CiteSeer")  # splits
PERCENTS = (0, 5, 10, 15, 20, 25)
# CS and Chameleon were put aside while the adaptive layer's constants were chosen.
SUMMARY = [
    *PUBLIC,
    "Photo",
    "CS",
    "DBLP",
    "Facebook",
    "Flickr",
    "Chameleon",
    "cora 25",
    "citeseer 25",
]
ATTACKED = {name: [f"{name} {percent}" for percent in PERCENTS] for name in ("cora", "citeseer")}
# At 0 and 25 %, from Jin et al., "Graph Structure Learning for Robust Graph Neural Networks", 2020.
PRO_GNN = {"cora": (83.0, 69.7), "citeseer": (73.3, 69.0)}


@lru_cache(1)
def load(root: Path, graph: str, seed: int) -> Data:
    name, _, percent = graph.partition(" ")
    if percent:
        return node_data.load_attacked(root, name, int(percent))
    data = node_data.load(root, name, seed)
    if name not in PUBLIC:  # Splits are random, so half of the nodes never test.
        data.test_mask = data.test_mask & (torch.arange(data.num_nodes) % 2 == 1)
    return data


def evaluate(root: Path, graph: str, model: str, alpha: float, seed: int) -> np.ndarray:
    """The validation and the test accuracy of one run, in %."""
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "Sparse")
    data = load(root, graph, 0 if " " in graph or graph in PUBLIC else seed)
    torch.manual_seed(seed)
    kinds = {"MLP": MLP, "GCN": GCN, "APPNP": partial(WithAPPNP, alpha=alpha), "SLPConv": SLPNet}
    net = kinds[model.split(",")[0]](
        data.num_features,
        32,
        int(data.y.max()) + 1,
        conv=SLPConv(10, 0.1, adaptive=model == ADAPTIVE),
        learn_edge_weights="learned" in model,
        cached=True,
    )
    return 100 * np.array(train(net, data, 100, progress=False))


def plot(curves: dict[str, dict[str, list[float]]], path: Path) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    styles = {"MLP": "k:", "APPNP": "C1-", TUNED: "C1--", "SLPConv": "C9-", ADAPTIVE: "C0-"}
    styles["SLPConv, learned weights"] = "C2-"
    for ax, (name, by_model), title in zip(axes, curves.items(), PUBLIC, strict=True):
        for model, style in styles.items():
            if model in by_model:
                ax.plot(PERCENTS, by_model[model], style, label=model)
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
    arguments.add_argument("--models", nargs="+", default=MODELS, choices=MODELS)
    arguments.add_argument("--graphs", nargs="+", choices=SUMMARY, help="run only these")
    arguments.add_argument(
        "--plot", type=Path, help="save accuracy against the attack to this file"
    )
    args = arguments.parse_args()
    with ProcessPoolExecutor(args.jobs, multiprocessing.get_context("spawn")) as pool:
        start = cache(partial(pool.submit, evaluate, args.root))

        def mean(graph: str, model: str, alpha: float, seeds: int) -> np.ndarray:
            runs = [start(graph, model, alpha, seed) for seed in range(seeds)]
            return np.mean([run.result() for run in runs], axis=0)

        def best_alpha(graphs: list[str]) -> float:
            return max(
                ALPHAS, key=lambda a: sum(mean(g, "APPNP", a, TUNING_SEEDS)[0] for g in graphs)
            )

        def accuracy(graph: str, model: str) -> float:
            alpha = 0.1
            if model in (SINGLE, TUNED):
                model, alpha = "APPNP", best_alpha(SUMMARY if model == SINGLE else [graph])
            test = float(mean(graph, model, alpha, args.seeds)[1])
            print(graph, model, alpha, f"{test:.2f}", file=sys.stderr)
            return test

        graphs = args.graphs or SUMMARY
        rows = {m: [accuracy(g, m) for g in graphs] for m in args.models if "learned" not in m}
        print_table(["%", *graphs, "mean"], [[m, *r, float(np.mean(r))] for m, r in rows.items()])
        if args.graphs:
            return
        models = [model for model in args.models if model not in ("GCN", SINGLE)]
        curves = {
            name: {model: [accuracy(graph, model) for graph in series] for model in models}
            for name, series in ATTACKED.items()
        }
    for name, by_model in curves.items():
        print_table([name, *(f"{p} %" for p in PERCENTS)], [[m, *c] for m, c in by_model.items()])
    if args.plot:
        plot(curves, args.plot)


if __name__ == "__main__":
    main()
