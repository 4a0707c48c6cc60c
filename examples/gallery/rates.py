"""
A map of rates
==============

Made-up districts have from 100 to 30,000 people, and count the cases of a disease. The raw rates of
the small ones are mostly chance. Under ``loss="poisson"``, with the people as ``node_weight``, each
district borrows from its neighbours as much as it needs to, and the two hot spots stand out.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import PolyCollection
from scipy.spatial import Voronoi

from torch_slp import Graph, solve

rng, size = np.random.default_rng(0), 900
centres = rng.random((size, 2))
districts = Voronoi(np.vstack([centres, [[-9, -9], [-9, 9], [9, -9], [9, 9]]]))
borders = districts.ridge_points[(districts.ridge_points < size).all(axis=1)]

truth = np.full(size, 0.002)
truth[np.hypot(*(centres - [0.3, 0.65]).T) < 0.2] = 0.005
truth[(centres[:, 0] > 0.6) & (centres[:, 1] < 0.3)] = 0.0035
people = np.exp(rng.uniform(np.log(100), np.log(30_000), size)).round()
raw = rng.poisson(truth * people) / people

fit = solve(raw, Graph(borders.T), node_weight=people, loss="poisson", lam="auto").x.numpy()
print(f"cases in 1,000 by which a district is off: raw {1e3 * abs(raw - truth).mean():.2f}", end="")
print(f", fitted {1e3 * abs(fit - truth).mean():.2f}")

shapes = [districts.vertices[districts.regions[k]] for k in districts.point_region[:size]]
panels = {"True rate": truth, "Cases / people": raw, "Fitted rate": fit}
figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
figure.get_layout_engine().set(h_pad=0.12)
for ax, (name, rate) in zip(axes, panels.items(), strict=True):
    paint = {"array": 1e3 * rate, "cmap": "YlOrRd", "clim": (0, 7), "edgecolor": "w", "lw": 0.2}
    drawn = ax.add_collection(PolyCollection(shapes, **paint))
    ax.set(xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[], aspect=1, title=name)
figure.colorbar(drawn, ax=axes, label="cases in 1,000", extend="max")
plt.show()
