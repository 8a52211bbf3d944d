"""A flat back wall, and when its mirror echo arrives."""

import math

import numpy as np
from numpy.typing import ArrayLike

from keras_bclista.physics import rays
from keras_bclista.physics.record import Record
from keras_bclista.physics.setup import Setup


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

    It is exact in contact, and under a couplant right to first order in the slope.
    """
    x, surface, cosine = setup.probe.element_x, setup.medium.water_path, 1 / math.hypot(1, slope)
    below = np.asarray(depth)[..., None] - surface + slope * (x[first] + x[second]) / 2
    half_spacing = (x[second] - x[first]) / 2 * cosine
    along_normal = np.maximum(below * cosine, setup.wavelength / 100)
    return rays.echo(setup, half_spacing, half_spacing, surface + along_normal)


def image_of_wall(setup: Setup, wall: Wall, x: np.ndarray) -> np.ndarray:
    """How bright a wall of unit echo images at each `x`. It fades beyond the aperture."""
    first, second = np.nonzero(np.triu(setup.pair_mask))
    arrival, gain = mirror_echo(setup, first, second, wall.depth, wall.slope)
    z = np.maximum(wall.depth_at(x), setup.medium.water_path + setup.wavelength)
    flight, size = rays.one_way(setup, x[:, None] - setup.probe.element_x, z[:, None])
    lag = flight[:, first] + flight[:, second] + rays.time_offset(setup) - arrival
    echoes = setup.pulse.gabor().waveform(lag.astype(np.float32), 2) @ np.array([1, 1j])
    weight = size[:, first] * size[:, second]
    focused = np.abs(np.mean(weight * echoes * gain / gain.max(), axis=1))
    return np.asarray(focused / np.sqrt(np.mean(weight**2, axis=1) + 1e-300))
