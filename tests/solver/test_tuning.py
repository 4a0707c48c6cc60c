"""`lam="auto"`."""

import numpy as np
import pytest
import torch
from sklearn.datasets import make_moons

from torch_slp import Graph, solve
from torch_slp._api.graph import as_prepared
from torch_slp._solver.tuning.noise import measure_noise
from torch_slp.sklearn import SLPRegressor

POINTS = np.random.default_rng(0).random((3000, 2))
SIGNALS = {
    "series": (np.repeat(3 * np.random.default_rng(1).random(40), 100), Graph.chain(4000)),
    "image": (1.0 * (np.indices((60, 60)) // 15).sum(0).ravel() % 2, Graph.grid(60, 60)),
    "cloud": (1.0 * (POINTS[:, 0] > POINTS[:, 1] ** 2), Graph.knn(POINTS, 6)),
}


def noisy(name, missing=0.0):
    rng, (clean, graph) = np.random.default_rng(2), SIGNALS[name]
    y = rng.normal(clean, 0.4)
    return np.where(rng.random(len(y)) < missing, np.nan, y), clean, graph


@pytest.mark.parametrize("name", SIGNALS)
def test_the_noise_is_estimated_on_any_graph(name):
    y, clean, graph = noisy(name, 0.1)
    values = np.c_[y, 1e6 + 1e-3 * y]
    noise = measure_noise(as_prepared(graph).edges, values, np.ones(1))
    assert noise.variance**0.5 == pytest.approx([0.4, 4e-4], rel=0.12)
    with pytest.warns(UserWarning, match="low edge"):
        assert solve(clean, graph, lam="auto").x.numpy() == pytest.approx(clean, abs=0.01)


@pytest.mark.parametrize(
    ("missing", "penalty"), [(0, "l1"), (0.1, "l1"), (0.5, "l1"), (0.5, "squared")]
)
@pytest.mark.parametrize("name", SIGNALS)
def test_it_is_near_the_best_lam(name, missing, penalty):
    y, clean, graph = noisy(name, missing)

    def error(lam):
        return np.square(solve(y, graph, lam=lam, penalty=penalty).x.numpy() - clean).mean()

    assert error("auto") <= 1.25 * min(map(error, np.geomspace(0.05, 50, 16)))


@pytest.mark.parametrize("missing", [0, 0.5])
def test_it_repeats_and_follows_the_scales(missing):
    y, _, graph = noisy("image", missing)
    first, again = (solve(y, graph, lam="auto") for _ in range(2))
    assert torch.equal(first.x, again.x)
    assert first.objective == pytest.approx(solve(y, graph, lam=first.lam).objective, rel=2e-4)
    scaled = solve(1e-6 * y + 1, graph, 50 * graph.edge_weight, lam="auto")
    assert scaled.lam == pytest.approx(first.lam * 1e-6 / 50, rel=0.03)


def test_wrong_classes_are_smoothed_away():
    _, clean, graph = noisy("image")
    y = np.where(np.random.default_rng(0).random(len(clean)) < 0.15, 1 - clean, clean).astype(int)
    assert (solve(y, graph, lam="auto").labels.numpy() == clean).mean() > 0.98


def test_the_regressor_and_the_command(run):
    points, side = make_moons(600, noise=0.05, random_state=0)
    model = SLPRegressor(lam="auto").fit(points, np.random.default_rng(0).normal(side, 0.5))
    assert model.lam_ > 0
    assert model.score(points, side) > 0.9
    y = noisy("series")[0][:300]
    edges = "".join(f"n{i},n{i + 1}\n" for i in range(299))
    err = run(edges, "".join(f"n{i},{v}\n" for i, v in enumerate(y)), "--lam", "auto")[2]
    assert f"lam {solve(y, Graph.chain(300), lam='auto').lam:.4g}," in err


def test_refusals():
    with pytest.raises(ValueError, match="at least 4 labelled"):
        solve([0.0, np.nan, 1], Graph.chain(3), lam="auto")
    with pytest.raises(ValueError, match="'best'"):
        solve([0.0, 1], Graph.chain(2), lam="best")
