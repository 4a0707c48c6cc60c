"""A grid: cut a figure out of a photograph from a few strokes (scikit-image's data)."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from skimage import data, transform

from torch_slp import Graph, classify, solve

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="segmentation.png")
args = parser.parse_args()

photo = transform.downscale_local_mean(data.camera() / 255, 2)
strokes = np.full(photo.shape, -1)
strokes[85:220, 38:42] = strokes[42:46, 95:120] = strokes[98:102, 40:110] = 1
strokes[12:16, 20:240] = strokes[20:240, 225:229] = strokes[185:245, 100:104] = 0

graph = Graph.from_image(photo)
regions = classify(strokes, graph)
print("classify chose", regions.description)
results = {
    "classify": regions.scores,
    "Ordinary propagation": solve(strokes, graph, penalty="squared").x,
}

figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for ax, title in zip(axes, ("Strokes", *results), strict=True):
    ax.imshow(photo, cmap="gray")
    ax.set_title(title)
    ax.set_axis_off()
axes[0].imshow(np.ma.masked_less(strokes, 0), cmap="cool", interpolation="nearest")
for ax, scores in zip(axes[1:], results.values(), strict=True):
    ax.imshow(scores[..., 1], cmap="cool", alpha=0.55, vmin=0, vmax=1)
    ax.contour(scores[..., 1], [0.5], colors="yellow", linewidths=0.8)
figure.savefig(args.output, dpi=110)
