"""
A segmentation head
===================

Each mesh is a body with three limbs. A small network sees one face at a time, and only how far it
is from the centre and how it is tilted, so it errs on whole patches. ``SLPLayer(None, ...)``
reaches across the mesh and removes those. The network and ``lam`` are trained through it.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.collections import PolyCollection
from scipy.spatial import ConvexHull
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader

from torch_slp import Graph, SLPLayer

rng, size = np.random.default_rng(0), 3000
height, turn = np.linspace(-1, 1, size + 2)[1:-1], np.arange(size) * np.pi * (3 - 5**0.5)
sphere = np.c_[np.c_[np.cos(turn), np.sin(turn)] * np.sqrt(1 - height**2)[:, None], height]
face = ConvexHull(sphere).simplices


def creature():
    """A bumpy ball from which three limbs stick out."""
    angles = rng.uniform(0, 2 * np.pi) + 2.1 * np.arange(3) + rng.normal(0, 0.15, 3)
    limbs = np.c_[np.cos(angles), np.sin(angles), np.zeros(3)]
    limb = np.clip(((sphere @ limbs.T).max(axis=1) - 0.88) / 0.12, 0, 1) ** 0.5
    bumps = np.sin(sphere @ rng.normal(0, 4, (3, 6)) + rng.uniform(0, 7, 6)).mean(axis=1)
    pos = sphere * (1 + 0.6 * limb + 0.3 * bumps)[:, None]
    corners, centre = pos[face], pos[face].mean(axis=1)
    normal = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    radius = np.linalg.norm(centre, axis=1)
    tilt = abs((normal * centre).sum(axis=1)) / np.linalg.norm(normal, axis=1) / radius
    x = torch.tensor(np.c_[radius, tilt], dtype=torch.float32)
    y = torch.tensor(limb[face].max(axis=1) > 0).long()
    graph = Graph.from_mesh(pos, face.T)
    return Data((x - x.mean(0)) / x.std(0), y=y, corners=torch.tensor(corners), graph=graph)


torch.manual_seed(0)
network = torch.nn.Sequential(torch.nn.Linear(2, 16), torch.nn.ReLU(), torch.nn.Linear(16, 2))
head = SLPLayer(None, lam=10.0, learn_lam=True)
optimiser = torch.optim.Adam([*network.parameters(), *head.parameters()], lr=0.05)
loader = DataLoader([creature() for _ in range(8)], batch_size=2, shuffle=True)
for _ in range(12):
    for batch in loader:
        optimiser.zero_grad()
        logits = network(batch.x)
        # The first term keeps the network useful by itself, for the comparison below.
        losses = [
            torch.nn.functional.cross_entropy(z, batch.y)
            for z in (logits, head(logits, batch.graph))
        ]
        sum(losses).backward()
        optimiser.step()

unseen = creature()
with torch.no_grad():
    logits = network(unseen.x)
    panels = {"The truth": unseen.y, "The network alone": logits.argmax(1)}
    panels["With the head"] = head(logits, unseen.graph).argmax(1)

corners = unseen.corners.numpy()
order = corners[..., 2].mean(axis=1).argsort()
normal = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
light = 0.45 + 0.55 * abs(normal[:, 2:]) / np.linalg.norm(normal, axis=1, keepdims=True)
figure, axes = plt.subplots(1, 3, figsize=(9, 3.4), layout="constrained")
figure.get_layout_engine().set(h_pad=0.12)
for ax, (name, labels) in zip(axes, panels.items(), strict=True):
    colours = light * np.array([[0.55, 0.75, 0.95], [1.0, 0.6, 0.2]])[labels]
    ax.add_collection(PolyCollection(corners[order, :, :2], fc=colours[order], antialiased=False))
    wrong = (labels != unseen.y).float().mean()
    title = name if labels is unseen.y else f"{name}: {wrong:.1%} wrong"
    ax.set(xlim=(-1.9, 1.9), ylim=(-1.9, 1.9), aspect=1, title=title)
    ax.set_axis_off()
    print(title)
plt.show()
