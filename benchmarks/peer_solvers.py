"""Other solvers for the same problems. Each returns seconds and the objective that it reached.

Only the solver's own call is timed, not the building of its model.
"""

import time

import cvxpy
import highspy
import maxflow
import numpy as np
import scipy.sparse

from torch_slp import Graph

HIGHS_SETTINGS = [("flow", "ipm"), ("primal", "simplex"), ("flow", "simplex"), ("flow", "pdlp")]
HIGHS_SETTINGS += [("primal", "ipm")]
CVXPY_SETTINGS = [("CLARABEL", 1e-4)]
CVXPY_SETTINGS += [(name, eps) for name in ("OSQP", "SCS") for eps in (1e-3, 1e-4, 1e-5)]


def incidence(graph: Graph) -> scipy.sparse.csc_array:
    matrix = graph.incidence()
    return scipy.sparse.csc_array((matrix.values().double(), matrix.indices()), matrix.shape)


def _linear_program(D: scipy.sparse.csc_array, targets: np.ndarray, form: str) -> highspy.HighsLp:
    observed = ~np.isnan(targets)
    free, constant, edges = D[:, ~observed], D[:, observed] @ targets[observed], D.shape[0]
    if form == "flow":  # The dual: the greatest ⟨y, Dt⟩ over flows |y| ≤ 1 conserved at free nodes.
        matrix, right = free.T.tocsc(), np.zeros(free.shape[1])
        cost, low, high = -constant, -np.ones(edges), np.ones(edges)
    else:  # The least Σ (p + q) with Dx = p − q.
        eye = scipy.sparse.eye_array(edges)
        matrix, right = scipy.sparse.hstack([free, -eye, eye], format="csc"), -constant
        sizes = [free.shape[1], 2 * edges]
        cost, low = np.repeat([0.0, 1.0], sizes), np.repeat([np.nanmin(targets), 0], sizes)
        high = np.repeat([np.nanmax(targets), np.inf], sizes)
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = cost, low, high
    lp.row_lower_ = lp.row_upper_ = right
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data
    return lp


def highs(
    graph: Graph, targets: np.ndarray, form: str, solver: str, limit: float
) -> tuple[float, float]:
    """One linear program for each column, to a gap of 1e-4 where the method can stop early."""
    total = objective = 0.0
    for column in targets.T:
        model = highspy.Highs()
        options = {"output_flag": False, "solver": solver, "run_crossover": "off"}
        options |= {"ipm_optimality_tolerance": 1e-4, "pdlp_optimality_tolerance": 1e-4}
        for key, value in (options | {"time_limit": max(limit - total, 0.01)}).items():
            model.setOptionValue(key, value)
        model.passModel(_linear_program(incidence(graph), column, form))
        start = time.perf_counter()
        model.run()
        total += time.perf_counter() - start
        if model.getModelStatus() == highspy.HighsModelStatus.kTimeLimit:
            return np.inf, np.nan
        objective += abs(model.getObjectiveValue())
    return total, objective


def network_lasso(
    graph: Graph, targets: np.ndarray, lam: float, solver: str, eps: float, limit: float
) -> tuple[float, float]:
    """One cvxpy problem for each column."""
    options = {
        "CLARABEL": {"tol_gap_rel": eps, "tol_gap_abs": eps, "tol_feas": eps, "time_limit": limit},
        "OSQP": {"eps_abs": eps, "eps_rel": eps, "time_limit": limit, "max_iter": 10**6},
        "SCS": {"eps_abs": eps, "eps_rel": eps, "time_limit_secs": limit},
    }[solver]
    total = objective = 0.0
    for column in targets.T:
        x, seen = cvxpy.Variable(len(column)), np.flatnonzero(~np.isnan(column))
        cost = cvxpy.sum_squares(x[seen] - column[seen]) + lam * cvxpy.norm1(incidence(graph) @ x)
        problem = cvxpy.Problem(cvxpy.Minimize(cost))
        start = time.perf_counter()
        try:
            problem.solve(solver=solver, **options)
        except cvxpy.SolverError:
            return np.inf, np.nan
        total += time.perf_counter() - start - problem.compilation_time
        if total > limit or x.value is None:
            return np.inf, np.nan
        objective += cost.value
    return total, objective


def maximum_flow(graph: Graph, targets: np.ndarray) -> tuple[float, float]:
    """One Boykov–Kolmogorov cut for each 0/1 column. This includes building its graph."""
    (i, j), weight = graph.edge_index.numpy(), graph.edge_weight.double().numpy()
    start, objective, big = time.perf_counter(), 0.0, weight.sum()
    for column in targets.T:
        network = maxflow.GraphFloat(len(column), len(weight))
        nodes = network.add_nodes(len(column))
        network.add_edges(i, j, weight, weight)
        network.add_grid_tedges(nodes, big * (column == 1), big * (column == 0))
        objective += network.maxflow()
    return time.perf_counter() - start, objective
