"""A chain: find the change point in the Nile's yearly flow at Aswan (statsmodels' data)."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import nile

from torch_slp import Graph, solve

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="change_points.png")
args = parser.parse_args()

year, flow = nile.load_pandas().data[["year", "volume"]].to_numpy().T
chain = Graph.chain(len(flow))
solution = solve(flow, chain, lam=2000)
steps, changes = solution.x.numpy(), np.diff(solution.segments) > 0
smooth = solve(flow, chain, lam=100, penalty="squared").x.numpy()
print("changes before", [int(y) for y in year[1:][changes]])

figure, axes = plt.subplots(1, 2, figsize=(9, 3), sharey=True, layout="constrained")
for ax, fit, title in zip(
    axes, (steps, smooth), ("Total variation", "Ordinary propagation"), strict=True
):
    ax.plot(year, flow, ".", color="0.6")
    ax.plot(year, fit, linewidth=2)
    ax.set(title=title, xlabel="year")
axes[0].set_ylabel("flow, 10⁸ m³")
figure.savefig(args.output, dpi=120)
