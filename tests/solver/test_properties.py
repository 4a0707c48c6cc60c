"""Random problems on every path of `method="auto"`. SLP_PROBLEMS=10000 runs the long version."""

import os

import pytest
from problems import assert_proven, random_loss_problem, random_problem

from torch_slp import solve
from torch_slp._graph import arcs
from torch_slp._solver.methods.flows import method as flows
from torch_slp._solver.methods.flows import solver as flow_solver
from torch_slp._solver.methods.forest import method as forest
from torch_slp._solver.methods.forest import pieces, tree
from torch_slp._solver.methods.grid import levels
from torch_slp._solver.methods.linear import solver as linear

pytestmark = pytest.mark.filterwarnings("ignore:.*no path to a labelled node")
COUNT = int(os.environ.get("SLP_PROBLEMS", 600))


@pytest.mark.parametrize("draw", [random_problem, random_loss_problem])
@pytest.mark.parametrize("as_if_large", [False, True])
def test_both_bounds_follow_from_x_and_the_dual(draw, as_if_large, monkeypatch):
    if as_if_large:  # Small problems then take the paths, and are cut up, as large ones are.
        monkeypatch.setattr(flows, "_SMALL", 0)
        monkeypatch.setattr(linear, "_SMALL", 0)
        monkeypatch.setattr(arcs, "_CACHED", 0)
        monkeypatch.setattr(flow_solver, "PATIENCE", 5)
        monkeypatch.setattr(levels, "_SMALLEST", 4)
        monkeypatch.setattr(forest, "_NODES_PER_JOB", 16)
        monkeypatch.setattr(pieces, "_PIECE", 16)
        monkeypatch.setattr(pieces, "_NARROWEST", 4)
        monkeypatch.setattr(tree, "_NODES_PER_CALL", 7)
    for seed in range(as_if_large * COUNT // 2, (1 + as_if_large) * COUNT // 2):
        problem = draw(seed)
        try:
            assert_proven(solve(**problem, tol=1e-6), problem, 1e-6)
        except Exception as error:
            raise AssertionError(f"seed {seed}") from error
