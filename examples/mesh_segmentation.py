"""Segment meshes with a small network whose head is the exact TV layer.

The data are `ROOT/parts/DATASET.npz`, with the arrays `pos_0`, `face_0` and `y_0`, `pos_1` and so
on for twelve meshes of the labelled Princeton set (Chen et al. 2009; Kalogerakis et al. 2010).
"""

from pathlib import Path

import numpy as np
import options
import torch
import torch.nn.functional as F
from mesh_features import mesh_data
from torch import Tensor, nn
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader

from torch_slp import Graph, SLPLayer

CATEGORIES = ["ant", "fourleg", "chair"]
TYPICAL_FACES = 17_000


def load(root: str | Path, category: str) -> tuple[list[Data], list[Data], list[Data]]:
    """Five meshes to train on, three to validate and four to test."""
    parts = np.load(Path(root, "parts", f"{category}.npz"))
    meshes = [
        mesh_data(parts[f"pos_{k}"], parts[f"face_{k}"].astype(int), parts[f"y_{k}"])
        for k in range(12)
    ]
    return meshes[:5], meshes[5:8], meshes[8:]


class Head(nn.Module):
    """The exact layer with a learned `lam`, and optionally with learned edge weights."""

    def __init__(self, lam: float = 60.0, penalty: str = "l1", learn_weights: bool = False) -> None:
        super().__init__()
        self.layer = SLPLayer(None, lam, penalty=penalty, learn_lam=True)
        self.edge_network = None
        if learn_weights:
            last = nn.Linear(16, 1)
            nn.init.zeros_(last.weight)  # Training starts from the mesh's own weights.
            nn.init.zeros_(last.bias)
            self.edge_network = nn.Sequential(nn.Linear(13, 16), nn.ReLU(), last)

    def forward(self, logits: Tensor, batch: Data) -> Tensor:
        graph = Graph(batch.graph)
        weight = graph.edge_weight
        if self.edge_network is not None:
            i, j = graph.edge_index
            inputs = torch.column_stack([(batch.x[i] + batch.x[j]) / 2, weight.log1p()])
            weight = weight * self.edge_network(inputs)[:, 0].exp()
        # On a finer mesh, areas grow faster than borders. This keeps one `lam` right for all.
        faces = torch.bincount(batch.batch)[batch.batch]
        return self.layer(logits, graph, weight, node_weight=(TYPICAL_FACES / faces).sqrt())


def pretrain(meshes: list[Data]) -> nn.Module:
    """Train a perceptron on single faces, which is much faster than on whole meshes."""
    x, y = torch.cat([mesh.x for mesh in meshes]), torch.cat([mesh.y for mesh in meshes])
    layers = [nn.Linear(x.size(1), 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU()]
    network = nn.Sequential(*layers, nn.Linear(32, int(y.max()) + 1))
    optimiser = torch.optim.Adam(network.parameters(), 0.01, weight_decay=1e-4)
    for faces in torch.randint(len(x), (400, 1024)):
        optimiser.zero_grad()
        noisy = x[faces] + 0.5 * torch.randn(len(faces), x.size(1))
        F.cross_entropy(network(noisy), y[faces]).backward()
        optimiser.step()
    return network


def distorted(batch: Data) -> Tensor:
    """Change each mesh's features by a random affine map, as another shape of its kind would.

    Without this the network is nearly perfect on its training meshes, and the head learns nothing.
    """
    size, meshes = batch.x.size(1), batch.x.split(batch.ptr.diff().tolist())
    changes = [torch.randn(size) + x @ torch.randn(size, size) / size**0.5 for x in meshes]
    return batch.x + 0.35 * torch.cat(changes)


def train(network: nn.Module, head: nn.Module, meshes: list[Data], epochs: int) -> None:
    """Train the network and the head together."""
    loader = DataLoader(meshes, batch_size=1, shuffle=True)
    groups = [{"params": network.parameters(), "lr": 0.003}]
    groups += [{"params": [p], "lr": 0.01 if p.dim() else 0.03} for p in head.parameters()]
    optimiser = torch.optim.Adam(groups)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, epochs * len(loader))
    for _ in range(epochs):
        for batch in loader:
            optimiser.zero_grad()
            F.cross_entropy(head(network(distorted(batch)), batch), batch.y).backward()
            optimiser.step()
            schedule.step()


@torch.no_grad()
def accuracy(network: nn.Module, head: nn.Module, meshes: list[Data]) -> float:
    """The percentage of faces that are right, as the mean over the meshes."""
    right = [head(network(b.x), b).argmax(1) == b.y for b in DataLoader(meshes)]
    return 100 * float(np.mean([faces.float().mean() for faces in right]))


def main() -> None:
    args = options.parse(__doc__, CATEGORIES, 16, learn_weights="also learn the edge weights")
    training, _, test = load(args.root, args.dataset)
    network, head = pretrain(training), Head(learn_weights=args.learn_weights)
    print(f"smoothing afterwards: test accuracy {accuracy(network, head, test):.1f}%")
    train(network, head, training, args.epochs)
    print(f"trained through the head: test accuracy {accuracy(network, head, test):.1f}%")


if __name__ == "__main__":
    main()
