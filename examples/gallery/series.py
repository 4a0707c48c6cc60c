"""
Changes in a series
===================

``change_points`` has nothing to tune. It finds the one drop in the Nile's yearly flow at Aswan
(statsmodels' data), and the steps of a made-up series with spikes and a hole.
"""

import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import nile

from torch_slp import change_points, plot

flow = nile.load_pandas().data.astype({"year": int}).set_index("year")["volume"]
drop = change_points(flow)
print(drop)

rng = np.random.default_rng(0)
readings = rng.normal(np.repeat([0, 1.2, 0.4, 2, 1], [300, 150, 350, 60, 340]), 0.35)
readings[rng.choice(1200, 12)] += 3
readings[560:660] = np.nan
steps = change_points(readings)
print("\nsteps at", steps.indices.tolist(), "of the true [300, 450, 800, 860]")

figure, (top, bottom) = plt.subplots(2, figsize=(8, 5), layout="constrained")
plot.solution(drop, ax=top).set(xlabel="year", ylabel="flow, 10⁸ m³")
plot.solution(steps, ax=bottom).set(xlabel="reading")
plt.show()
