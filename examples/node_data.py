"""Graphs for node classification, each with masks for training, validation and testing."""

from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch_geometric import datasets
from torch_geometric.data import Data
from torch_geometric.utils import index_to_mask, to_undirected

_UNSPLIT = {
    "Photo": ("amazon_photo", partial(datasets.Amazon, name="Photo")),
    "CS": ("coauthor_cs", partial(datasets.Coauthor, name="CS")),
    "DBLP": ("dblp", partial(datasets.CitationFull, name="DBLP")),
    "Facebook": ("facebook", datasets.FacebookPagePage),
    "Flickr": ("flickr", partial(datasets.AttributedGraphDataset, name="Flickr")),
    "Chameleon": ("chameleon", partial(datasets.WikipediaNetwork, name="chameleon")),
}
NAMES = ["Cora", "CiteSeer", "PubMed", *_UNSPLIT, "Karate"]


def load(root: str | Path, name: str, seed: int = 0) -> Data:
    """Graphs without a public split get 20 random labels a class, and 30 to validate."""
    if name == "Karate":
        data, even = datasets.KarateClub()[0], torch.arange(34) % 2 == 0
        data.val_mask, data.test_mask = even & ~data.train_mask, ~even & ~data.train_mask
        return data
    if name not in _UNSPLIT:
        return datasets.Planetoid(f"{root}/Planetoid", name)[0]
    file, download = _UNSPLIT[name]
    archive = Path(root, "graphs", f"{file}.npz")
    data = _read(archive) if archive.exists() else download(f"{root}/{file}")[0]
    rng, rank = np.random.default_rng(seed), torch.empty_like(data.y)
    for c in data.y.unique():
        rank[data.y == c] = torch.from_numpy(rng.permutation(int((data.y == c).sum())))
    data.train_mask, data.test_mask = rank < 20, rank >= 50
    data.val_mask = ~data.train_mask & ~data.test_mask
    return data


def load_attacked(root: str | Path, name: str, percent: int) -> Data:
    """Pro-GNN's "cora" or "citeseer", with that percentage of the edges changed by metattack."""
    archive = Path(root, "attacked", f"{name}.npz")
    data = _read(archive, f"edge_index_{percent}")
    for part in ("train", "val", "test"):
        data[f"{part}_mask"] = index_to_mask(torch.from_numpy(np.load(archive)[part]), len(data.y))
    return data


def _read(archive: Path, edges: str = "edge_index") -> Data:
    """`edge_index`, `y`, and the parts of `x` as a CSR matrix, in the place of PyG's download."""
    parts = {key: torch.from_numpy(value) for key, value in np.load(archive).items()}
    indices = (parts["x_indptr"].long(), parts["x_indices"].long())
    x = torch.sparse_csr_tensor(*indices, parts["x_data"].float(), parts["x_shape"].tolist())
    return Data(x, to_undirected(parts[edges].long()), y=parts["y"].long())
