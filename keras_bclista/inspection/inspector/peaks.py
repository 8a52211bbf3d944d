"""Reflectors in a sparse map: one entry for each, not one for each pixel."""

import math
from typing import Any, NamedTuple

import numpy as np
from keras import ops

from keras_bclista.inspection.inspector.table import MOST_PEAKS
from keras_bclista.layers import images
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import pick
from keras_bclista.physics.beam import typical_spot
from keras_bclista.physics.setup import Setup

_SMOOTHING_WAVELENGTHS = 0.2
_REACH_WAVELENGTHS = 0.6
_UNEXPLAINED_SHARE = 0.6
_HARDLY_FITTED = 0.2
_ALONE, _ALONE_WAVELENGTHS = 1.6, 1.0  # all of the map nearby, over a peak's own share


class Peaks(NamedTuple):
    """(batch, peak) each. An unused place has an amplitude of 0."""

    x: Tensor
    z: Tensor
    amplitude: Tensor
    pixel: Tensor
    tfm_only: Tensor


class PeakReader(TableLayer):
    """Each local maximum of the smoothed map takes the pixels that are nearest to it."""

    def __init__(self, setup: Setup, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.grid = grid = setup.grid
        steps = np.array([grid.z_step, grid.x_step])
        deviation = _SMOOTHING_WAVELENGTHS * setup.wavelength / steps
        self.along_z = self.add_table("along_z", images.averaging(grid.num_z, deviation[0], True))
        self.along_x = self.add_table("along_x", images.averaging(grid.num_x, deviation[1], True))

        reach = max(_REACH_WAVELENGTHS * setup.wavelength, 1.01 * steps.max())
        self.reach = [math.floor(reach / step) for step in steps]
        self.margin = [2 * pixels + 1 for pixels in self.reach]
        offsets = np.indices([2 * pixels + 1 for pixels in self.margin]).reshape(2, -1).T
        offsets -= self.margin
        places = offsets * steps
        own = np.hypot(*places.T) <= reach
        to_rival = np.linalg.norm(places[:, None] - places[own], axis=-1)
        comes_first = (np.arange(len(places)) < len(places) // 2)[:, None]
        lead = np.hypot(*places[own].T) - to_rival + (comes_first - 0.5) * 1e-6 * reach
        self.rivals = self.add_table("rivals", lead > 0)
        flat = offsets @ [grid.num_x + 2 * self.margin[1], 1]
        self.around = self.add_table("around", flat)
        self.own = self.add_table("own", flat[own])
        self.own_places = self.add_table("own_places", places[own])

        spot = typical_spot(setup, grid.z[-1])
        rows, columns = _ALONE_WAVELENGTHS * setup.wavelength / grid.z_step, 2 * spot / grid.x_step
        self.near_z = self.add_table("near_z", images.averaging(grid.num_z, rows) > 0)
        self.near_x = self.add_table("near_x", images.averaging(grid.num_x, columns) > 0)
        self.derivatives = self.add_table("derivatives", _derivatives())
        self.most_shift = setup.wavelength / 4

    def call(
        self,
        strength: Tensor,
        image: Tensor,
        residual: Tensor,
        clutter: Tensor,
        inside: Tensor = 1.0,
    ) -> Peaks:
        """The peaks that stand highest above the `clutter`. All arguments are magnitudes.

        A peak of the back-projected `image` that stays in the `residual` is one too: side lobes
        leave with their reflector's echoes, but a flaw that the fit has missed does not.
        """
        unfitted = images.nearby_max(strength, *self.reach) < _HARDLY_FITTED * image
        missed = images.summits(image) & unfitted & (residual > _UNEXPLAINED_SHARE * image)
        missed_size = images.nearby_max(ops.where(missed, image, 0.0), 1, 1)
        cap = ops.where(missed_size > 0, ops.relu(image - 0.7 * missed_size), 0.0)
        weights = strength + cap
        smooth = images.filtered(weights, self.along_z, self.along_x)
        is_summit = images.summits(smooth)
        rank = ops.where(is_summit, ops.maximum(smooth, missed_size) / clutter, 0.0)

        num_z, num_x = self.grid.num_z, self.grid.num_x
        best, pixel = ops.top_k(_flat(rank), min(MOST_PEAKS, num_z * num_x))
        row, column = pixel // num_x, pixel % num_x
        centre = (row + self.margin[0]) * (num_x + 2 * self.margin[1]) + column + self.margin[1]

        def window(values: Tensor, offsets: Tensor) -> Tensor:
            padded = ops.pad(values, [(0, 0), *[(pixels, pixels) for pixels in self.margin]])
            return pick(_flat(padded), centre[..., None] + ops.cast(offsets, "int32"))

        taken = ops.matmul(window(ops.cast(is_summit, "float32"), self.around), self.rivals)
        owned = ops.where(taken > 0, 0.0, window(weights, self.own))
        total = ops.sum(owned, axis=-1)
        shift = ops.matmul(owned, self.own_places) / ops.maximum(total, 1e-30)[..., None]
        tfm_size = pick(_flat(missed_size), pixel)
        x = self.grid.x_start + self.grid.x_step * ops.cast(column, "float32") + shift[..., 1]
        z = self.grid.z_start + self.grid.z_step * ops.cast(row, "float32") + shift[..., 0]

        # A map's pixels can cancel each other, so their sum overstates an echo. And where a
        # reflector is alone, the image's own summit is the likeliest place for it.
        place, height, has_summit = self._summit(image, pixel)
        has_summit &= images.size(ops.stack([place[0] - x, place[1] - z], 2)) < self.most_shift
        has_summit &= pick(_flat(inside * ops.ones_like(image)), pixel) > 0
        nearby = pick(_flat(images.filtered(weights * inside, self.near_z, self.near_x)), pixel)
        alone = has_summit & (nearby < _ALONE * total)
        shrinkage = pick(_flat(residual), pixel) * ops.cast(has_summit, "float32")
        amplitude = ops.where(
            alone | (tfm_size > 0), height, ops.minimum(total + shrinkage, height)
        )
        return Peaks(
            x=ops.where(alone, place[0], x),
            z=ops.where(alone, place[1], z),
            amplitude=amplitude * ops.cast(best > 0, "float32"),
            pixel=pixel,
            tfm_only=tfm_size > 0,
        )

    def _summit(self, image: Tensor, pixel: Tensor) -> tuple[tuple[Tensor, Tensor], Tensor, Tensor]:
        """The Gaussian through the image around its brightest pixel beside each `pixel`: where it
        peaks, how high, and whether it does so nearby."""
        grid, steps = self.grid, np.array([-1, 0, 1], "int32")

        def around(centre: Tensor) -> Tensor:
            rows = ops.clip(centre[..., None] // grid.num_x + steps, 0, grid.num_z - 1)
            columns = ops.clip(centre[..., None] % grid.num_x + steps, 0, grid.num_x - 1)
            return ops.reshape(
                rows[..., None] * grid.num_x + columns[..., None, :], (-1, centre.shape[1], 9)
            )

        beside = around(pixel)
        top = pick(beside, images.argmax(pick(_flat(image), beside)), 2)
        logs = ops.log(pick(_flat(image), around(top)) + 1e-20)
        value, by_x, by_z, xx, zz, xz = ops.unstack(ops.matmul(logs, self.derivatives), axis=-1)
        determinant = ops.maximum(xx * zz - xz * xz, 1e-9)
        right, down = (xz * by_z - zz * by_x) / determinant, (xz * by_x - xx * by_z) / determinant
        row, column = (ops.cast(part, "float32") for part in (top // grid.num_x, top % grid.num_x))
        found = (xx < 0) & (ops.maximum(ops.abs(right), ops.abs(down)) < 1)
        found &= (ops.minimum(row, column) > 0) & (row < grid.num_z - 1) & (column < grid.num_x - 1)
        rise = ops.where(found, (by_x * right + by_z * down) / 2, np.float32(0))
        place = (
            grid.x_start + grid.x_step * (column + right),
            grid.z_start + grid.z_step * (row + down),
        )
        return place, ops.exp(value + ops.clip(rise, 0, 0.2)), found


def _derivatives() -> np.ndarray:
    """(9, 6): a 3 x 3 patch's value, and its differences along x, z, xx, zz and xz."""
    same, first, second = np.array([[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]])
    orders = [
        (same, same),
        (same, first),
        (first, same),
        (same, second),
        (second, same),
        (first, first),
    ]
    return np.stack([np.outer(down, across).ravel() for down, across in orders], axis=1)


def at(image: Tensor, peaks: Peaks) -> Tensor:
    return pick(_flat(image), peaks.pixel)


def _flat(image: Tensor) -> Tensor:
    return ops.reshape(image, (-1, image.shape[1] * image.shape[2]))
