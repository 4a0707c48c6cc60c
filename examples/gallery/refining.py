"""
Cleaning up a model's labels
============================

A classifier sees one pixel of a noisy scan at a time (scikit-image's phantom). ``refine`` turns its
logits into labels that agree with their neighbours.
"""

import matplotlib.pyplot as plt
import numpy as np
from skimage import data

from torch_slp import Graph, refine

levels, noise = np.array([0, 0.2, 0.3, 1]), 0.1
truth = abs(data.shepp_logan_phantom()[..., None] - levels).argmin(axis=2)
scan = np.random.default_rng(0).normal(levels[truth], noise)
logits = -0.5 * ((scan[..., None] - levels) / noise) ** 2

result = refine(logits, Graph.grid(*scan.shape), lam=2.0)
print(result)

figure, axes = plt.subplots(1, 3, figsize=(10, 3.7), layout="constrained")
figure.get_layout_engine().set(h_pad=0.12)
axes[0].imshow(scan, cmap="gray", vmin=-0.1, vmax=0.7)
axes[0].set_title("The scan")
guesses = {"Each pixel's best class": logits.argmax(axis=2), "refine": result.labels.numpy()}
for ax, (name, labels) in zip(axes[1:], guesses.items(), strict=True):
    ax.imshow(labels, interpolation="nearest")
    ax.set_title(f"{name}: {(labels == truth).mean():.1%} right")
for ax in axes:
    ax.set_axis_off()
plt.show()
