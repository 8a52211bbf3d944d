"""A flat back wall, and when its mirror echo arrives."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from keras_bclista.physics import rays
from keras_bclista.physics.record import Record
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.tracing import Rays, trace
from keras_bclista.physics.views import DIRECT_VIEW


class Wall(Record):
    """A plane at z = `depth` under the array's centre, deeper by `slope` per unit of x."""

    depth: float
    slope: float = 0.0

    def depth_at(self, x: ArrayLike) -> np.ndarray:
        return self.depth + self.slope * np.asarray(x)


def mirror_echo(
    setup: Setup, first: np.ndarray, second: np.ndarray, depth: ArrayLike, slope: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """(depth, pair): when a plane's echo arrives, counted from the first sample, and its size.

    `first` are the firings and `second` the receivers. It is exact in contact, and under a
    couplant right to first order in the slope.
    """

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
        return 2 * time + rays.time_offset(setup), (out * back).real

    levels = np.asarray(depth)[..., None]
    if not setup.firings:
        return between(first, second, levels)
    return from_each_element(
        setup, first, second, lambda one, other: between(one, other, levels[..., None])
    )


def from_each_element(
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


def image_of_wall(setup: Setup, wall: Wall, x: np.ndarray) -> np.ndarray:
    """How bright a wall of unit echo images at each `x`. It fades beyond the aperture."""
    first, second = setup.distinct_pairs
    arrival, gain = mirror_echo(setup, first, second, wall.depth, wall.slope)
    z = np.maximum(wall.depth_at(x), setup.medium.water_path + setup.wavelength)
    focused_at, weight = rays.route(setup, x, z, DIRECT_VIEW).echoes(first, second)
    echoes = setup.pulse.gabor().analytic((focused_at - arrival).astype(np.float32))
    focused = np.abs(np.mean(weight.conj() * echoes * gain / np.abs(gain).max(), axis=1))
    return np.asarray(focused / np.sqrt(np.mean(np.abs(weight) ** 2, axis=1) + 1e-300))
