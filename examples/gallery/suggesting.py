"""
Which nodes to label
====================

Handwritten digits get their labels ten at a time. In each round ``suggest`` names ten of them, the
true classes stand in for a person's answers, and ``classify`` labels all the rest.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits

from torch_slp import Graph, classify, suggest

images, digits = load_digits(return_X_y=True)
graph, budgets = Graph.knn(images, k=10), [10, 20, 30, 40]


def accuracy(y):
    return 100 * (classify(y, graph, x=images).labels.numpy() == digits).mean()


y, suggested = np.full(len(digits), -1), []
for _ in budgets:
    nodes = suggest(10, graph, x=images, y=y)
    y[nodes] = digits[nodes]
    suggested.append(accuracy(y))

ranks = [np.random.default_rng(seed).permutation(len(digits)) for seed in range(4)]
random = [np.mean([accuracy(np.where(rank < n, digits, -1)) for rank in ranks]) for n in budgets]
print(f"with 20 labels: {suggested[1]:.0f} % if suggested, {random[1]:.0f} % if random")

figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
ax.plot(budgets, suggested, "o-", label="suggested nodes")
ax.plot(budgets, random, "o-", label="random nodes, mean of four draws")
ax.set(xlabel="labels so far", ylabel="accuracy, %", xticks=budgets)
ax.legend(frameon=False)
plt.show()
