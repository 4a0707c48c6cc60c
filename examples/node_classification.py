"""Train SLPNet on a citation, co-author or co-purchase graph. Karate needs no download."""

import node_data
import options
import torch
import torch.nn.functional as F
from torch_geometric.data import Data
from tqdm import trange

from torch_slp.models import SLPNet

SETTING = {"lam": 12.0, "penalty": "l2", "jump": 1.7, "skip": 0.03}


def train(
    model: torch.nn.Module, data: Data, epochs: int, progress: bool = True
) -> tuple[float, float]:
    """The best validation accuracy, and the test accuracy at that epoch."""
    x = data.x.to_sparse_csr().clone()
    # Rows that add up to 1 would be too short to learn from where they are dense, as on Photo.
    lengths = ((x * x) @ x.values().new_ones(x.size(1))).sqrt()
    x.values().div_(2 * lengths.repeat_interleave(x.crow_indices().diff()))
    gate = {name: p for name, p in model.named_parameters() if name.startswith("gate")}
    rest = [p for name, p in model.named_parameters() if name not in gate]
    groups = [{"params": rest, "weight_decay": 5e-4}, {"params": list(gate.values())}]
    optimiser, best = torch.optim.Adam(groups, lr=0.025, fused=True), (0.0, 0.0)
    for epoch in (bar := trange(1, epochs + 1, disable=not progress)):
        optimiser.zero_grad()
        logits = model.train()(x, data.edge_index)
        F.cross_entropy(logits[data.train_mask], data.y[data.train_mask]).backward()
        optimiser.step()
        if epoch % 5 == 0 or epoch == epochs:
            with torch.no_grad():
                correct = (model.eval()(x, data.edge_index).argmax(1) == data.y).float()
            validation, test = (correct[m].mean().item() for m in (data.val_mask, data.test_mask))
            if validation > best[0]:
                best = (validation, test)
            bar.set_postfix(validation=f"{validation:.3f}")
    return best


def main() -> None:
    switches = {"learn_edge_weights": "for graphs with noisy edges"}
    args = options.parse(__doc__, node_data.NAMES, 100, **switches)
    data = node_data.load(args.root, args.dataset, args.seed)
    sizes = (data.num_features, 32, int(data.y.max()) + 1)
    model = SLPNet(*sizes, learn_edge_weights=args.learn_edge_weights, cached=True, **SETTING)
    validation, test = train(model.to(args.device), data.to(args.device), args.epochs)
    print(f"validation accuracy {validation:.1%}, test accuracy {test:.1%}")


if __name__ == "__main__":
    main()
