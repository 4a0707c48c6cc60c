"""A tour that needs no download: classify digits, certify an optimum, and train a small model."""

import time

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch_geometric.datasets import KarateClub

from torch_slp import Graph, classify, solve
from torch_slp.models import SLPNet


def digits() -> None:
    images, truth = load_digits(return_X_y=True)
    graph, rng = Graph.knn(images, k=10), np.random.default_rng(0)
    y = np.full(len(truth), -1)
    for digit in range(10):
        y[rng.choice(np.flatnonzero(truth == digit), 5, replace=False)] = digit

    print("1,797 digits, 5 labels a class")
    for function in (classify, solve):
        function(y, graph)  # The first call on a machine compiles the kernels.
        start = time.perf_counter()
        result = function(y, graph)
        elapsed = time.perf_counter() - start
        accuracy = (result.labels.numpy() == truth)[y < 0].mean()
        gap = f", certified gap {result.gap:.1e}" if function is solve else ""
        print(f"  {function.__name__:8}  accuracy {accuracy:.1%}{gap}, {elapsed:.2f} s")


def karate() -> None:
    torch.manual_seed(0)
    data = KarateClub()[0]
    model = SLPNet(data.num_features, 32, 4, num_iters=10, cached=True)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.01, weight_decay=5e-4)
    model(data.x, data.edge_index).sum().backward()  # compiles
    start = time.perf_counter()
    for _ in range(100):
        optimiser.zero_grad()
        logits = model(data.x, data.edge_index)[data.train_mask]
        torch.nn.functional.cross_entropy(logits, data.y[data.train_mask]).backward()
        optimiser.step()
    elapsed = time.perf_counter() - start
    correct = model.eval()(data.x, data.edge_index).argmax(1) == data.y
    print("Zachary's karate club, 1 label a class")
    print(f"  SLPLayer  accuracy {correct[~data.train_mask].float().mean():.1%}, {elapsed:.2f} s")


if __name__ == "__main__":
    digits()
    karate()
