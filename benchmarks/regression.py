"""`regress` against GWR, gradient boosting and Clarabel, and its growth with the graph."""

import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
from common import in_new_process, memory, parser, print_machine, print_table, seconds
from regression_data import Sample, communities, counties, king_county, regions, sacramento
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold

from torch_slp import regress

MAPS = {"Sacramento": sacramento, "counties": counties, "King County": king_county}
Model = Callable[[Sample, np.ndarray], np.ndarray]  # takes the test nodes, and predicts them


def test_nodes(sample: Sample, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).random(len(sample.y)) < 0.2


def standardised(x: np.ndarray, test: np.ndarray) -> np.ndarray:
    return (x - x[~test].mean(axis=0)) / x[~test].std(axis=0)


def ours(**settings: object) -> Model:
    def predict(sample: Sample, test: np.ndarray) -> np.ndarray:
        result = regress(np.where(test, np.nan, sample.y), sample.graph, x=sample.x, **settings)
        return result.prediction.numpy()[test]

    return predict


def one_model(sample: Sample, test: np.ndarray) -> np.ndarray:
    return LinearRegression().fit(sample.x[~test], sample.y[~test]).predict(sample.x[test])


def gwr(kernel: str) -> Model:
    """mgwr with an adaptive kernel, whose bandwidth its golden-section search finds by AICc."""

    def predict(sample: Sample, test: np.ndarray, smallest: int = 0) -> np.ndarray:
        from mgwr.gwr import GWR
        from mgwr.sel_bw import Sel_BW

        x = standardised(sample.x, test)
        training = sample.places[~test], sample.y[~test, None], x[~test]
        # A kernel without an end can take fewer neighbours than mgwr's own lower limit.
        limit = smallest or (None if kernel == "bisquare" else 5)
        try:
            model = GWR(
                *training, Sel_BW(*training, kernel=kernel).search(bw_min=limit), kernel=kernel
            )
            return model.predict(sample.places[test], x[test], 1.0, np.zeros(1)).predictions[:, 0]
        except np.linalg.LinAlgError:  # Some neighbourhood has a constant feature.
            return predict(sample, test, 2 * (limit or 50))

    return predict


def boosting(sample: Sample, test: np.ndarray) -> np.ndarray:
    """Gradient boosting on the features and the coordinates, tuned by four-fold validation."""
    x = np.column_stack([sample.x, sample.places])
    grid = {"max_iter": [100, 300, 1000], "max_leaf_nodes": [8, 31], "min_samples_leaf": [5, 20]}
    model = HistGradientBoostingRegressor(learning_rate=0.05, early_stopping=False, random_state=0)
    folds = KFold(4, shuffle=True, random_state=0)
    search = GridSearchCV(model, grid, scoring="neg_mean_squared_error", cv=folds)
    return search.fit(x[~test], sample.y[~test]).predict(x[test])


def evaluate(model: Model, sample: Sample, seeds: range) -> tuple[float, float]:
    """Return the mean test error over the variance of y, and the median time."""
    errors, times = [], []
    for seed in seeds:
        test, start = test_nodes(sample, seed), time.perf_counter()
        errors.append(np.square(model(sample, test) - sample.y[test]).mean() / sample.y.var())
        times.append(time.perf_counter() - start)
    return float(np.mean(errors)), float(np.median(times))


def accuracy(args) -> None:
    models = {"one model": one_model, "boosting": boosting}
    models |= {kernel: gwr(kernel) for kernel in ("bisquare", "exponential")}
    models |= {name: ours(penalty=name) for name in ("squared", "l2", "l1", "auto")}
    for name in args.maps:
        sample = MAPS[name](args.root)
        seeds = range(args.first_seed, args.first_seed + (2 if len(sample.y) > 10_000 else 5))
        ours()(sample, test_nodes(sample, 0))  # This compiles the kernels.
        # In King County, bisquare neighbourhoods of up to 400 houses are singular.
        skipped = {*args.skip, *(["bisquare"] if name == "King County" else [])}
        rows = [
            [t, *evaluate(model, sample, seeds)] for t, model in models.items() if t not in skipped
        ]
        print_table([name, "error", "seconds"], rows)


