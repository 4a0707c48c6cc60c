"""A grid: cut a figure out of a photograph from a few strokes (scikit-image's data)."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from skimage import data, transform

from torch_slp import Graph, solve

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="segmentation.png")
args = parser.parse_args()

photo = transform.downscale_local_mean(data.camera() / 255, 2)
strokes = np.full(photo.shape, -1)
strokes[85:220, 38:42] = strokes[42:46, 95:120] = strokes[98:102, 40:110] = 1
strokes[12:16, 20:240] = strokes[20:240, 225:229] = strokes[185:245, 100:104] = 0

grid = Graph.grid(*photo.shape)
i, j = grid.edge_index.numpy()
alike = np.exp(-np.square((photo.flat[i] - photo.flat[j]) / 0.05)) + 0.005

figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
axes[0].imshow(photo, cmap="gray")
axes[0].imshow(np.ma.masked_less(strokes, 0), cmap="cool", interpolation="nearest")
for ax, penalty in zip(axes[1:], ("l1", "squared"), strict=True):
    result = solve(strokes.ravel(), grid, alike, penalty=penalty)
    print(f"{penalty}: {result}")
    score = result.x[:, 1].reshape(photo.shape).numpy()
    ax.imshow(photo, cmap="gray")
    ax.imshow(score, cmap="cool", alpha=0.55, vmin=0, vmax=1)
    ax.contour(score, [0.5], colors="yellow", linewidths=0.8)
for ax, title in zip(axes, ("Strokes", "Total variation", "Ordinary propagation"), strict=True):
    ax.set_title(title)
    ax.set_axis_off()
figure.savefig(args.output, dpi=110)
