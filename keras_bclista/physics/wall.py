"""A back wall, flat or round, and when its specular echo arrives."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from keras_bclista.physics import rays
from keras_bclista.physics.record import Record
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.tracing import Rays, trace
from keras_bclista.physics.views import DIRECT_VIEW

_WALL_POINTS = 49  # at which a ray may be reflected; a parabola finds the quickest between them


class Wall(Record):
    """A surface at z = `depth` under the array's centre, deeper by `slope` per unit of x.

    A pipe's bore has a `curvature`, which is one over its radius.
    """

    depth: float
    slope: float = 0.0
    curvature: float = 0.0

    omitted_at_default = ("curvature",)

    def depth_at(self, x: ArrayLike) -> np.ndarray:
        return np.asarray(self.depth + self.slope * np.asarray(x) + _sag(self.curvature, x))


def _sag(curvature: ArrayLike, x: ArrayLike) -> np.ndarray:
    sine = np.clip(np.multiply(curvature, x), -1, 1)
    return np.asarray(sine * x / (1 + np.sqrt(1 - sine**2)))


def mirror_echo(
    setup: Setup, first: np.ndarray, second: np.ndarray, wall: Wall, deeper: ArrayLike = 0.0
) -> Rays:
    """(offset, pair): when a wall's echo arrives, counted from the first sample, and its size.

    `first` are the firings and `second` the receivers. The wall is moved to each of the offsets
    `deeper`, and a bore stays concentric. Under a flat couplant it is right to first order in the
    slope.
    """
    if setup.is_curved or wall.curvature:
        return _by_search(setup, first, second, wall, np.asarray(deeper)[..., None])
    slope = wall.slope

    def between(sender: np.ndarray, receiver: np.ndarray, level: np.ndarray) -> Rays:
        # Layers are flat, so the echo is two equal rays from the pair's mean height.
        x, z, surface = setup.probe.element_x, setup.probe.element_z, setup.medium.water_path
        below, cosine = (
            level - surface + slope * (x[sender] + x[receiver]) / 2,
            1 / math.hypot(1, slope),
        )
        point = surface + np.maximum(below * cosine, setup.wavelength / 100)
        half, height = (x[receiver] - x[sender]) / 2 * cosine, (z[sender] + z[receiver]) / 2
        time, out = trace(setup, half, point, height)
        back = trace(setup, -half, point, height)[1] if setup.probe.tilt else out
        delays = np.array(setup.probe.delays or np.zeros(len(x)))
        gains = np.array(setup.probe.gains or np.ones(len(x)))
        time = 2 * time + rays.time_offset(setup) + delays[sender] + delays[receiver]
        return time, (out * back).real * gains[sender] * gains[receiver]

    levels = wall.depth + np.asarray(deeper)[..., None]
    if not setup.firings:
        return between(first, second, levels)
    return _from_each_element(
        setup, first, second, lambda one, other: between(one, other, levels[..., None])
    )


def _by_search(
    setup: Setup, first: np.ndarray, second: np.ndarray, wall: Wall, deeper: np.ndarray
) -> Rays:
    below = wall.depth + deeper - setup.medium.water_path
    curvature = wall.curvature / np.maximum(1 - wall.curvature * deeper, 0.05)
    half = np.minimum(setup.probe.aperture / 2 + np.abs(below) / 3, 0.9 / (curvature + 1e-9))
    x = half * np.linspace(-1, 1, _WALL_POINTS)
    z = wall.depth + deeper + wall.slope * x + _sag(curvature, x)
    legs = rays.route(setup, x, z, DIRECT_VIEW)
    times = legs.out_time[..., first] + legs.back_time[..., second]
    nearest = times.argmin(axis=-2, keepdims=True).clip(1, _WALL_POINTS - 2)
    before, at, after = (np.take_along_axis(times, nearest + side, -2) for side in (-1, 0, 1))
    bend = np.maximum(before + after - 2 * at, np.abs(after - before) / 2 + 1e-30)
    out, back = (
        np.take_along_axis(gain[..., own], nearest, -2)
        for gain, own in [(legs.out_gain, first), (legs.back_gain, second)]
    )
    gain = out * back if setup.firings else (out * back).real
    return (at - (after - before) ** 2 / (8 * bend))[..., 0, :], gain[..., 0, :]


def _from_each_element(
    setup: Setup,
    firings: np.ndarray,
    receivers: np.ndarray,
    between: Callable[[np.ndarray, np.ndarray], Rays],
) -> Rays:
    """(..., pair): a wave that goes `between` single elements, as each firing sends it."""
    heard, place = np.unique(receivers, return_inverse=True)
    single = between(np.arange(setup.probe.num_elements), heard[:, None])
    time, gain = rays.from_firings(setup, single)
    return time[..., place, firings], gain[..., place, firings]


def thickness_above(setup: Setup, z: np.ndarray) -> np.ndarray:
    """The metal above a wall at `z` in each of the grid's columns; in a pipe, along its radius."""
    if radius := setup.part and setup.part.outer_radius:
        return np.asarray(radius - np.hypot(setup.grid.x, setup.medium.water_path + radius - z))
    return setup.depth(z, setup.grid.x)


def wall_z(setup: Setup, thickness: np.ndarray) -> np.ndarray:
    """The inverse of `thickness_above`."""
    if radius := setup.part and setup.part.outer_radius:
        return np.asarray(
            setup.medium.water_path + thickness + _sag(1 / (radius - thickness), setup.grid.x)
        )
    return np.asarray(thickness + setup.top_z(setup.grid.x))


def image_of_wall(setup: Setup, wall: Wall, x: np.ndarray) -> np.ndarray:
    """How bright a wall of unit echo images at each `x`. It fades beyond the aperture."""
    first, second = setup.distinct_pairs
    arrival, gain = mirror_echo(setup, first, second, wall)
    z = np.maximum(wall.depth_at(x), setup.top_z(x) + setup.wavelength)
    focused_at, weight = rays.route(setup, x, z, DIRECT_VIEW).echoes(first, second)
    echoes = setup.pulse.gabor().analytic((focused_at - arrival).astype(np.float32))
    focused = np.abs(np.mean(weight.conj() * echoes * gain / np.abs(gain).max(), axis=1))
    return np.asarray(focused / np.sqrt(np.mean(np.abs(weight) ** 2, axis=1) + 1e-300))
