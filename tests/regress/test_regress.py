"""`regress`: its optimum and bound against CVXPY, its choices, and awkward input."""

import copy
import math
import pickle

import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from graphs import PENALTIES, assert_close

from torch_slp import Graph, plot, regress
from torch_slp._problem import renumbering
from torch_slp._runtime import memory
from torch_slp.sklearn import SLPLocalRegressor

FIXED = {"lam": 1.0, "penalty": "l2", "slope_scale": 0.5}
unreachable_is_fine = pytest.mark.filterwarnings("ignore:.*no path to a labelled")


def random_problem(seed):
    """Features in any units, gaps, weights over four orders, and often several components."""
    rng = np.random.default_rng(seed)
    size, count = rng.integers(15, 50), rng.integers(1, 4)
    edges = rng.integers(size, size=(2, rng.choice([size // 2, 2 * size, 5 * size])))
    graph = Graph(edges, 10 ** rng.uniform(-2, 2, edges.shape[1]) * 10.0 ** (seed % 5 - 2), size)
    x = rng.normal(size=(size, count))
    y = 10 ** rng.uniform(-1, 1) * (rng.normal(size=size) + x[:, 0] * (np.arange(size) % 2))
    y[rng.random(size) < 0.25] = np.nan
    lam = 10 ** rng.uniform(-2, 0.5) / float(graph.edge_weight.mean())
    settings = {"lam": lam, "slope_scale": 10 ** rng.uniform(-1, 0.3)}
    return y, graph, (x + 5) * 10 ** rng.uniform(-4, 4, count), settings


def in_cvxpy(y, graph, x, lam, slope_scale, penalty):
    """The problem of docs/method.md. Also returns the map from a result to its variable."""
    seen, (i, j), w = ~np.isnan(y), graph.edge_index.numpy(), graph.edge_weight.numpy()
    mean, deviation = x[seen].mean(axis=0), x[seen].std(axis=0)
    z = np.c_[np.ones(len(y)), (x - mean) / deviation]
    b = np.linalg.lstsq(z[seen], y[seen], rcond=None)[0]
    residual, scales = (y - z @ b)[seen], np.r_[1, [slope_scale] * x.shape[1]]
    v = cp.Variable(z.shape)
    sizes = cp.norm(v[i] - v[j], 1 if penalty == "l1" else 2, axis=1)
    sizes = cp.sum(cp.square(v[i] - v[j]), axis=1) if penalty == "squared" else sizes
    matrix = scipy.sparse.coo_array((w, (i, j)), (len(y),) * 2)
    part = scipy.sparse.csgraph.connected_components(matrix)[1]
    tie = w.mean() * (1 / np.bincount(part)[part] - 1 / len(y))
    tie = tie if penalty == "squared" else tie / np.sqrt(np.mean(residual**2))
    fit = cp.sum_squares(residual - cp.sum(cp.multiply((z * scales)[seen], v[seen]), axis=1))
    objective = fit + lam * (w @ sizes + tie @ cp.sum(cp.square(v), axis=1))

    def value_of(result):
        slopes = result.coef.numpy()
        v.value = (np.c_[result.intercept.numpy() + slopes @ mean, slopes * deviation] - b) / scales
        return objective.value

    return cp.Problem(cp.Minimize(objective)).solve("CLARABEL"), value_of


@unreachable_is_fine
@pytest.mark.filterwarnings("ignore:regress did not converge")
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("seed", range(12))
def test_the_objective_and_the_bound_against_cvxpy(seed, penalty):
    y, graph, x, settings = random_problem(seed)
    optimum, value_of = in_cvxpy(y, graph, x, **settings, penalty=penalty)
    for options in ({"tol": 1e-6}, {"max_iter": 3}, {"max_iter": 60, "backend": "torch"}):
        result = regress(y, graph, x=x, penalty=penalty, **settings, **options)
        assert result.objective == pytest.approx(value_of(result), 1e-7)
        assert result.lower_bound <= optimum * (1 + 1e-6) + 1e-8
        assert result.gap == pytest.approx(1 - result.lower_bound / result.objective, abs=1e-12)
        assert "tol" not in options or result.gap <= 1e-6
        assert_close(result.prediction, result.intercept + (result.coef * torch.tensor(x)).sum(1))


@pytest.mark.parametrize(("penalty", "limit"), [("l2", 110), ("l1", 180)])
def test_large_regions_are_proven_soon_after_the_fit_settles(penalty, limit):
    """Saturated edges must not take the dual's correction, or the bound lags far behind."""
    rng, size = np.random.default_rng(1), 160**2
    x = rng.normal(size=(size, 3))
    y = rng.normal((rng.normal(size=(4, 3))[np.arange(size) * 4 // size] * x).sum(axis=1), 0.3)
    result = regress(y, Graph.grid(160, 160), x=x, lam=3.0, penalty=penalty, slope_scale=1.0)
    assert result.converged and result.num_iters <= limit


def two_regions(size=400, noise=0.1, seed=0):
    rng = np.random.default_rng(seed)
    places, x = rng.random((size, 2)), rng.normal(size=(size, 2))
    slopes = np.where(places[:, :1] < 0.5, [2.0, 1.0], [-1.0, 1.0])
    truth = 3 + (slopes * x).sum(axis=1)
    y = np.where(np.arange(size) % 5, truth + noise * rng.normal(size=size), np.nan)
    return y, Graph.knn(places, 8), x, places, slopes, truth


Y, GRAPH, X, PLACES, SLOPES, TRUTH = two_regions()
INSIDE = abs(PLACES[:, 0] - 0.5) > 0.1


@pytest.mark.parametrize("penalty", PENALTIES)
def test_the_torch_backend_reaches_the_same_optimum(penalty):
    settings = FIXED | {"penalty": penalty, "x": X[:60]}
    found = regress(Y[:60], Graph.grid(6, 10), **settings, backend="torch")
    assert found.converged
    assert found.objective == pytest.approx(
        regress(Y[:60], Graph.grid(6, 10), **settings).objective, 2e-4
    )


def test_the_defaults_find_the_regions_and_are_repeatable():
    result = regress(Y, GRAPH, x=X)
    assert result.penalty != "squared" and result.converged
    assert abs(result.coef.numpy() - SLOPES)[INSIDE].mean() < 0.05
    assert abs(result.prediction.numpy() - TRUTH)[INSIDE & np.isnan(Y)].mean() < 0.07
    torch.set_num_threads(2)
    assert torch.equal(regress(Y, GRAPH, x=X).coef, result.coef)
    chosen = {name: getattr(result, name) for name in FIXED}
    assert_close(regress(Y, GRAPH, x=X, **chosen).coef, result.coef, 1e-6)


def test_segments_are_the_regions_of_one_model():
    x = np.random.default_rng(0).normal(size=200)
    slope = np.repeat([1.0, -1.0], 100)
    result = regress(
        slope * x, Graph.chain(200), x=x, lam=0.5, penalty="l2", slope_scale=1, tol=1e-7
    )
    assert len(result.coef.unique()) == result.segments.max() + 1 <= 6
    assert len(result.segments[:95].unique()) == len(result.segments[105:].unique()) == 1


def test_communities_with_random_edges_need_total_variation():
    rng, group = np.random.default_rng(0), np.arange(600) % 3
    source, anywhere = np.repeat(np.arange(600), 5), rng.integers(600, size=3000)
    target = np.where(rng.random(3000) < 0.2, anywhere, anywhere // 3 * 3 + group[source])
    x, held = rng.normal(size=(600, 2)), np.arange(600) < 150
    truth = (np.array([[2, 0], [-1, 2], [0, -2]])[group] * x).sum(axis=1)
    y = np.where(held, np.nan, truth + 0.2 * rng.normal(size=600))
    fits = (regress(y, [source, target], x=x, penalty=name) for name in ("auto", "squared"))
    chosen, squared = (np.square(fit.prediction.numpy() - truth)[held].mean() for fit in fits)
    assert chosen < squared / 3


def test_one_true_model_mostly_ends_at_the_global_one():
    count = 0
    for seed in range(6):
        y = X @ [1.0, -2.0] + np.random.default_rng(seed).normal(size=400)
        result, z = regress(y, GRAPH, x=X), np.c_[np.ones(400), X]
        least_squares = np.linalg.lstsq(z, y, rcond=None)[0]
        assert abs(result.prediction.numpy() - z @ least_squares).mean() < 0.15
        if result.lam == math.inf:
            count += 1
            assert_close(result.coef, np.tile(least_squares[1:], (400, 1)), 1e-9)
    assert count >= 4
    assert regress(X @ [1.0, -2.0], GRAPH, x=X).lam == math.inf


@pytest.mark.parametrize("size", [1e-100, 1e100])
def test_units_change_only_the_units(size):
    expected, units = regress(Y, GRAPH, x=X), np.array([size, 1e-3])
    graph = Graph(GRAPH.edge_index, GRAPH.edge_weight.double() * 2.0**-40)
    result = regress((Y + 100) * size, graph, x=(X + np.array([0, 1e4])) * units)
    assert result.penalty == expected.penalty
    assert_close(result.coef.numpy() * units / size, expected.coef, 0.03)
    assert_close(result.prediction / size - 100, expected.prediction, 0.03)


def test_the_order_of_nodes_and_features_does_not_matter(monkeypatch):
    expected, order = regress(Y, GRAPH, x=X, **FIXED, tol=1e-9), np.argsort(TRUTH)
    monkeypatch.setattr(renumbering, "_MIN_NODES_TO_REORDER", 0)
    monkeypatch.setattr(renumbering, "_LOCAL_FRACTION", 0.2)
    graph = Graph(np.argsort(order)[GRAPH.edge_index], GRAPH.edge_weight)
    result = regress(Y[order], graph, x=X[order, ::-1], **FIXED, tol=1e-9)
    assert_close(result.coef.flip(1), expected.coef[order], 1e-3)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("lam", [1e-6, 1e-3, 1e3, 1e12])
def test_any_lam_converges(lam, penalty):
    result = regress(Y, GRAPH, x=X, lam=lam, penalty=penalty, slope_scale=0.3)
    assert result.converged
    if lam == 1e12:
        assert_close(result.coef, regress(Y, GRAPH, x=X, lam=math.inf).coef, 1e-6)
    if lam == 1e-6:
        assert np.nanmax(abs(result.prediction.numpy() - Y)) < 1e-3


def test_small_and_unobserved_components_lean_on_the_global_model():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(66, 3))
    y = x @ [1.0, 2.0, 3.0] + 0.1 * rng.normal(size=66)
    y[61:] = np.nan  # Nodes 60 to 62 have one observation, and the last three none.
    edges = np.c_[Graph.chain(60).edge_index, [[60, 61, 63], [61, 62, 64]]]
    with pytest.warns(UserWarning, match="3 nodes have no path"):
        result = regress(y, edges, x=x, **FIXED)
    assert result.converged and result.reachable.tolist() == [True] * 63 + [False] * 3
    assert_close(result.coef[60:], np.tile([1.0, 2.0, 3.0], (6, 1)), 0.1)
    overall = np.linalg.lstsq(np.c_[np.ones(61), x[:61]], y[:61], rcond=None)[0]
    assert_close(result.coef[63:], np.tile(overall[1:], (3, 1)), 1e-6)


def test_large_components_keep_their_own_models():
    slope, edges = np.repeat([1.0, -3.0], 200), Graph.chain(400).edge_index
    y = slope * X[:, 0] + 0.05 * X[:, 1]
    result = regress(y, edges[:, edges[1] != 200], x=X[:, 0])
    assert abs(result.coef[:, 0].numpy() - slope).mean() < 0.03


def test_a_graph_without_edges_gets_the_global_model():
    with pytest.warns(UserWarning, match="80 nodes have no path"):
        result = regress(Y, Graph(np.empty((2, 0), int), num_nodes=400), x=X)
    assert result.lam == math.inf


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_collinear_and_constant_features(dtype):
    x = np.c_[X, X[:, 0], np.full(400, 0.1), X.sum(axis=1)].astype(dtype)
    result = regress(Y, GRAPH, x=x, **FIXED)
    assert result.converged and not result.coef[:, 3].any() and result.coef.abs().max() < 2
    assert_close(result.coef[:, 0], result.coef[:, 2], 1e-6)
    assert abs(result.prediction.numpy() - TRUTH)[INSIDE].mean() < 0.1


def test_only_a_constant_feature_is_smoothing():
    result = regress([0.0, 0, 3, 3], Graph.chain(4), x=np.ones(4), lam=2.0, penalty="l1", tol=1e-9)
    assert_close(result.prediction, [0.5, 0.5, 2.5, 2.5], 1e-4)


def test_missing_features_count_as_their_mean():
    x, filled = X.copy(), X.copy()
    x[0, 1], filled[0, 1] = np.nan, X[~np.isnan(Y), 1].mean()
    with pytest.warns(UserWarning, match="1 node has missing features"):
        result = regress(Y, GRAPH, x=x, **FIXED)
    assert np.isnan(x[0, 1])
    assert_close(result.prediction, regress(Y, GRAPH, x=filled, **FIXED).prediction, 1e-6)


def test_too_few_observations():
    with pytest.warns(UserWarning, match="2 observed nodes are too few for 2 features"):
        result = regress([1.0, 2.0, np.nan], Graph.chain(3), x=X[:3])
    assert_close(result.prediction[:2], [1.0, 2.0])


def test_where_the_pivots_do_not_fit_the_restarted_method_takes_over(monkeypatch):
    x = np.random.default_rng(0).normal(size=(300, 120))
    monkeypatch.setattr(memory, "NEGLIGIBLE_BYTES", 0)
    monkeypatch.setattr("torch_slp._problem.problem.NEGLIGIBLE_BYTES", 0)
    monkeypatch.setattr(memory, "available_bytes", lambda: 20e6)
    result = regress(Y[:300], Graph.chain(300), x=x, **FIXED | {"lam": 30.0}, tol=0.05)
    assert result.converged and result.num_iters % 20 == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lam": 0}, "lam > 0"),
        ({"lam": "best"}, "lam, if it is no number"),
        ({"slope_scale": -1}, "slope_scale to be finite and >= 0"),
        ({"penalty": "l3"}, "penalty to be one of"),
        ({"tol": 0}, "tol > 0"),
        ({"x": X[:5]}, r"x of shape \[400, F\]"),
        ({"x": X * np.inf}, "x to be finite"),
        ({"x": X.astype(str)}, "x to hold numbers"),
        ({"y": Y * np.nan}, "at least one observed"),
        ({"y": X}, "one number for each node"),
        ({"y": Y * 1e200}, "rescale"),
        ({"y": ["a", "b"] * 200}, "y to hold numbers"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        regress(**{"y": Y, "edge_index": GRAPH, "x": X} | changes)


def test_running_out_of_iterations_warns():
    with pytest.warns(UserWarning, match="did not converge.*max_iter"):
        assert not regress(Y, GRAPH, x=X, **FIXED, max_iter=2).converged


def test_tables_are_matched_by_name_and_keep_their_names():
    names = [f"n{k}" for k in range(40)]
    table = pd.DataFrame(X[:40], names, ["area", "age"]).assign(y=Y[:40])
    shuffled = table.sample(frac=1, random_state=0)
    result = regress(shuffled.y, nx.path_graph(names), x=shuffled[["area", "age"]], **FIXED)
    frame, expected = result.to_frame(), regress(Y[:40], Graph.chain(40), x=X[:40], **FIXED)
    assert frame.index.tolist() == names and frame.given.tolist() == table.y.notna().tolist()
    assert_close(frame[["coef_area", "coef_age"]].to_numpy(), expected.coef)
    for twin in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert twin.to_frame().equals(frame)
    with pytest.warns(UserWarning, match="index in different orders"):
        regress(table.y, Graph.chain(40), x=shuffled[["area", "age"]], **FIXED)


def test_an_image_keeps_its_shape():
    result = regress(Y.reshape(20, 20), Graph.grid(20, 20), x=X.reshape(20, 20, 2), **FIXED)
    assert torch.equal(
        result.coef, regress(Y, Graph.grid(20, 20), x=X, **FIXED).coef.view(20, 20, 2)
    )


def test_the_search_shows_progress(capsys):
    regress(Y, GRAPH, x=X, progress=True)
    assert "trying" in capsys.readouterr().err


def test_the_plot_maps_each_coefficient():
    result = regress(Y, GRAPH, x=pd.DataFrame(X, columns=["area", "age"]), **FIXED)
    maps = [ax for ax in plot.coefficients(result, PLACES).axes if ax.get_title()]
    assert [ax.get_title() for ax in maps[1:]] == ["slope of area", "slope of age"]
    assert_close(np.array(maps[1].collections[0].get_array()), result.coef[:, 0])


def test_the_estimator_predicts_at_new_places_and_takes_duplicates():
    def table(places, x):
        return pd.DataFrame(np.c_[x, places], columns=["area", "age", "east", "north"])

    model = SLPLocalRegressor(["east", "north"]).fit(table(PLACES.round(1) + 0.05, X), Y)
    _, _, x, places, _, truth = two_regions(seed=1)
    inside = abs(places[:, 0] - 0.5) > 0.25
    assert model.score(table(places, x)[inside], truth[inside]) > 0.98
    by_position = SLPLocalRegressor([-2, -1], **FIXED).fit(np.c_[X, PLACES], Y)
    assert_close(by_position.coef_, regress(Y, Graph.knn(PLACES, 10), x=X, **FIXED).coef, 1e-2)
    twin = pickle.loads(pickle.dumps(by_position))
    assert_close(twin.predict(np.c_[X, PLACES]), by_position.transduction_, 1e-6)
    with pytest.raises(ValueError, match="coordinates among the 4 columns"):
        SLPLocalRegressor(["up"]).fit(table(PLACES, X), Y)
