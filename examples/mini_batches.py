"""Classify the nodes of many small graphs in mini-batches. BlockModels needs no download."""

import options
import torch
import torch.nn.functional as F
from torch_geometric.data import Data
from torch_geometric.datasets import GNNBenchmarkDataset
from torch_geometric.loader import DataLoader
from torch_geometric.utils import stochastic_blockmodel_graph
from tqdm import trange

from torch_slp.models import SLPNet

args = options.parse(__doc__, ["BlockModels", "CLUSTER", "PATTERN"], epochs=20)
if args.dataset == "BlockModels":  # three communities, and features that hint at each node's
    y, chances = torch.arange(90) // 30, 0.01 + 0.2 * torch.eye(3)
    graphs = [
        Data(
            torch.eye(3)[y] + torch.randn(90, 3),
            stochastic_blockmodel_graph([30] * 3, chances),
            y=y,
        )
        for _ in range(120)
    ]
    training, test = graphs[:100], graphs[100:]
else:
    training, test = (GNNBenchmarkDataset(args.root, args.dataset, s) for s in ("train", "test"))

classes = max(int(graph.y.max()) for graph in test) + 1
model = SLPNet(test[0].num_features, 32, classes, 10, dropout=0.1).to(args.device)
optimiser = torch.optim.Adam(model.parameters(), lr=0.01)
for _ in (bar := trange(args.epochs)):
    for batch in DataLoader(training, batch_size=16, shuffle=True):
        batch = batch.to(args.device)
        optimiser.zero_grad()
        loss = F.cross_entropy(model(batch.x, batch.edge_index), batch.y)
        loss.backward()
        optimiser.step()
    bar.set_postfix(loss=f"{loss.item():.3f}")

model.eval()
with torch.no_grad():
    batches = (batch.to(args.device) for batch in DataLoader(test, batch_size=16))
    correct = torch.cat([model(b.x, b.edge_index).argmax(1) == b.y for b in batches])
print(f"test accuracy {correct.float().mean():.1%}")
