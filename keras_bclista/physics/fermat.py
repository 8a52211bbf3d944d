"""Rays through curved surfaces, by Fermat's principle. A point is the complex number x + 1j z.

The quickest way over a lattice of surface points is found first, and Newton's method refines it.
The Hessian of the travel time also says how far the surfaces focus or spread the ray.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from keras_bclista.physics.setup import Setup
from keras_bclista.physics.tracing import Ray, Rays, amplitude_of

_NODES_PER_FRESNEL_ZONE = 8  # the nearest is then late by a period over 500
_SAMPLES_PER_NODE = 8  # of a surface's table
_NEWTON_STEPS = 2
_MAX_FOCUSING = 4.0  # in intensity, at each surface; rays promise infinity at a caustic
FLATTEST_SLOPE = 3.0  # of a leg: 72 degrees from upright
_MIN_LEG_WAVELENGTHS = 0.25  # nearer to a surface, and beyond it, the last leg is extrapolated
_POINTS_AT_ONCE = 512  # their arrays stay in the processor's cache


class _Surface:
    """A table of z over x. Rays may meet it at its `nodes`, or between them."""

    def __init__(self, z_at: Callable[[np.ndarray], np.ndarray], nodes_x: np.ndarray) -> None:
        x, self._step = np.linspace(
            nodes_x[0], nodes_x[-1], _SAMPLES_PER_NODE * (len(nodes_x) - 1) + 1, retstep=True
        )
        slope = np.gradient(z := z_at(x), self._step)
        # A wave feels a kink as a curvature that is spread over a part of its Fresnel zone.
        bend = ndimage.gaussian_filter1d(np.gradient(slope, self._step), 2 * _SAMPLES_PER_NODE)
        self._start, self._tables = x[0], (z, slope, bend)
        self.nodes = (x + 1j * z)[::_SAMPLES_PER_NODE]

    def at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its points, and their first and second derivatives by x."""
        z, slope, bend = self._tables
        place = np.clip((x - self._start) / self._step, 0, len(z) - 1.001)
        index = place.astype(np.intp)
        z, slope = (
            each[index] + (place - index) * (each[index + 1] - each[index]) for each in (z, slope)
        )
        return self._start + self._step * place + 1j * z, 1 + 1j * slope, 1j * bend[index]


class _Lattice(NamedTuple):
    surfaces: list[_Surface]  # in the order that a ray meets them
    speeds: list[float]  # of each leg; there is one more
    times: np.ndarray  # (element, node): the least to each node of the last surface
    came_from: list[np.ndarray]  # (element, node): the node before, for each further surface


class _Bends(NamedTuple):
    """A path's geometry. The lists hold a (point, element) array for each leg, or each surface."""

    directions: list[np.ndarray]
    lengths: list[np.ndarray]
    tangents: list[np.ndarray]
    pivots: list[np.ndarray]  # of the Hessian: their product is its determinant
    newton_steps: list[np.ndarray]


def through_outline(setup: Setup, x: ArrayLike, z: ArrayLike, path: str) -> Rays:
    """(..., element): the first arrivals."""
    points = np.asarray(np.asarray(x) + 1j * np.asarray(z))
    pieces = np.array_split(points.ravel(), max(math.ceil(points.size / _POINTS_AT_ONCE), 1))
    lattice = _lattice(setup, path)
    rays = (_traced(setup, lattice, piece[:, None], path) for piece in pieces)
    times, gains = zip(*((ray.time, amplitude_of(setup, ray, path)) for ray in rays), strict=True)
    shape = (*points.shape, setup.probe.num_elements)
    return np.concatenate(times).reshape(shape), np.concatenate(gains).reshape(shape)


def _elements(setup: Setup) -> np.ndarray:
    return np.asarray(setup.probe.element_x + 1j * setup.probe.element_z)


@functools.lru_cache(maxsize=16)
def _lattice(setup: Setup, path: str) -> _Lattice:
    assert setup.part
    medium, elements, thickness = setup.medium, _elements(setup), setup.medium.thickness or 0.0
    speeds = [medium.couplant_velocity] * bool(medium.water_path) + [*map(medium.speed, path)]
    reach = FLATTEST_SLOPE * (medium.water_path - elements.imag.min())
    zone = math.sqrt(speeds[0] / setup.pulse.frequency * (medium.water_path or thickness))
    step, surfaces = zone / _NODES_PER_FRESNEL_ZONE, []
    for skips in range(not medium.water_path, len(path)):
        ends = elements.real[[0, -1]] + (reach + FLATTEST_SLOPE * skips * thickness) * np.r_[-1, 1]
        left, right = np.clip(ends, *setup.part.traced_span(of_back=skips % 2 == 1))
        nodes_x = np.linspace(left, right, math.ceil((right - left) / step) + 2)
        surfaces.append(_Surface(setup.back_z if skips % 2 else setup.top_z, nodes_x))
    times, came_from = np.abs(surfaces[0].nodes - elements[:, None]) / speeds[0], []
    for (one, other), speed in zip(itertools.pairwise(surfaces), speeds[1:], strict=False):
        hops = np.abs(other.nodes[:, None] - one.nodes) / speed
        came_from.append(np.array([np.argmin(hops + row, axis=1) for row in times]))
        times = np.take_along_axis(times, came_from[-1], 1)
        times += hops[np.arange(len(hops)), came_from[-1]]
    return _Lattice(surfaces, speeds, times.astype(np.float32), came_from)


