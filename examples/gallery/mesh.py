"""
Regions on a mesh
=================

Each face of a ring has one of three values, which is measured with much noise. Ordinary propagation
(``penalty="squared"``) must either blur the borders or keep the noise. Total variation flattens the
regions and keeps their borders. Each gets the ``lam`` that brings it closest to the truth.

That lead holds where the truth has flat regions. For a smooth one, ``"squared"`` is the better.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import PolyCollection

from torch_slp import Graph, solve

rows, columns = 180, 72
u, v = 2 * np.pi * np.indices((rows, columns)).reshape(2, -1) / [[rows], [columns]]
radius = 2 + 0.95 * np.cos(v)
pos = np.c_[radius * np.cos(u), radius * np.sin(u), 0.95 * np.sin(v)]
a = np.arange(rows * columns).reshape(rows, columns)
b, c, d = np.roll(a, -1, 0), np.roll(a, -1, (0, 1)), np.roll(a, -1, 1)
face = np.hstack([np.reshape(corners, (3, -1)) for corners in ([a, b, c], [a, c, d])])

x, y, z = pos[face].mean(axis=0).T
region = np.digitize(np.sin(1.7 * x + z) + np.cos(1.9 * y - z), [-0.5, 0.5])
truth = np.array([1.0, 0, 2])[region]
noisy = np.random.default_rng(0).normal(truth, 0.6)
graph = Graph.from_mesh(pos, face)


def error(values):
    return np.sqrt(np.mean((values - truth) ** 2))


def best_fit(penalty):
    lams = np.geomspace(0.5, 16, 11)
    fits = (solve(noisy, graph, lam=lam, penalty=penalty) for lam in lams)
    best = min(fits, key=lambda fit: error(fit.x.numpy()))
    print(f"{penalty}: error {error(best.x.numpy()):.2f} at lam={best.lam:.2g}")
    return best.x.numpy()


panels = {
    "The truth": truth,
    "Noisy values": noisy,
    "Ordinary propagation": best_fit("squared"),
    "Total variation": best_fit("l1"),
}

# Tilt the ring, and paint its faces from back to front.
tilt = np.array([[1, 0, 0], [0, 0.7, 0.71], [0, -0.71, 0.7]])
triangles = (pos @ tilt.T)[face.T]
order = triangles[..., 2].mean(axis=1).argsort()
figure, axes = plt.subplots(1, 4, figsize=(12, 3.1), layout="constrained")
figure.get_layout_engine().set(h_pad=0.12)
for ax, (name, values) in zip(axes, panels.items(), strict=True):
    paint = {"array": values[order], "clim": (-0.3, 2.3), "antialiased": False}
    ax.add_collection(PolyCollection(triangles[order, :, :2], **paint))
    title = name if values is truth else f"{name}: error {error(values):.2f}"
    ax.set(xlim=(-3, 3), ylim=(-2.4, 2.4), aspect=1, title=title)
    ax.set_axis_off()
plt.show()
