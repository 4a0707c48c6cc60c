"""
Restoring a photograph
======================

NASA's portrait of Eileen Collins, from scikit-image, gets noise and loses half of its pixels. One
call removes the first and fills in the second. Under ``penalty="l2"`` the three colours jump at the
same borders, which avoids coloured fringes.
"""

import matplotlib.pyplot as plt
import numpy as np
from skimage import data

from torch_slp import Graph, solve

clean = data.astronaut()[20:276, 100:356] / 255
rng = np.random.default_rng(0)
damaged = rng.normal(clean, 0.08)
damaged[rng.random((256, 256)) < 0.5] = np.nan

solution = solve(damaged, Graph.grid(256, 256), lam="auto", penalty="l2")
restored = solution.x.numpy()
print(f"PSNR {-10 * np.log10(np.mean((restored - clean) ** 2)):.1f} dB at lam={solution.lam:.2g}")

panels = {"Original": clean, "Noisy, and half missing": damaged, "Restored": restored}
figure, axes = plt.subplots(1, 3, figsize=(10, 3.8), layout="constrained")
figure.get_layout_engine().set(h_pad=0.12)
for ax, (name, image) in zip(axes, panels.items(), strict=True):
    ax.imshow(np.nan_to_num(image).clip(0, 1))
    ax.set_title(name)
    ax.set_axis_off()
plt.show()
