"""Distances to the part's surfaces and to its flaws. A point is x + 1j depth, in metres."""

from typing import NamedTuple

import numpy as np
from matplotlib.path import Path
from scipy import spatial

from keras_bclista.errors import InputError
from keras_bclista.physics.outline import Part
from keras_bclista.simulation.flaws import AnyFlaw, Crack, Hole

_REACH_CELLS = 3  # distances beyond this are not needed
_POINTS_ON_A_LOSS = 129


class Nearest(NamedTuple):
    """For each point: how far a line is, and its nearest point and its direction there."""

    distance: np.ndarray
    point: np.ndarray
    tangent: np.ndarray


def nearest_on(line: np.ndarray, points: np.ndarray, cell: float) -> Nearest:
    """Of a polyline. The distance is infinite beyond a few cells."""
    line = line[np.append(True, np.diff(line) != 0)]
    counts = np.ceil(np.abs(np.diff(line)) / cell).astype(int)
    pieces = np.repeat(np.diff(line) / counts, counts)
    starts = line[0] + np.cumsum(pieces) - pieces
    tree = spatial.KDTree(_pairs(starts + pieces / 2))
    found = tree.query(_pairs(points), 3, distance_upper_bound=_REACH_CELLS * cell)[1]
    is_near = found[..., 0] < len(pieces)
    found = np.where(found < len(pieces), found, found[..., :1])[is_near]
    start, piece, here = starts[found], pieces[found], points[is_near][:, None]
    feet = start + piece * ((here - start) / piece).real.clip(0, 1)
    best = np.arange(len(feet)), np.abs(feet - here).argmin(axis=1)
    point, tangent = np.zeros((2, *points.shape), complex)
    point[is_near], tangent[is_near] = feet[best], piece[best] / np.abs(piece[best])
    return Nearest(np.where(is_near, np.abs(point - points), np.inf), point, tangent)


def depth_inside(polygon: np.ndarray, points: np.ndarray, cell: float) -> np.ndarray:
    """The distance to a closed polygon, negative outside it."""
    turns = np.abs(np.diff(np.angle(np.diff(polygon)))) > 1e-9  # the test is slow in corners
    corners = polygon[np.pad(turns, 1, constant_values=True)]
    inside = Path(_pairs(corners)).contains_points(_pairs(points.ravel())).reshape(points.shape)
    return np.asarray(np.where(inside, 1, -1) * nearest_on(polygon, points, cell).distance)


def flaw_outline(flaw: AnyFlaw, part: Part, surface: float) -> np.ndarray:
    """A hole's rim, a crack's face or a loss's surface. `surface` is the z of depth 0."""
    if isinstance(flaw, Hole):
        rim = flaw.diameter_mm / 2 * np.exp(2j * np.pi * np.linspace(0, 1, 65))
        return np.asarray(1e-3 * (complex(flaw.x_mm, flaw.z_mm) + rim) - 1j * surface)
    if isinstance(flaw, Crack):
        return np.asarray(1e-3 * flaw.face_mm - 1j * surface)
    if np.isinf(part.back(1e-3 * flaw.x_mm)):
        raise InputError("a loss of wall needs a back wall; give `thickness_mm`")
    across = np.linspace(-0.5, 0.5, _POINTS_ON_A_LOSS)
    x = 1e-3 * (flaw.x_mm + flaw.width_mm * across)
    return np.asarray(x + 1j * (part.back(x) - 1e-3 * flaw.depth_mm * np.cos(np.pi * across) ** 2))


def distance_from(
    flaw: AnyFlaw, outline: np.ndarray, points: np.ndarray, cell: float
) -> np.ndarray:
    """Negative within the flaw."""
    if isinstance(flaw, Hole):
        return np.asarray(np.abs(points - outline[1:].mean()) - 1e-3 * flaw.diameter_mm / 2)
    if isinstance(flaw, Crack):
        # A slot of two cells is the narrowest that passes no stress. Its tips stay where they were.
        along = np.append(0, np.cumsum(np.abs(np.diff(outline))))
        tip = min(cell, along[-1] / 3)
        axis = np.interp(along.clip(tip, along[-1] - tip), along, outline)
        return np.asarray(nearest_on(axis, points, cell).distance - cell)
    below = outline[[-1, 0]].real + 1j * (outline.imag.max() + 2 * _REACH_CELLS * cell)
    return -depth_inside(np.concatenate([outline, below, outline[:1]]), points, cell)


def _pairs(points: np.ndarray) -> np.ndarray:
    return np.stack([points.real, points.imag], axis=-1)
