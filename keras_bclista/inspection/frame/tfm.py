"""The TFM image, from the back-projection and without another pass over the A-scans.

The two differ by the back wall's echo, which fills a few rows, and by the matched filter, which
lengthens every echo along the beam.
"""

import math
from typing import Any

import numpy as np
from keras import ops
from scipy import ndimage, signal

from keras_bclista.inspection.frame.peaks import Peaks
from keras_bclista.inspection.frame.wall import WallEcho
from keras_bclista.layers import images
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.operators.pairs import Pairs
from keras_bclista.operators.traced.gram import Complex, Gram
from keras_bclista.operators.traced.rays import RayTable, is_two_way
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.views import DIRECT_VIEW

_WALL_LEVEL = 0.01  # of its peak, at the first and the last of its rows
_NUM_CHECKED = 48  # peaks, for traces that the wall's removal has left further up
_LATTICE = 20  # points each way at which the filter is designed; it changes slowly
_NUM_TAPS = 2  # on each side
_RIDGE = 2e-3  # holds the gain at the band's edges to about 4


class TFMImage(TableLayer):
    """Input: the (view, z, x, 2) image without the wall, and the `WallEcho` if there is one.

    Output: (view, z, x), the delay-and-sum envelope, in the image's units.
    """

    def __init__(
        self, setup: Setup, pairs: Pairs, ray_table: RayTable, curvature: float = 0.0, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.setup, self.ray_table, self.places = setup, ray_table, pairs.places
        self.curvature = curvature  # of the wall
        self.gram = Gram(setup, *setup.pulse.band())
        reach = setup.pulse.half_duration(_WALL_LEVEL) * setup.medium.velocity / math.sqrt(2)
        self.wall_rows = math.ceil(reach / setup.grid.z_step)  # on each side
        self.elements = self.add_table("elements", setup.distinct_pairs)
        repeats = 1.0 + (np.diff(setup.distinct_pairs, axis=0).T != 0) * (not setup.firings)
        repeats *= (1 + is_two_way(setup)) / math.sqrt(setup.pair_mask.sum())
        self.pair_weights = self.add_table("pair_weights", repeats)
        self.steps, taps = zip(*(_sharpening(setup, view) for view in setup.views), strict=True)
        self.taps = self.add_table("taps", np.array(taps))

    def call(self, image: Tensor, wall: WallEcho | None = None) -> Tensor:
        views = ops.split(image, len(self.steps))
        if wall is not None:
            direct = self.setup.views.index(DIRECT_VIEW)
            views[direct] += self._image_of(wall, direct)
        return ops.concatenate([self._sharpened(view, at) for at, view in enumerate(views)])

    def borne_out(self, image: Tensor, wall: WallEcho, peaks: Peaks) -> Tensor:
        """(view, peak): the fraction of the image that remains with the wall's echo put back.

        Taking it out also cuts other echoes that cross it, which leaves traces above its rows.
        """
        pulse, rate = self.setup.pulse, self.setup.sampling.rate
        view, count = self.setup.views.index(DIRECT_VIEW), min(_NUM_CHECKED, peaks.x.shape[1])
        pixels, x, z = (each[view, :count] for each in (peaks.pixel, peaks.x, peaks.z))
        arrivals, gains, phases = self.ray_table(pixels).of_pairs(self.elements)
        lags = (wall.arrivals[:, None] - arrivals) / rate
        gains *= self.pair_weights * ops.exp(-ops.minimum(pulse.alpha / 2 * ops.square(lags), 30))
        focusing = Complex.turned_by(2 * math.pi * pulse.frequency * lags + phases).masked(gains)
        own = images.at(image, pixels)
        whole = own + Complex(*map(ops.transpose, focusing)).applied_to(wall.amplitudes)
        is_above = (
            wall.plane.depth_at(x, self.curvature) - z > self.wall_rows * self.setup.grid.z_step
        )
        lost = (1 - images.magnitude(whole) / (images.magnitude(own) + 1e-20)) * ops.cast(
            is_above, "float32"
        )
        others = [(view, len(self.steps) - view - 1), (0, peaks.x.shape[1] - count)]
        return 1 - ops.pad(lost[None], others)

    def _image_of(self, wall: WallEcho, view: int) -> Tensor:
        grid, mask, half = self.setup.grid, self.setup.pair_mask, self.wall_rows
        depths = wall.plane.depth_at(grid.x.astype("float32"), self.curvature)
        first = ops.cast(ops.round((depths - grid.z_start) / grid.z_step), "int32") - half
        offsets, columns = np.arange(2 * half + 1, dtype="int32")[:, None], ops.arange(grid.num_x)
        rows = view * grid.num_z + ops.clip(first + offsets, 0, grid.num_z - 1)
        band = self.gram.image_of(
            self.ray_table(ops.reshape(rows * grid.num_x + columns, (-1,))),
            ops.reshape(gather(wall.amplitudes, self.places), (*mask.shape, 2))
            * np.float32(mask[..., None] / math.sqrt(mask.sum())),
            ops.reshape(gather(wall.arrivals, self.places), mask.shape),
        )
        fade = signal.windows.tukey(len(offsets) + 2, 0.3).astype("float32")[1:-1, None, None]
        band = ops.pad(ops.reshape(band, (-1, grid.num_x, 2)) * fade, [(1, 1), (0, 0), (0, 0)])
        within = ops.clip(ops.arange(grid.num_z)[:, None] - first + 1, 0, len(offsets) + 1)
        return gather(ops.reshape(band, (-1, 2)), within * grid.num_x + columns)

    def _sharpened(self, image: Tensor, view: int) -> Tensor:
        parts, (down, right) = ops.unstack(image, axis=-1), self.steps[view]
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
    grid, pulse = setup.grid, setup.pulse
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
    omega, offsets = 2 * np.pi * pulse.frequency, np.linspace(0, 5, 21)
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

    turn, taps = omega * on_grid(mean), [on_grid(weights[..., 0])]
    for distance in distances[1:]:
        taps += [
            on_grid(weights[..., distance]) * wave(distance * turn) for wave in (np.cos, np.sin)
        ]
    rows, columns = (_NUM_TAPS * np.abs(step)).astype(int)
    has_neighbours = np.zeros(turn.shape, bool)
    has_neighbours[rows : grid.num_z - rows, columns : grid.num_x - columns] = step.any()
    unchanged = np.eye(len(taps))[0, :, None, None]
    return step.astype(int).tolist(), np.where(has_neighbours, taps, unchanged)
