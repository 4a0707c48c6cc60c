"""Denoising with cut pursuit, which needs NumPy 1 and so an environment of its own.

Reads `y`, `edges` and `lam` from the archive named on the command line, and prints seconds and
objective for each setting as JSON.
"""

import itertools
import json
import sys
import time

import numpy as np
from pycut_pursuit.cp_d1_ql1b import cp_d1_ql1b


def main() -> None:
    problem = np.load(sys.argv[1])
    y, (i, j), lam = problem["y"], problem["edges"], float(problem["lam"])
    first_edge = np.searchsorted(i, np.arange(len(y) + 1)).astype(np.uint32)
    results = []
    tolerances = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 1e-4, 1e-5)
    for dtype, tol, inner, rho in itertools.product("fd", tolerances, (1e-2, 1e-3), (1.0, 1.5)):
        settings = {"cp_dif_tol": tol, "pfdr_dif_tol": inner * tol, "pfdr_rho": rho}
        # Its objective is half of ours.
        arguments = (y.astype(dtype), 1.0, first_edge, j.astype(np.uint32), lam / 2)
        times = []
        for _ in range(2):
            start = time.perf_counter()
            component, values = cp_d1_ql1b(*arguments, cp_it_max=50, verbose=0, **settings)
            times.append(time.perf_counter() - start)
        x = values[component].astype(float).ravel()
        objective = np.square(x - y).sum() + lam * np.abs(x[i] - x[j]).sum()
        results.append([min(times), objective, f"{np.dtype(dtype)}, {settings}"])
    print(json.dumps(results))


if __name__ == "__main__":
    main()
