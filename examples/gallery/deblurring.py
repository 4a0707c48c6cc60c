"""
Deblurring
==========

``solve`` is the proximal operator of total variation, so it can regularise any linear inverse
problem. Here FISTA (Beck and Teboulle 2009) minimises ‖blur(x) − y‖² + lam · TV(x). Each round
takes a gradient step on the first term, and denoises the result from the last round's solution.
For tomography, replace the blur by the projection and its adjoint.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter

from torch_slp import Graph, solve

side, lam = 128, 0.002
row, column = np.indices((side, side)) / side
truth = 0.2 + 0.5 * (np.hypot(row - 0.35, column - 0.35) < 0.22)
truth[(abs(row - 0.35) < 0.06) & (abs(column - 0.35) < 0.06)] = 0.1
truth[(abs(row - 0.78) < 0.1) & (abs(column - 0.5) < 0.4) & (column * 12 % 1 < 0.5)] = 1.0
truth[(abs(row - 0.35) < 0.2) & (abs(column - 0.8) < 0.06)] = 0.9


def blur(image: np.ndarray) -> np.ndarray:
    """This operator is its own adjoint and has the norm 1, so FISTA's step can be 1."""
    return gaussian_filter(image, 3, mode="wrap")


blurred = blur(truth) + np.random.default_rng(0).normal(0, 0.01, truth.shape)

grid, solution = Graph.grid(side, side), None
x = extrapolated = blurred
for k in range(150):
    descended = extrapolated - blur(blur(extrapolated) - blurred)
    solution = solve(descended, grid, lam=lam, init=solution)
    previous, x = x, solution.x.numpy()
    extrapolated = x + k / (k + 3) * (x - previous)

before, after = (-10 * np.log10(np.square(image - truth).mean()) for image in (blurred, x))
print(f"PSNR {before:.1f} dB when blurred, and {after:.1f} dB when restored")

_, axes = plt.subplots(1, 3, figsize=(10, 3.6), layout="constrained")
panels = {"Truth": truth, "Blurred and noisy": blurred, "Restored": x}
for ax, (title, image) in zip(axes, panels.items(), strict=True):
    ax.imshow(image, cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
plt.show()
