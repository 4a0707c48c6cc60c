"""One object of each public class, and what it gives.

`python tests/stored_objects.py FILE` stores them with the `torch_slp` that Python finds. The files
in `data/pickles` were written so by the releases that they are named after.
"""

import sys
import warnings

import numpy as np
import torch
from torch_geometric.data import Data

import torch_slp
from torch_slp import Graph, SLPLayer, classify, solve
from torch_slp.models import SLPNet
from torch_slp.sklearn import SLPClassifier, SLPRegressor
from torch_slp.transforms import PropagateLabels

RNG = np.random.default_rng(0)
EDGES = torch.tensor([[0, 1, 2, 3, 4, 5, 6, 0, 4], [1, 2, 3, 4, 5, 6, 7, 2, 6]])
WEIGHTS = torch.tensor([2.0, 3, 2, 0.5, 2, 3, 2, 1, 1])
X = torch.from_numpy(RNG.normal(size=(8, 3)).astype(np.float32))
Y = torch.tensor([0, -1, -1, -1, -1, -1, -1, 1])
POINTS = RNG.normal(size=(12, 2)) + 4 * (np.arange(12) // 6)[:, None]


def build():
    torch.manual_seed(0)
    graph, classes = Graph(EDGES, WEIGHTS), np.array([0, 0, *[-1] * 8, 1, 1])
    objects = {
        "graph": graph,
        "plain graph": Graph.grid(2, 4),
        "layer": SLPLayer(4, 2.0, penalty="l2", normalize=True, learn_lam=True, cached=True),
        "model": SLPNet(3, 4, 2, 5, learn_edge_weights=True, cached=True).eval(),
        "plain model": SLPNet(3, 4, 2, 5).eval(),
        "solution": solve(X, graph, lam=1.0, tol=1e-6),
        "cut": solve(Y, graph),
        "classification": classify(Y, graph),
        "classifier": SLPClassifier(n_neighbors=3).fit(POINTS, classes),
        "regressor": SLPRegressor(n_neighbors=3, lam=0.5).fit(POINTS, POINTS[:, 0]),
        "transform": PropagateLabels(lam=0.0),
    }
    if "tol" in SLPLayer.__init__.__code__.co_varnames:
        objects["exact layer"] = SLPLayer(None, 1.0, cached=True)
    return objects


def outputs(value):
    """What an object gives, as tensors."""
    if isinstance(value, Graph):
        return [value.edge_index, value.edge_weight, SLPLayer(2, 1.0)(X, value)]
    if isinstance(value, torch.nn.Module):
        x = X.clone().requires_grad_()
        out = value(x, EDGES, WEIGHTS)
        return [out.detach(), *torch.autograd.grad(out.sin().sum(), (x, *value.parameters()))]
    if isinstance(value, torch_slp.Solution):
        numbers = [value.objective, value.lower_bound, value.gap, value.num_iters]
        return [value.x, value.dual, value.reachable, torch.tensor(numbers), *outputs(value.graph)]
    if isinstance(value, torch_slp.Classification):
        return [value.labels, value.scores, value.classes, *outputs(value.graph)]
    if isinstance(value, PropagateLabels):
        return [value(Data(edge_index=EDGES, y=Y, train_mask=Y >= 0, num_nodes=8)).propagated_y]
    return [torch.from_numpy(value.predict(POINTS + 0.1)), torch.from_numpy(value.transduction_)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    objects = build()
    torch.save({name: (value, outputs(value)) for name, value in objects.items()}, sys.argv[1])
