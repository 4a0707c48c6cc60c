"""Small graphs and labels that the tests share."""

import numpy as np
import torch

from torch_slp import Graph

PENALTIES = ["l1", "l2", "squared"]
KINDS = ["chain", "grid", "clustered", "random"]

P4_EDGES = torch.tensor([[0, 1, 2], [1, 2, 3]])
P4_WEIGHTS = torch.tensor([2.0, 1.0, 2.0])
P4_LABELS = torch.tensor([0.0, torch.nan, torch.nan, 1.0])
P4_MASK = torch.tensor([True, False, False, True])
P4_SOLUTION = [0, 0, 1, 1]


def make_graph(kind, seed=0):
    """About 30 nodes with float64 weights. "scattered" has several components."""
    rng = np.random.default_rng(seed)
    if kind in ("chain", "grid"):
        edges = (Graph.chain(30) if kind == "chain" else Graph.grid(5, 6)).edge_index.numpy()
    else:
        same = np.equal.outer(np.arange(30) // 10, np.arange(30) // 10)
        chance = {"clustered": 0.04 + 0.5 * same, "random": 0.2, "scattered": 0.3 * same}[kind]
        edges = np.stack(np.nonzero(np.triu(rng.random((30, 30)) < chance, 1)))
    return Graph(edges, rng.uniform(0.2, 2, edges.shape[1]), 30)


def make_signal(channels, seed=0, size=30):
    """Values, and a mask with at least two nodes in every ten."""
    rng = np.random.default_rng(seed + 1000)
    mask = (rng.random(size) < 0.15) | (np.arange(size) % 5 == 0)
    return torch.from_numpy(2 * rng.normal(size=(size, channels))), torch.from_numpy(mask)


def assert_close(actual, expected, atol=1e-10):
    actual, expected = (
        v.detach().double().numpy() if torch.is_tensor(v) else v for v in (actual, expected)
    )
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol, equal_nan=False)


def masked_grid(mask):
    """The edges between the pixels under `mask`, which are numbered in row-major order."""
    edges, inside = Graph.grid(*mask.shape).edge_index.numpy(), mask.ravel()
    return (inside.cumsum() - 1)[edges[:, inside[edges].all(axis=0)]]
