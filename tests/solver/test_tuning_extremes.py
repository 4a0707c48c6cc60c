"""`lam="auto"` beside far outliers, and in awkward units."""

import numpy as np
import pytest

from torch_slp import Graph, solve

LEVEL = np.repeat([0.0, 1, 0.4], 200)
NOISY = np.random.default_rng(0).normal(LEVEL, 0.1)


@pytest.mark.parametrize("graph", [Graph.chain(600), Graph.grid(30, 20)])
@pytest.mark.parametrize("distance", [1e3, 1e7, -1e12])
def test_the_distance_of_outliers_does_not_matter(graph, distance):
    y = np.where(np.arange(600) % 25 == 12, distance, NOISY)
    assert abs(solve(y, graph, lam="auto", loss="absolute").x.numpy() - LEVEL).mean() < 0.04


@pytest.mark.parametrize("scale", [1e200, 1e-200])
def test_extreme_units_get_the_advice_to_rescale(scale):
    with pytest.raises(ValueError, match="rescale y"):
        solve(scale * NOISY, Graph.chain(600), lam="auto")


def test_rates_per_thousand_get_the_advice_to_check_the_unit():
    rng = np.random.default_rng(0)
    people = rng.uniform(500, 5000, 600)
    rates = 1000 * rng.poisson(people * (1 + LEVEL) / 100) / people
    with pytest.warns(UserWarning, match="Check the unit first"):
        solve(rates, Graph.chain(600), node_weight=people, lam="auto", loss="poisson")
