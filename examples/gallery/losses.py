"""
Spikes, counts and proportions
==============================

Each loss on the data that it suits, beside the squared loss on the bare values. Both choose their
own ``lam``. Counts and proportions are also weighted by their exposure.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

from torch_slp import Graph, solve

rng, chain = np.random.default_rng(0), Graph.chain(600)
piece = np.arange(600) // 150
level = np.array([0.0, 1, 0.4, 1.5])[piece]
spiky = level + rng.normal(0, 0.15, 600) + (rng.random(600) < 0.08) * rng.uniform(1, 5, 600)
rate, hours = np.array([0.5, 3, 1, 8])[piece], rng.choice([0.1, 1, 10], 600)
chance, trials = np.array([0.02, 0.3, 0.1, 0.9])[piece], rng.choice([1, 2, 40], 600)
cases = {
    "absolute": (level, spiky, None),
    "poisson": (rate, rng.poisson(rate * hours) / hours, hours),
    "binomial": (chance, rng.binomial(trials, chance) / trials, trials),
}
captions = {
    "absolute": ("Measurements with spikes", "value"),
    "poisson": ("Events over unequal periods", "events per hour"),
    "binomial": ("Successes in few or many trials", "proportion"),
}

figure, axes = plt.subplots(3, figsize=(8, 7.5), sharex=True, layout="constrained")
figure.get_layout_engine().set(h_pad=0.1)
for ax, (loss, (truth, y, weight)) in zip(axes, cases.items(), strict=True):
    own = solve(y, chain, lam="auto", loss=loss, node_weight=weight).x.numpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It would suggest the other loss.
        squared = solve(y, chain, lam="auto").x.numpy()
    print(f"{loss}: error {abs(own - truth).mean():.3f}, squared {abs(squared - truth).mean():.3f}")
    ax.plot(y, ".", color="0.75", ms=3, label="data")
    ax.plot(truth, "k:", lw=1.2, label="truth")
    ax.plot(squared, color="C1", label="squared" if weight is None else "squared, no weights")
    ax.plot(own, color="C0", label=loss)
    ax.set_ylim(min(y.min(), 0) - 0.05 * truth.max(), min(1.05 * y.max(), 2 * truth.max()))
    ax.set(title=captions[loss][0], ylabel=captions[loss][1])
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
axes[-1].set_xlabel("position in the series")
plt.show()
