"""The peaks of a frame: those of the sparse map, and those of the image that the fit has missed."""

from typing import Any, NamedTuple

import numpy as np
from keras import ops

from keras_bclista.imaging.subpixel import vertex
from keras_bclista.inspection.frame.table import MAX_PEAKS
from keras_bclista.layers import images
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.peak_reader import PeakReader
from keras_bclista.models.active_set.scene import UNEXPLAINED_FRACTION, Fit, Scene
from keras_bclista.physics.beam import typical_psf_width
from keras_bclista.physics.setup import Setup

_HARDLY_FITTED = 0.2  # the map, over the image
_CAP_ABOVE = 0.7  # of a missed peak's height; its centroid is taken from there up
_ALONE, _ALONE_WAVELENGTHS = 1.6, 1.0  # all of the map nearby, over a peak's own part
_MAX_SHIFT_WAVELENGTHS = 0.25  # from the map's peak to the image's, if they are the same
_MAX_RISE = 0.2  # in nepers, from a pixel to a peak beside it


class Peaks(NamedTuple):
    """(view, peak) each, the most promising first. An unused entry has an amplitude of 0."""

    x: Tensor  # m
    z: Tensor
    amplitude: Tensor
    pixel: Tensor  # counted through (view, z, x)
    tfm_only: Tensor


class PeakFinder(TableLayer):
    """Input: the `Scene`, its `Fit`, and the (view, z, x) clutter that is left. Output: `Peaks`.

    A peak of the image that stays in the residual counts too: side lobes leave with their
    reflector's echoes, but a flaw that the fit has missed does not.
    """

    def __init__(self, setup: Setup, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.setup, grid = setup, setup.grid
        self.read = PeakReader(setup, MAX_PEAKS)
        rows = _ALONE_WAVELENGTHS * setup.wavelength / grid.z_step
        columns = 2 * typical_psf_width(setup, grid.z[-1]) / grid.x_step
        self.near_z = self.add_table("near_z", images.averaging(grid.num_z, rows) > 0)
        self.near_x = self.add_table("near_x", images.averaging(grid.num_x, columns) > 0)

    def call(self, scene: Scene, fit: Fit, clutter: Tensor) -> Peaks:
        image, strength, interior = (
            scene.magnitude,
            images.magnitude(fit.maps),
            scene.masks.interior,
        )
        is_missed = images.local_maxima(image) & (fit.residual > UNEXPLAINED_FRACTION * image)
        is_missed &= images.nearby_max(strength, *self.read.reach) < _HARDLY_FITTED * image
        missed = images.nearby_max(ops.where(is_missed, image, 0.0), 1, 1)
        weights = strength + ops.where(missed > 0, ops.relu(image - _CAP_ABOVE * missed), 0.0)
        clusters = self.read(weights, clutter, missed)
        num_views, num_z, num_x = self.setup.views_shape
        pixel = clusters.pixel + num_z * num_x * np.arange(num_views, dtype="int32")[:, None]

        # A map's pixels can cancel each other, so their sum overstates an echo. And where a
        # reflector is alone, the image's own maximum is the likeliest place for it.
        x, z, height, is_found = self._maximum_beside(image, pixel)
        shift = images.magnitude(ops.stack([x - clusters.x, z - clusters.z], axis=2))
        is_found &= shift < _MAX_SHIFT_WAVELENGTHS * self.setup.wavelength
        is_found &= images.at(interior, pixel) > 0
        nearby = images.at(images.filtered(weights * interior, self.near_z, self.near_x), pixel)
        is_alone, tfm_only = (
            is_found & (nearby < _ALONE * clusters.total),
            images.at(missed, pixel) > 0,
        )
        shrinkage = images.at(fit.residual, pixel) * images.at(interior, pixel)
        amplitude = ops.where(
            is_alone | tfm_only, height, ops.minimum(clusters.total + shrinkage, height)
        )
        return Peaks(
            x=ops.where(is_alone, x, clusters.x),
            z=ops.where(is_alone, z, clusters.z),
            amplitude=amplitude * ops.cast(clusters.total > 0, "float32"),
            pixel=pixel,
            tfm_only=tfm_only,
        )

    def _maximum_beside(self, image: Tensor, pixel: Tensor) -> tuple[Tensor, ...]:
        """The Gaussian through the image around its brightest pixel beside each `pixel`: the x and
        the z at which it peaks, how high, and whether it does so nearby."""
        grid, beside = self.setup.grid, self._neighbours(pixel)
        brightest = ops.one_hot(images.argmax(images.at(image, beside)), 9, dtype="float32")
        top = ops.sum(beside * ops.cast(brightest, "int32"), axis=2)
        logs = ops.log(images.at(image, self._neighbours(top)) + 1e-20)
        rights, crests = vertex(*ops.unstack(ops.reshape(logs, (*top.shape, 3, 3)), axis=3))
        down, height = vertex(*ops.unstack(crests, axis=2))
        right = rights[..., 1] + down * (rights[..., 2] - rights[..., 0]) / 2
        _, row, column = (
            ops.cast(each, "float32") for each in images.coordinates(top, self.setup.views_shape)
        )
        is_found = (ops.abs(right) < 1) & (ops.abs(down) < 1) & (ops.minimum(row, column) > 0)
        is_found &= (row < grid.num_z - 1) & (column < grid.num_x - 1)
        rise = ops.clip(height - logs[..., 4], 0, _MAX_RISE) * ops.cast(is_found, "float32")
        x = grid.x_start + grid.x_step * (column + ops.clip(right, -1, 1))
        z = grid.z_start + grid.z_step * (row + ops.clip(down, -1, 1))
        return x, z, ops.exp(logs[..., 4] + rise), is_found

    def _neighbours(self, pixel: Tensor) -> Tensor:
        """(view, peak, 9), row by row."""
        _, num_z, num_x = shape = self.setup.views_shape
        view, row, column = images.coordinates(pixel[..., None], shape)
        down, right = np.indices((3, 3), "int32").reshape(2, -1) - 1
        rows = view * num_z + ops.clip(row + down, 0, num_z - 1)
        return rows * num_x + ops.clip(column + right, 0, num_x - 1)
