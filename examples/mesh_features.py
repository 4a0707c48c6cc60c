"""Geometric features of a mesh's faces, which do not change when it is moved, turned or scaled."""

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.csgraph import dijkstra
from torch_geometric.data import Data

from torch_slp import Graph

RADII = (0.2, 0.5, 1.0)  # in units of the mesh's root-mean-square radius
SAMPLES = 2000  # This many faces stand for the surface in the neighbourhoods.
LANDMARKS = 40


def mesh_data(pos: np.ndarray, face: np.ndarray, y: np.ndarray) -> Data:
    """A `Data` with twelve features and a label for each face, and the graph of the faces."""
    graph = Graph.from_mesh(pos, face)
    x = torch.tensor(features(pos[face].astype(float), graph), dtype=torch.float32)
    return Data(x, y=torch.as_tensor(y).long(), graph=graph)


def features(corners: np.ndarray, graph: Graph) -> np.ndarray:
    """Describe the triangles `corners` [3, F, 3] by their position and by their surroundings."""
    normal = np.cross(corners[1] - corners[0], corners[2] - corners[0])
    area = np.linalg.norm(normal, axis=1) + 1e-30
    normal, area = normal / area[:, None], area / area.sum()
    centre = corners.mean(axis=0) - area @ corners.mean(axis=0)
    centre /= np.sqrt(area @ np.square(centre).sum(axis=1))
    # Faces at equal steps of the cumulative area cover the surface more evenly than random ones.
    sample = np.searchsorted(area.cumsum(), (np.arange(SAMPLES) + 0.5) / SAMPLES)
    normal *= np.sign(area @ (normal * centre).sum(axis=1))  # They now point outwards.

    _, axes = np.linalg.eigh((area * centre.T) @ centre)
    columns = [abs(centre @ axes[:, -1]), np.linalg.norm(centre, axis=1)]
    columns += [(normal * centre).sum(axis=1)]
    blocks = zip(*(torch.tensor(a).float().split(1000) for a in (centre, normal)), strict=True)
    surface = torch.tensor(centre[sample]).float()
    columns += [*torch.cat([_surroundings(*block, surface) for block in blocks]).numpy().T]
    # Extremities are far from the rest of the surface.
    i, j = graph.edge_index.numpy().astype(np.int32)
    length = np.linalg.norm(centre[i] - centre[j], axis=1)
    lengths = scipy.sparse.csr_array((length, (i, j)), (len(area),) * 2)
    geodesic = dijkstra(lengths, directed=False, indices=sample[:: SAMPLES // LANDMARKS]).clip(
        max=10
    )
    columns += [geodesic.mean(axis=0), geodesic.max(axis=0)]
    x = np.stack(columns, axis=1)
    return (x - area @ x) / (np.sqrt(area @ np.square(x - area @ x)) + 1e-12)


def _surroundings(
    centre: torch.Tensor, normal: torch.Tensor, surface: torch.Tensor
) -> torch.Tensor:
    """The thickness at each face, and at each radius the amount and offset of nearby surface."""
    squares = torch.cdist(centre, surface).square()
    depth = (normal * centre).sum(1, keepdim=True) - normal @ surface.T
    # This is the radius of the largest ball that touches the face from the inside.
    columns = [((squares + 1e-3) / (2 * depth.clamp(min=1e-6))).amin(1).clamp(max=1).log()]
    for radius in RADII:
        near = (squares < radius**2).float()
        count = near.sum(1, keepdim=True) + 1
        offset = (near @ surface + centre) / count - centre
        columns += [count[:, 0].log(), offset.norm(dim=1)]
    return torch.stack(columns, 1)
