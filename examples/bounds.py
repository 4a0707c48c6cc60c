"""Algorithm 1 on the paper's chain: its error between Theorem 1's bound and the lower bound."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

from torch_slp import solve, theory

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="bounds.png")
args = parser.parse_args()

chain = theory.chain_example(1000)
counts = np.unique(np.geomspace(1, 10_000, 40).astype(int))
errors, upper = [], []
for k in counts:
    result = solve(chain.y, chain.graph, method="paper", tol=0, max_iter=k)
    errors.append(result.objective - chain.optimum)
    upper.append(theory.theorem1_bound(result.x, chain.minimiser, chain.graph, num_iters=k))

figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
ax.loglog(counts, upper, "--", label="Theorem 1")
ax.loglog(counts, errors, label="Algorithm 1")
ax.loglog(
    counts[counts < 999],
    [chain.lower_bound(k) for k in counts[counts < 999]],
    ":",
    label="1/K − 1/(N − 1)",
)
ax.set(xlabel="iterations K", ylabel="TV − optimum", title="The chain of N = 1000 nodes")
ax.legend()
figure.savefig(args.output, dpi=130)
print(f"error {errors[-1]:.6f} after {counts[-1]} iterations, bound {upper[-1]:.6f}")