def synthetic(args) -> None:
    models = [one_model, *(ours(penalty=name) for name in ("squared", "l2", "l1", "auto"))]
    rows = []
    for make, size in ((communities, 1000), (communities, 5000), (regions, 2000)):
        samples = [make(size, seed) for seed in range(args.first_seed, args.first_seed + 5)]
        errors = [np.mean([evaluate(m, s, range(1))[0] for s in samples]) for m in models]
        rows.append([f"{make.__name__}, {size:,}", *errors])
    print_table(["", "one model", "squared", "l2", "l1", "auto"], rows)


def clarabel(sample: Sample, y: np.ndarray, lam: float, slope_scale: float) -> tuple[float, float]:
    """Return the objective, and the time of the solver alone with its faster factorisation."""
    import cvxpy as cp
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    seen, (lower, upper) = ~np.isnan(y), sample.graph.edge_index.numpy()
    weight, size = sample.graph.edge_weight.double().numpy(), len(y)
    z = np.column_stack([np.ones(size), standardised(sample.x, ~seen)])
    residual = y[seen] - z[seen] @ np.linalg.lstsq(z[seen], y[seen], rcond=None)[0]
    z[:, 1:] *= slope_scale
    v = cp.Variable(z.shape)
    objective = cp.sum_squares(residual - cp.sum(cp.multiply(z[seen], v[seen]), axis=1))
    objective += lam * weight @ cp.norm(v[lower] - v[upper], axis=1)
    count, component = connected_components(coo_array((weight, (lower, upper)), (size, size)))
    if count > 1:
        tie = (
            weight.mean() / np.sqrt(np.mean(residual**2)) * (1 / np.bincount(component) - 1 / size)
        )
        objective += lam * cp.sum_squares(cp.multiply(np.sqrt(tie)[component, None], v))
    problem, times = cp.Problem(cp.Minimize(objective)), []
    for method in ("qdldl", "faer"):
        accuracy = {"tol_gap_rel": 1e-4, "tol_gap_abs": 1e-12, "tol_feas": 1e-4}
        problem.solve("CLARABEL", direct_solve_method=method, warm_start=False, **accuracy)
        times.append(problem.solver_stats.solve_time)
    return problem.value, min(times)


def one_fit(args) -> None:
    rows = []
    for name in args.maps:
        sample = MAPS[name](args.root)
        y = np.where(test_nodes(sample, 0), np.nan, sample.y / sample.y.std())
        chosen = regress(y, sample.graph, x=sample.x, penalty="l2")
        for factor in (1, 10):
            settings = {"lam": factor * chosen.lam, "slope_scale": chosen.slope_scale}

            def fit(y=y, sample=sample, settings=settings):
                return regress(y, sample.graph, x=sample.x, penalty="l2", **settings)

            result, own = fit(), seconds(fit)
            objective, alone = clarabel(sample, y, **settings)
            difference = objective / result.objective - 1
            rows.append([name, settings["lam"], own, alone, alone / own, result.gap, difference])
    header = ["", "lam", "ours", "Clarabel", "ratio", "gap", "their objective"]
    print_table(header, rows)


def measure_growth(kind: str, size: int) -> None:
    sample = {"regions": regions, "communities": communities}[kind](size)
    y = np.where(test_nodes(sample, 0), np.nan, sample.y)
    settings = {"lam": 3.0, "penalty": "l2", "slope_scale": 1.0, "tol": 1e-3}
    time_taken = seconds(lambda: regress(y, sample.graph, x=sample.x, **settings), budget=3)
    print(time_taken, memory("VmHWM") / 1e9)


def growth(args) -> None:
    rows = []
    for kind in ("regions", "communities"):
        (small, _), (large, peak) = (in_new_process("--grow", kind, n) for n in (10_000, 100_000))
        rows.append([kind, small, large, large / small, peak])
    print_table(["", "10,000 nodes", "100,000 nodes", "ratio", "GB of the process"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["--grow"]:
        measure_growth(sys.argv[2], int(sys.argv[3]))
        sys.exit()
    parts = {part.__name__: part for part in (accuracy, synthetic, one_fit, growth)}
    options = parser(__doc__, parts)
    options.add_argument("--maps", nargs="+", default=list(MAPS), choices=MAPS)
    options.add_argument("--first-seed", type=int, default=0, help="100 was used in development")
    options.add_argument("--skip", nargs="+", default=[], help="models to leave out, as boosting")
    arguments = options.parse_args()
    print_machine()
    for part in arguments.parts:
        parts[part](arguments)
