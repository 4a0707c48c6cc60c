"""Heads for a mesh segmentation network: accuracy on unseen meshes, and the time of a step.

All networks start from one pretrained perceptron and take the same further steps. Each head's
setting is chosen on the validation meshes. The chairs were put aside during development.
"""

import copy
import sys
import warnings
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from common import parser, print_machine, print_table, seconds
from peer_appnp import SymmetricAPPNP, normalised_matrix
from scipy.stats import gmean
from torch import Tensor, nn
from torch_geometric.data import Batch, Data
from torch_geometric.nn import APPNP
from torch_geometric.utils import to_undirected

from torch_slp import Graph

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from mesh_segmentation import CATEGORIES, Head, accuracy, load, pretrain, train

EPOCHS = 16


class Propagate(nn.Module):
    """APPNP on the faces, or no head at all with `steps` = 0."""

    def __init__(self, steps: int, alpha: float) -> None:
        super().__init__()
        self.steps, self.alpha = steps, alpha

    def forward(self, logits: Tensor, batch: Data) -> Tensor:
        if not self.steps:
            return logits
        matrix = normalised_matrix(to_undirected(Graph(batch.graph).edge_index), len(logits))
        return SymmetricAPPNP.apply(logits, matrix, self.steps, self.alpha)


def compare(training: list[Data], validation: list[Data], test: list[Data]) -> dict[str, float]:
    start = pretrain(training)

    def trained(head: nn.Module) -> nn.Module:
        network = copy.deepcopy(start)
        with torch.random.fork_rng():  # All heads see the same batches and distortions.
            train(network, head, training, EPOCHS)
        return network

    candidates = {
        "APPNP": [Propagate(k, alpha) for k in (10, 50) for alpha in (0.0, 0.02, 0.1)],
        'exact "squared"': [Head(lam, "squared") for lam in (10.0, 30.0, 100.0, 300.0)],
        "exact TV": [Head(lam) for lam in (15.0, 30.0, 60.0, 120.0)],
    }
    plain = trained(no_head := Propagate(0, 0))
    scores = {"MLP": accuracy(plain, no_head, test)}
    for name, heads in candidates.items():
        head = max(heads, key=lambda head: accuracy(plain, head, validation))
        scores[f"{name}, afterwards"] = accuracy(plain, head, test)
        scores[f"{name}, trained through"] = accuracy(trained(head), head, test)
    head = Head(learn_weights=True)
    scores["exact TV, with learned weights"] = accuracy(trained(head), head, test)
    return scores


def report_accuracy(root: Path, seeds: int) -> None:
    columns = []
    for category in CATEGORIES:
        meshes, runs = load(root, category), []
        for seed in range(seeds):
            torch.manual_seed(seed)
            runs.append(compare(*meshes))
            print(category, runs[-1], file=sys.stderr)
        columns.append(np.mean([list(run.values()) for run in runs], axis=0))
    rows = zip(runs[0], np.transpose(columns), strict=True)
    print_table(["%", *CATEGORIES, "mean"], [[n, *r.tolist(), float(r.mean())] for n, r in rows])


def step_times(meshes: list[Data]) -> list[float]:
    """Milliseconds for both passes on a batch of four meshes: PyG's APPNP, and the exact head."""
    network, batch = pretrain(meshes), Batch.from_data_list(meshes[:4])
    edges, appnp, head = to_undirected(Graph(batch.graph).edge_index), APPNP(10, 0.1), Head()
    steps = (
        lambda: F.cross_entropy(appnp(network(batch.x), edges), batch.y).backward(),
        lambda: F.cross_entropy(head(network(batch.x), batch), batch.y).backward(),
    )
    return [1e3 * seconds(step) for step in steps]


def main() -> None:
    arguments = parser(__doc__, ["accuracy", "time"])
    arguments.add_argument("--seeds", type=int, default=3)
    args = arguments.parse_args()
    warnings.filterwarnings("ignore", "Sparse")
    if "accuracy" in args.parts:
        report_accuracy(args.root, args.seeds)
    if "time" in args.parts:
        print_machine()
        times = {name: step_times(load(args.root, name)[0]) for name in CATEGORIES}
        rows = [[name, appnp, ours, ours / appnp] for name, (appnp, ours) in times.items()]
        rows.append(["geometric mean", "", "", float(gmean([row[-1] for row in rows]))])
        print_table(["a step", "APPNP(10), ms", "exact TV, ms", "ratio"], rows)


if __name__ == "__main__":
    main()
