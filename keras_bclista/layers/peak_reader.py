"""Reflectors in a sparse map: one entry for each, not one for each pixel."""

import math
from typing import Any, NamedTuple

import numpy as np
from keras import ops

from keras_bclista.layers import images
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import pick
from keras_bclista.physics.setup import Setup

_SMOOTHING_WAVELENGTHS = 0.2  # joins the pixels around one point, but not a resolvable pair
_REACH_WAVELENGTHS = 0.6


class Clusters(NamedTuple):
    """(image, peak) each, best first. An unused entry has a `total` of 0."""

    pixel: Tensor  # the local maximum, counted through (z, x)
    x: Tensor  # the centroid, in m
    z: Tensor
    total: Tensor
    members: Tensor  # (image, peak, pixel): what it takes of each pixel that `around` returns


class PeakReader(TableLayer):
    """Each local maximum of the smoothed map takes the pixels that are nearest to it.

    Input: (image, z, x) magnitudes. The `max_peaks` that stand highest over `clutter` are read;
    one counts as at least as high as `min_height`. Output: `Clusters`.
    """

    def __init__(self, setup: Setup, max_peaks: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.grid = grid = setup.grid
        self.num_peaks = min(max_peaks, grid.num_z * grid.num_x)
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
        self.of_rivals = self.add_table("of_rivals", flat)
        self.of_members = self.add_table("of_members", flat[own])
        self.member_places = self.add_table("member_places", places[own])

    def call(self, weights: Tensor, clutter: Tensor = 1.0, min_height: Tensor = 0.0) -> Clusters:
        grid, smooth = self.grid, images.filtered(weights, self.along_z, self.along_x)
        is_peak = ops.cast(images.local_maxima(smooth), "float32")
        rank = is_peak * ops.maximum(smooth, min_height) / clutter
        best, pixel = ops.top_k(images.flat(rank), self.num_peaks)
        taken = ops.matmul(self._window(is_peak, pixel, self.of_rivals), self.rivals)
        is_own = (taken <= 0) & (best > 0)[..., None]
        members = self.around(weights, pixel) * ops.cast(is_own, "float32")
        total = ops.sum(members, axis=-1)
        shift = ops.matmul(members, self.member_places) / ops.maximum(total, 1e-30)[..., None]
        row, column = (
            ops.cast(each, "float32") for each in (pixel // grid.num_x, pixel % grid.num_x)
        )
        x = grid.x_start + grid.x_step * column + shift[..., 1]
        return Clusters(pixel, x, grid.z_start + grid.z_step * row + shift[..., 0], total, members)

    def around(self, image: Tensor, pixel: Tensor) -> Tensor:
        """(image, peak, pixel): the values within reach of each peak."""
        return self._window(image, pixel, self.of_members)

    def _window(self, image: Tensor, pixel: Tensor, offsets: Tensor) -> Tensor:
        row, column = pixel // self.grid.num_x, pixel % self.grid.num_x
        padded = ops.pad(image, [(0, 0), *[(pixels, pixels) for pixels in self.margin]])
        centre = (row + self.margin[0]) * padded.shape[2] + column + self.margin[1]
        return pick(images.flat(padded), centre[..., None] + ops.cast(offsets, "int32"))
