"""From a back-projection to its TFM image, without another pass over the A-scans.

The two differ by the matched filter, which lengthens every echo along the beam.
"""

import math
from typing import Any

import numpy as np
from keras import ops
from scipy import ndimage

from keras_bclista.layers import images
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.operators.traced.gram import Complex
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup

_LATTICE = 20  # points each way at which the filter is designed; it changes slowly
_NUM_TAPS = 2  # on each side
_RIDGE = 2e-3  # holds the gain at the band's edges to about 4


class Sharpening(TableLayer):
    """Input: the (view, z, x, 2) back-projection. Output: (view, z, x), the TFM envelope."""

    def __init__(self, setup: Setup, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.steps, taps = zip(*(_sharpening(setup, view) for view in setup.views), strict=True)
        self.taps = self.add_table("taps", np.array(taps))

    def call(self, image: Tensor) -> Tensor:
        views = ops.split(image, len(self.steps))
        return ops.concatenate([self._sharpened(view, at) for at, view in enumerate(views)])

    def _sharpened(self, image: Tensor, view: int) -> Tensor:
        parts = ops.unstack(image, axis=-1)
        (down, right) = self.steps[view]
        centre, *taps = ops.unstack(self.taps[view])
        real, imag = Complex(*parts).masked(centre)
        for distance in range(1, _NUM_TAPS + 1):
            after, before = (
                Complex(*(images.shifted(part, step * down, step * right) for part in parts))
                for step in (distance, -distance)
            )
            cosine, sine = taps[2 * distance - 2 : 2 * distance]
            real += cosine * (after.real + before.real) - sine * (after.imag - before.imag)
            imag += cosine * (after.imag + before.imag) + sine * (after.real - before.real)
        return ops.sqrt(ops.square(real) + ops.square(imag))


def _sharpening(setup: Setup, view: str) -> tuple[list[int], np.ndarray]:
    """A step along the beam, in pixels; and (tap, z, x) weights for the pixels so many steps away.

    They turn a point's matched image into its TFM image along that line. Both are about Gaussian.
    The centre's weight comes first, then the real and the imaginary part of each further one.
    """
    grid = setup.grid
    pulse = setup.pulse
    x, z = (np.linspace(axis[0], axis[-1], _LATTICE) for axis in (grid.x, grid.z))
    here = rays.route(setup, x, z[:, None], view)
    powers = [np.abs(gain) ** 2 + 1e-300 for gain in here[1::2]]
    loudness = powers[0].sum(-1) * powers[1].sum(-1)

    def lags(down: float, right: float) -> tuple[np.ndarray, np.ndarray]:
        """Their mean and their variance over the pairs, from each point to one so far away."""
        there = rays.route(setup, x + right * grid.x_step, z[:, None] + down * grid.z_step, view)
        mean = variance = np.zeros(())
        for power, lag in zip(powers, map(np.subtract, there[::2], here[::2]), strict=True):
            own = np.average(lag, axis=-1, weights=power)
            mean = mean + own
            variance = variance + np.average((lag - own[..., None]) ** 2, axis=-1, weights=power)
        return mean, variance

    slopes = np.array([np.average(lags(*way)[0], weights=loudness) for way in np.eye(2)])
    step = np.rint(slopes / np.sum(slopes**2) / math.sqrt(pulse.alpha))  # the echo's deviation
    mean, variance = lags(*step)
    omega = 2 * np.pi * pulse.frequency
    offsets = np.linspace(0, 5, 21)
    of_pulse, of_aperture = (
        each[..., None] for each in (pulse.alpha * mean**2, omega**2 * variance)
    )
    distances = np.arange(_NUM_TAPS + 1)
    responses = sum(
        np.exp(
            -(of_pulse + of_aperture)[..., None] * (offsets[:, None] + side * distances) ** 2 / 2
        )
        for side in (1, -1)
    ) / np.where(distances, 1, 2)
    wanted = np.exp(-(2 * of_pulse + of_aperture) * offsets**2 / 2) - responses[..., 0]
    normal = responses.swapaxes(2, 3) @ responses + _RIDGE * np.eye(len(distances))
    weights = np.linalg.solve(normal, responses.swapaxes(2, 3) @ wanted[..., None])[..., 0]
    weights[..., 0] += 1
    weights /= np.sum(weights * responses[..., 0, :], axis=-1, keepdims=True)

    def on_grid(values: np.ndarray) -> np.ndarray:
        return np.asarray(ndimage.zoom(values, np.divide(setup.views_shape[1:], _LATTICE), order=1))

    turn = omega * on_grid(mean)
    taps = [on_grid(weights[..., 0])]
    for distance in distances[1:]:
        taps += [
            on_grid(weights[..., distance]) * wave(distance * turn) for wave in (np.cos, np.sin)
        ]
    rows, columns = (_NUM_TAPS * np.abs(step)).astype(int)
    has_neighbours = np.zeros(turn.shape, bool)
    has_neighbours[rows : grid.num_z - rows, columns : grid.num_x - columns] = step.any()
    unchanged = np.eye(len(taps))[0, :, None, None]
    return step.astype(int).tolist(), np.where(has_neighbours, taps, unchanged)
