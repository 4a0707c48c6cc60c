"""The dual graph of a triangle mesh, which has a node for each face."""

import numpy as np
import scipy  # SciPy imports its submodules on first use.

from .._inputs.arguments import describe, first_true

_HALVING_ANGLE = 0.2  # A concave fold of this many radians halves the weight.
_CONVEX_FACTOR = 0.1  # The angle of a convex fold is multiplied by this.
_SLIVER = 1e-6  # A face with a smaller ratio of height to length is degenerate and has no normal.


def face_graph(pos: np.ndarray, face: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the pairs of faces that share a side, their weights, and the number of faces."""
    pos, face = _check_mesh(pos, face)
    pos = pos - np.median(pos, axis=0)
    pos, position = np.unique(pos / (abs(pos).max() or 1) + 0.0, axis=0, return_inverse=True)
    face = position.reshape(-1)[face]
    start, end = face.ravel(), np.roll(face, -1, axis=1).ravel()
    keys = np.minimum(start, end) * len(pos) + np.maximum(start, end)
    sides = np.argsort(keys, kind="stable")
    sides = sides[start[sides] != end[sides]]
    one, other, manifold = _shared_sides(sides, keys[sides])
    i, j = one // 3, other // 3
    if not len(i):
        return np.empty((2, 0), np.int64), np.empty(0, np.float32), len(face)

    corners = pos[face]
    normal = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    spans = np.square(corners - np.roll(corners, 1, axis=1)).sum(axis=2).max(axis=1)
    normal[np.linalg.norm(normal, axis=1) <= _SLIVER * spans] = 0
    # Consistently oriented faces traverse their shared side in opposite directions.
    opposed = start[one] == start[other]
    sign = _orientation(corners, normal, i[manifold], j[manifold], opposed[manifold])

    along = pos[end[one]] - pos[start[one]]
    length = np.linalg.norm(along, axis=1)
    second = normal[j] * np.where(opposed, -1, 1)[:, None]
    sine = np.einsum("ek,ek->e", np.cross(normal[i], second), along) / length
    angle = sign[i] * np.arctan2(sine, np.einsum("ek,ek->e", normal[i], second) + 0.0)
    fold = np.where((angle > 0) & manifold, _CONVEX_FACTOR * angle, angle)
    weight = length / length.mean() / (1 + np.square(fold / _HALVING_ANGLE))
    return np.sort([i, j], axis=0), weight.astype(np.float32), len(face)


def _check_mesh(pos: np.ndarray, face: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `pos` as [V, 3] and `face` as [F, 3]. A 3 × 3 `face` is read by columns, as in PyG."""
    if pos.ndim != 2 or pos.shape[1] not in (2, 3) or not len(pos):
        raise ValueError(f"expected pos of shape [V, 3] or [V, 2], got {describe(pos)}")
    if (bad := ~np.isfinite(pos)).any():
        raise ValueError(f"expected finite pos, got {pos[bad][0]} in row {first_true(bad)[0]}")
    if face.ndim != 2 or 3 not in face.shape or face.dtype.kind not in "iu":
        raise ValueError(
            f"expected face as integers of shape [3, F] or [F, 3], got {describe(face)}"
        )
    if (bad := (face < 0) | (face >= len(pos))).any():
        raise ValueError(f"expected vertices in [0, {len(pos)}) in face, got {face[bad][0]}")
    pos = np.pad(pos.astype(np.float64), [(0, 0), (0, 3 - pos.shape[1])])
    return pos, face.T if len(face) == 3 else face


def _shared_sides(sides: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pair the sides that coincide, and flag the manifold ones. Three or more form a ring."""
    begins = np.flatnonzero(np.diff(keys, prepend=-1))
    counts = np.diff(begins, append=len(keys))
    chain, rings = np.flatnonzero(keys[1:] == keys[:-1]), counts > 2
    one, other = np.r_[chain, begins[rings]], np.r_[chain + 1, (begins + counts - 1)[rings]]
    return sides[one], sides[other], np.repeat(counts, counts)[one] == 2


def _orientation(
    corners: np.ndarray, normal: np.ndarray, i: np.ndarray, j: np.ndarray, opposed: np.ndarray
) -> np.ndarray:
    """Return 1 for each face whose normal points outwards, and −1 for the others.

    A closed surface is oriented by the sign of its volume, and an open one by a majority vote.
    """
    size = len(normal)
    # Node f is the front of a face and f + size its back, so each component is one side of a
    # surface.
    pairs = (np.r_[i, i + size], np.r_[j + size * opposed, j + size * ~opposed])
    joined = scipy.sparse.coo_array((np.ones(2 * len(i)), pairs), shape=(2 * size,) * 2)
    front, back = scipy.sparse.csgraph.connected_components(joined.tocsr())[1].reshape(2, size)
    surface, sign = np.minimum(front, back), np.where(front <= back, 1, -1)
    has_border = np.bincount(surface, np.bincount(np.r_[i, j], minlength=size) < 3) > 0
    volume = np.bincount(surface, sign * np.einsum("fk,fk->f", corners[:, 0], normal))
    return (
        sign
        * np.where(np.where(has_border, np.bincount(surface, sign), volume) < 0, -1, 1)[surface]
    )
