"""
Cutting out a figure
====================

Six strokes label scikit-image's cameraman and his background. ``Graph.from_image`` makes the edges
between unlike pixels light, which does most of the work, and ``classify`` cuts along them.
"""

import matplotlib.pyplot as plt
import numpy as np
from skimage import data, transform

from torch_slp import Graph, classify

photo = transform.downscale_local_mean(data.camera() / 255, 2)
strokes = np.full(photo.shape, -1)
strokes[85:220, 38:42] = strokes[42:46, 95:120] = strokes[98:102, 40:110] = 1
strokes[12:16, 20:240] = strokes[20:240, 225:229] = strokes[185:245, 100:104] = 0

labels = classify(strokes, Graph.from_image(photo)).labels.numpy()
print(f"the figure covers {labels.mean():.0%} of the picture")

panels = {"Strokes": (np.ma.masked_less(strokes, 0), 1.0), "classify": (labels, 0.45)}
figure, axes = plt.subplots(1, 2, figsize=(7, 3.9), layout="constrained")
figure.get_layout_engine().set(h_pad=0.12)
for ax, (name, (classes, opacity)) in zip(axes, panels.items(), strict=True):
    ax.imshow(photo, cmap="gray")
    ax.imshow(classes, cmap="cool", alpha=opacity, interpolation="nearest")
    ax.set_title(name)
    ax.set_axis_off()
plt.show()
