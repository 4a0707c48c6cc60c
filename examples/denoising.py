"""Denoise piecewise-constant signals, with edge weights that a small network learns end to end.

Shapes are 96 × 96 images and Steps are time series. Both are generated, not downloaded.
"""

import math

import numpy as np
import options
import torch
from torch import Tensor
from torch_geometric.data import Batch, Data, InMemoryDataset
from torch_geometric.loader import DataLoader
from tqdm import trange

from torch_slp import Graph, SLPLayer

NOISE = 0.1
GAIN = 40  # The layer converges fastest when the noise is a few units large.
SHAPES = {"Shapes": (96, 96), "Steps": (1, 512)}
SPLITS = {"train": 64, "validation": 16, "test": 32}


class Signals(InMemoryDataset):
    """Overlapping rectangles and ellipses of random brightness: clean in `y`, noisy in `x`."""

    def __init__(self, root: str, name: str, split: str) -> None:
        self.shape, self.split = SHAPES[name], split
        super().__init__(f"{root}/{name}", log=False)
        self.load(self.processed_paths[0])

    @property
    def processed_file_names(self) -> str:
        return f"{self.split}.pt"

    def process(self) -> None:
        rng = np.random.default_rng(list(SPLITS).index(self.split))
        edge_index, size = Graph.grid(*self.shape).edge_index, np.array(self.shape)
        pixels, signals = np.indices(self.shape).reshape(2, -1).T, []
        for _ in range(SPLITS[self.split]):
            clean = np.full(len(pixels), rng.random())
            for _ in range(8):
                offset = (pixels - rng.integers(size)) / (size * rng.uniform(0.08, 0.35, 2))
                clean[np.linalg.norm(offset, rng.choice([2, np.inf]), axis=1) < 1] = rng.random()
            x, y = (torch.tensor(v).float() for v in (rng.normal(clean, NOISE), clean))
            signals.append(Data(x=x, y=y, edge_index=edge_index))
        self.save(signals, self.processed_paths[0])


class Denoiser(torch.nn.Module):
    """Two convolutions give each pixel the weights of its edges to the right and downwards."""

    def __init__(
        self, shape: tuple[int, int], penalty: str, lam: float, num_iters: int = 80
    ) -> None:
        super().__init__()
        self.shape = shape
        self.network = torch.nn.Sequential(
            torch.nn.Conv2d(1, 8, 3, padding=1, padding_mode="replicate"),
            torch.nn.ReLU(),
            torch.nn.Conv2d(8, 2, 3, padding=1),
        )
        # Every batch has the same edges and other weights, so the cache saves the sort.
        self.layer = SLPLayer(
            num_iters, lam, penalty=penalty, output="last", learn_lam=True, cached=True
        )

    def forward(self, batch: Batch) -> Tensor:
        x = (batch.x - 0.5) * GAIN
        logits = self.network(x.view(-1, 1, *self.shape) / 12).permute(0, 2, 3, 1).flatten()
        i, j = batch.edge_index
        weight = logits.index_select(0, 2 * i + (j > i + 1)).sigmoid()
        return 0.5 + self.layer(x, batch.edge_index, weight) / GAIN


def psnr(estimate: Tensor, batch: Batch) -> float:
    """The mean over the signals, in dB."""
    errors = (estimate - batch.y).square().view(batch.num_graphs, -1).mean(1)
    return -10 * errors.log10().mean().item()


def train(
    model: Denoiser, signals: Signals, epochs: int, device: str, progress: bool = True
) -> None:
    loader = DataLoader(signals, batch_size=2, shuffle=True)
    optimiser = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.02, epochs * len(loader))
    for _ in (bar := trange(epochs, disable=not progress)):
        for batch in loader:
            batch = batch.to(device)
            optimiser.zero_grad()
            loss = (model(batch) - batch.y).square().mean().log()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimiser.step()
            schedule.step()
        bar.set_postfix(dB=f"{-10 * loss.item() / math.log(10):.1f}")


def main() -> None:
    args = options.parse(__doc__, list(SHAPES), epochs=10, squared="use the squared penalty")
    penalty, lam = ("squared", 100.0) if args.squared else ("l1", 40.0)
    model = Denoiser(SHAPES[args.dataset], penalty, lam).to(args.device)
    train(model, Signals(args.root, args.dataset, "train"), args.epochs, args.device)
    test = Batch.from_data_list(Signals(args.root, args.dataset, "test")).to(args.device)
    with torch.no_grad():
        print(f"noisy {psnr(test.x, test):.1f} dB, denoised {psnr(model(test), test):.1f} dB")


if __name__ == "__main__":
    main()
