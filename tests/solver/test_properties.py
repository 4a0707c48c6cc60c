"""Random problems on every path of `method="auto"`. SLP_PROBLEMS=10000 runs the long version."""

import os

import numpy as np
import pytest
from problems import assert_proven, random_l2_problem, random_loss_problem, random_problem
from thresholds import solver_with

from torch_slp import Graph, solve
from torch_slp._solver.dispatch import METHODS
from torch_slp._solver.linear.admm import ADMM, SquaredLossADMM
from torch_slp._solver.method import Method
from torch_slp._solver.reduction import Reduction

pytestmark = pytest.mark.filterwarnings("ignore:.*no path to a labelled node")
COUNT = int(os.environ.get("SLP_PROBLEMS", 600))
# With these thresholds, small problems take the paths of large ones and are divided as those are.
solve_as_if_large = solver_with(
    small_graph_edges=0,
    cholesky_edges=0,
    nodes_in_cache=0,
    path_work_per_node=5,
    strip_nodes=8,
    coarsest_grid_nodes=4,
    forest_nodes_per_job=16,
    forest_nodes_per_call=7,
    chain_piece_nodes=16,
    min_split_window=4,
    max_l2_iterations=40,
)


@pytest.mark.parametrize("draw", [random_problem, random_loss_problem, random_l2_problem])
@pytest.mark.parametrize("as_if_large", [False, True])
def test_both_bounds_follow_from_x_and_the_dual(draw, as_if_large):
    solver = solve_as_if_large if as_if_large else solve
    for seed in range(as_if_large * COUNT // 2, (1 + as_if_large) * COUNT // 2):
        problem = draw(seed)
        try:
            assert_proven(solver(**problem, tol=1e-6), problem, 1e-6)
        except Exception as error:
            raise AssertionError(f"seed {seed}") from error


def test_the_problems_take_every_path(monkeypatch):
    taken, init = set(), Method.__init__
    monkeypatch.setattr(Method, "__init__", lambda m, *a: (taken.add(type(m)), init(m, *a))[1])
    for seed in range(40):
        for draw in (random_problem, random_loss_problem, random_l2_problem):
            solve_as_if_large(**draw(seed))
    assert taken == {*METHODS["auto"], Reduction, SquaredLossADMM} - {
        ADMM
    }  # Only `regress` takes that.


@pytest.mark.parametrize("seed", range(12))
def test_l2_converges_in_float32_on_weights_over_twelve_orders(seed):
    problem, rng = random_l2_problem(4 * seed + 2 + seed % 2), np.random.default_rng(seed)
    graph = problem["edge_index"]
    weight = 10 ** rng.uniform(-6, 6, len(graph.edge_weight))
    problem |= {"y": problem["y"].astype(np.float32), "edge_index": Graph(graph, weight)}
    assert_proven(solve(**problem), problem, 1e-4)


def test_l2_does_not_mistake_a_good_warm_start_for_a_stall():
    rng = np.random.default_rng(2)
    clean = (np.indices((40, 30)).sum(axis=0) // 17 % 2)[..., None] * np.arange(1.0, 4)
    y = clean + 0.3 * rng.normal(size=clean.shape)
    y[rng.random((40, 30)) < 0.4] = np.nan
    problem = {"y": y, "edge_index": Graph.grid(40, 30), "lam": 1.0, "penalty": "l2"}
    assert solve(**problem, tol=1e-6, init=solve(**problem)).gap <= 1e-6
