"""Test accuracy of SLPNet beside MLP, GCN and APPNP, on clean graphs and with misleading edges.

SLPNet and APPNP each have one setting everywhere, the best on the validation nodes of the clean
graphs. "Tuned" APPNP gets the best of five for each column, by validation accuracy on a seed of its
own. All share the training loop and the first layers.
"""

import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import parser, print_table
from peer_appnp import SymmetricAPPNP, normalised_matrix
from scipy.stats import sem
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.nn import APPNP
from torch_geometric.utils import to_undirected

from torch_slp._layers.sparse_linear import sparse_linear
from torch_slp.models import SLPNet

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import node_data
from node_classification import SETTING, train


class MLP(SLPNet):
    def _smooth(self, h: Tensor, graph: Any, weight: Tensor) -> Tensor:
        return h


class WithAPPNP(SLPNet):
    """APPNP in the place of SLPLayer, with the same learned weights."""

    def __init__(self, *sizes: int, alpha: float, **options: Any) -> None:
        super().__init__(*sizes, **options)
        self.appnp, self.matrix = APPNP(10, alpha), None

    def _smooth(self, h: Tensor, graph: Any, weight: Tensor) -> Tensor:
        edges = torch.cat([graph.pairs, graph.pairs.flip(0)], 1).long()
        if self.gate is not None:
            return self.appnp(h, edges, weight.repeat(2))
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


THEIRS = [{"alpha": alpha} for alpha in (0.05, 0.1, 0.15, 0.25, 0.4)]
TUNING_SEED = 100
LEARNED = {"learn_edge_weights": True}
MODELS = {
    "MLP": (MLP, [{}]),
    "GCN": (GCN, [{}]),
    "APPNP": (WithAPPNP, [{"alpha": 0.1}]),
    "APPNP, tuned": (WithAPPNP, THEIRS),
    "SLPNet": (SLPNet, [SETTING]),
    "APPNP, tuned, learned weights": (WithAPPNP, [s | LEARNED for s in THEIRS]),
    "SLPNet, learned weights": (SLPNet, [SETTING | LEARNED]),
}
PUBLIC = ("Cora", "CiteSeer")  # splits
CLEAN = [(name, 0.0) for name in (*PUBLIC, "Photo", "CS", "DBLP")]
NOISY = [(name, share) for name in PUBLIC for share in (0.5, 1.0)]


def with_noise(data: Data, share: float, seed: int) -> Data:
    """`share` times as many edges again, each between two classes."""
    count, rng = int(share * data.num_edges / 2), np.random.default_rng(seed)
    ends = torch.from_numpy(rng.integers(0, data.num_nodes, (2, 3 * count)))
    ends = ends[:, data.y[ends[0]] != data.y[ends[1]]][:, :count]
    return Data(
        **data.to_dict() | {"edge_index": to_undirected(torch.cat([data.edge_index, ends], 1))}
    )


load = lru_cache(1)(node_data.load)


def run(
    root: Path, name: str, share: float, model: str, setting: int, seed: int
) -> tuple[float, float]:
    data, (kind, settings) = with_noise(load(root, name, seed), share, seed), MODELS[model]
    if name not in PUBLIC:  # Splits are random, so half of the nodes never test.
        data.test_mask = data.test_mask & (torch.arange(data.num_nodes) % 2 == 1)
    if seed >= TUNING_SEED:  # A few hundred nodes would be too few to tell the settings apart.
        data.val_mask = ~data.train_mask & ~data.test_mask
    torch.manual_seed(seed)
    sizes = (data.num_features, 32, int(data.y.max()) + 1)
    return train(kind(*sizes, cached=True, **settings[setting]), data, 100, progress=False)


def evaluate(root: Path, name: str, share: float, model: str, seeds: int) -> np.ndarray:
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "Sparse")
    count, best = len(MODELS[model][1]), 0
    if count > 1:
        best = max(range(count), key=lambda k: run(root, name, share, model, k, TUNING_SEED)[0])
    scores = 100 * np.array([run(root, name, share, model, best, s)[1] for s in range(seeds)])
    print(name, share, model, MODELS[model][1][best], summary(scores), file=sys.stderr)
    return scores


def summary(scores: np.ndarray) -> str:
    return f"{scores.mean():.1f} ± {scores.std(ddof=1):.1f} ({scores.min():.0f})"


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, default=10)
    arguments.add_argument("--jobs", type=int, default=torch.get_num_threads())
    arguments.add_argument("--models", nargs="+", default=list(MODELS), choices=list(MODELS))
    args = arguments.parse_args()
    with ProcessPoolExecutor(args.jobs, multiprocessing.get_context("spawn")) as pool:
        start = cache(lambda *job: pool.submit(evaluate, args.root, *job, args.seeds))
        clean = {m: [start(*g, m) for g in CLEAN] for m in args.models if "learned" not in m}
        # The MLP sees no edges.
        noisy = {m: [start(n, s * (m != "MLP"), m) for n, s in NOISY] for m in args.models}
    title = "% ± deviation (worst seed)"
    scores = {model: np.array([job.result() for job in jobs]) for model, jobs in clean.items()}
    rows = [[model, *map(summary, (*s, s.mean(0)))] for model, s in scores.items()]
    print_table([title, *(name for name, _ in CLEAN), "mean"], rows)
    rows = [[model, *(summary(job.result()) for job in jobs)] for model, jobs in noisy.items()]
    print_table([title, *(f"{name} +{share:.0%}" for name, share in NOISY)], rows)
    for model in sorted(scores.keys() - {"SLPNet"}) if "SLPNet" in scores else ():
        lead = (scores["SLPNet"] - scores[model]).mean(0)
        print(f"lead over {model}: {lead.mean():.2f}, standard error {sem(lead):.2f}")


if __name__ == "__main__":
    main()
