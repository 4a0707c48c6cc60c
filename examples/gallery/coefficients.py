"""
Prices that vary over a map
===========================

In a made-up town, a square metre costs more in the centre and along the river, and age lowers the
price only east of the railway. ``regress`` fits a linear model to each house, and lets neighbours
share theirs. It finds both maps from one price for each house, and predicts the unsold fifth.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from torch_slp import Graph, plot, regress

rng, size = np.random.default_rng(0), 3000
places = rng.random((size, 2))
east, north = places.T
houses = pd.DataFrame({"area": rng.uniform(40, 200, size), "age": rng.uniform(0, 100, size)})

per_square_metre = np.full(size, 2000.0)
per_square_metre[north < 0.2 + 0.06 * np.sin(8 * east)] = 2800
per_square_metre[np.hypot(east - 0.35, north - 0.62) < 0.22] = 3500
per_year = np.where(east > 0.75 - 0.15 * north, -1500, 0)
price = 90_000 + per_square_metre * houses.area + per_year * houses.age
price += rng.normal(0, 15_000, size)
unsold = rng.random(size) < 0.2

graph = Graph.knn(places, 10)
fit = regress(price.mask(unsold), graph, x=houses, penalty="l2")  # for maps with sharp borders
one_model = regress(price.mask(unsold), graph, x=houses, lam=np.inf)
errors = [abs(model.to_frame().prediction - price)[unsold].mean() for model in (fit, one_model)]
print(fit)
print(f"mean error {errors[0]:.0f}, and {errors[1]:.0f} with one model for the whole town")

plot.coefficients(fit, places)
plt.show()
