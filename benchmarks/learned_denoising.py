"""PSNR on held-out piecewise-constant images: learned weights under both penalties, and plain TV.

Each learned model gets three settings and plain TV a range of `lam`, chosen on validation images.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from common import parser, print_table
from torch_geometric.data import Batch

from torch_slp import solve

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from denoising import SHAPES, Denoiser, Signals, psnr, train

# The starting value of the learned lam, and the iterations.
SETTINGS = {
    "l1": [(20.0, 80), (60.0, 80), (40.0, 160)],
    "squared": [(30.0, 80), (300.0, 80), (100.0, 160)],
}


def main() -> None:
    root = str(parser(__doc__).parse_args().root)
    validation, test = (
        Batch.from_data_list(Signals(root, "Shapes", s)) for s in ("validation", "test")
    )

    def plain(lam: float, batch: Batch) -> float:
        return psnr(solve(batch.x, batch.edge_index, lam=lam).x, batch)

    lam = max(np.arange(0.1, 0.31, 0.025), key=lambda lam: plain(lam, validation))
    rows = [["noisy", psnr(test.x, test), ""], ["plain TV", plain(lam, test), f"lam={lam:.3g}"]]
    for penalty, settings in SETTINGS.items():
        models = []
        for setting in settings:
            torch.manual_seed(0)
            models.append(Denoiser(SHAPES["Shapes"], penalty, *setting))
            train(models[-1], Signals(root, "Shapes", "train"), 10, "cpu", progress=False)
        with torch.no_grad():
            best = max(models, key=lambda model: psnr(model(validation), validation))
            rows.append([f"learned weights, {penalty}", psnr(best(test), test), repr(best.layer)])
    print_table(["", "dB", "setting"], rows)


if __name__ == "__main__":
    main()