def _traced(setup: Setup, lattice: _Lattice, points: np.ndarray, path: str) -> Ray:
    """To (point, 1) points."""
    surfaces, speeds, elements = lattice.surfaces, lattice.speeds, _elements(setup)
    downward = 1 if len(path) % 2 else -1
    inside = downward * (points.imag - surfaces[-1].at(points.real)[0].imag)
    ends = points + 1j * downward * np.maximum(_MIN_LEG_WAVELENGTHS * setup.wavelength - inside, 0)
    hops = (np.abs(ends - surfaces[-1].nodes) / speeds[-1]).astype(np.float32)
    at_once = max(_POINTS_AT_ONCE // max(len(points), 1), 1)
    groups = (lattice.times[at : at + at_once] for at in range(0, len(elements), at_once))
    nodes = [np.hstack([np.argmin(hops[:, None] + group, axis=2) for group in groups])]
    for before in lattice.came_from[::-1]:
        nodes.insert(0, before[np.arange(len(elements)), nodes[0]])
    x = [surface.nodes.real[node] for surface, node in zip(surfaces, nodes, strict=True)]
    for _ in range(_NEWTON_STEPS):
        steps = _bends(lattice, elements, x, ends).newton_steps
        limit = np.ptp(surfaces[-1].nodes[:2].real)
        x = [at - step.clip(-limit, limit) for at, step in zip(x, steps, strict=True)]

    directions, lengths, tangents, pivots, _ = _bends(lattice, elements, x, ends)
    beyond = ((points - ends) * directions[-1].conj()).real
    # Relative to each surface: the real part is along it, and the imaginary part downwards.
    arriving, leaving = (
        [
            way * tangent.conj() / np.abs(tangent)
            for way, tangent in zip(ways, tangents, strict=True)
        ]
        for ways in (directions[:-1], directions[1:])
    )
    is_immersed, exists = bool(setup.medium.water_path), (inside > 0) | (len(path) > 1)
    widening = math.prod(speed * length for speed, length in zip(speeds, lengths, strict=True))
    for index, (before, after) in enumerate(zip(arriving, leaving, strict=True)):
        leg = index + 1 - is_immersed  # in the metal; even ones go down
        side = 1 if leg % 2 == 0 else -1
        exists = exists & (side * after.imag > 0) & ((-side if leg else 1) * before.imag > 0)
        widening = widening * pivots[index] / np.abs(tangents[index] * _cosine(after)) ** 2
    at_face = directions[0] * np.exp(1j * setup.probe.tilt)
    entering = arriving[0] if is_immersed else at_face
    slownesses = [way.real / speed for way, speed in zip(arriving, speeds, strict=False)]
    return Ray(
        time=sum(length / speed for length, speed in zip(lengths, speeds, strict=True))
        + beyond / speeds[-1],
        exists=exists,
        in_metal=sum(lengths[is_immersed:]) + beyond,
        along_face=at_face.real / speeds[0],
        obliquity=at_face.imag / _cosine(entering),
        slownesses=[at_face.real / speeds[0]] * (not is_immersed) + slownesses,
        last_cosine=_cosine(leaving[-1]),
        widening=widening / _cosine(entering) ** 2,
    )


def _cosine(direction: np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(direction.imag) + 1e-9)


def _bends(
    lattice: _Lattice, elements: np.ndarray, x: list[np.ndarray], ends: np.ndarray
) -> _Bends:
    """The Hessian by the `x` on each surface is tridiagonal, so one sweep each way solves it."""
    points, tangents, bends = zip(*map(_Surface.at, lattice.surfaces, x), strict=True)
    legs = [end - start for start, end in itertools.pairwise([elements, *points, ends])]
    lengths, speeds = [np.abs(leg) + 1e-12 for leg in legs], lattice.speeds
    ways = [leg / length for leg, length in zip(legs, lengths, strict=True)]
    pivots: list[np.ndarray] = []
    slopes: list[np.ndarray] = []
    couplings, carried = [], np.zeros(())
    for at, (tangent, bend) in enumerate(zip(tangents, bends, strict=True)):
        turn = ways[at] / speeds[at] - ways[at + 1] / speeds[at + 1]
        before, after = (
            (tangent.conj() * ways[leg]).imag / np.sqrt(speeds[leg] * lengths[leg])
            for leg in (at, at + 1)
        )
        flat, slope = before**2 + after**2, (tangent.conj() * turn).real
        if at:
            couplings.append(-carried * before / pivots[-1])
            flat, slope = (
                flat + couplings[-1] * carried * before,
                slope - couplings[-1] * slopes[-1],
            )
        least = (before**2 * (not at) + after**2) / _MAX_FOCUSING + 1e-12
        pivots.append(np.maximum(flat + (bend.conj() * turn).real, least))
        slopes.append(slope)
        carried = after
    steps = [slopes[-1] / pivots[-1]]
    for at in reversed(range(len(couplings))):
        steps.insert(0, slopes[at] / pivots[at] - couplings[at] * steps[0])
    return _Bends(ways, lengths, list(tangents), pivots, steps)
