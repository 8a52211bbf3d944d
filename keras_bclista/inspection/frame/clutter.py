"""The level of noise, grain and plies around each pixel."""

import math
from typing import Any

import numpy as np
from keras import ops

from keras_bclista.layers import images
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.physics.beam import typical_psf_width, visibility
from keras_bclista.physics.setup import Setup

# How far around a pixel it is measured: some hundred resolution cells.
_DEPTH_WAVELENGTHS, _WIDTH_PSFS = 4, 5
_LAYER_DEPTH_WAVELENGTHS = 0.8  # about the height of one ply's echo
_LAYER_WEIGHT = 0.7  # its few pixels make a rough estimate
_MAX_OVER_ITS_DEPTH = 2.0  # in amplitude; a brighter patch is porosity, and no clutter


class ClutterLevel(TableLayer):
    """Input: a (view, z, x) magnitude, the mask of the part's interior, and an `exponent`.

    Output: (2, view, z, x), the rms level around each pixel and in its thin layer, from the mean of
    that power of the magnitude. The smaller the exponent, the less a few flaws move it.
    A patch far brighter than the rest of its depth, such as porosity, does not.
    """

    def __init__(self, setup: Setup, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        grid, rows = setup.grid, setup.wavelength / setup.grid.z_step
        columns = _WIDTH_PSFS * typical_psf_width(setup, grid.z.mean()) / grid.x_step
        self.along_z, self.within_layer, self.along_x = (
            self.add_table(name, images.averaging(length, reach))
            for name, length, reach in [
                ("along_z", grid.num_z, _DEPTH_WAVELENGTHS * rows),
                ("within_layer", grid.num_z, _LAYER_DEPTH_WAVELENGTHS * rows),
                ("along_x", grid.num_x, columns),
            ]
        )
        self.heard = self.add_table("heard", 1.0 * (visibility(setup) >= 1))
        self.is_curved = setup.is_curved
        if (
            self.is_curved
        ):  # (both ways, z, x): layers, and the surface's ringing, follow the surface
            top = setup.top_z(grid.x)
            shifts = (
                np.rint((top - top.min()) / grid.z_step).astype(int)
                * np.array([1, -1])[:, None, None]
            )
            moved = (np.arange(grid.num_z)[:, None] + shifts) % grid.num_z
            self.flattening = self.add_table(
                "flattening", moved * grid.num_x + np.arange(grid.num_x)
            )

    def call(self, magnitude: Tensor, interior: Tensor, exponent: float) -> Tensor:
        weights = self.heard * interior + 1e-6
        if not self.is_curved:
            return self._level(magnitude, weights, exponent)
        flat = (
            gather(images.flat(each), self.flattening[0], axis=1) for each in (magnitude, weights)
        )
        shape = (2, magnitude.shape[0], -1)
        levels = ops.reshape(self._level(next(flat), next(flat), exponent), shape)
        return gather(levels, self.flattening[1], axis=2)

    def _level(self, magnitude: Tensor, weights: Tensor, exponent: float) -> Tensor:
        powers = ops.exp(exponent * ops.log(magnitude + 1e-20)) * weights
        across = [ops.matmul(part, ops.transpose(self.along_x)) for part in (powers, weights)]
        means = []
        for along_z in (self.along_z, self.within_layer):
            sums, counts = (ops.matmul(along_z, part) for part in across)
            of_depth = ops.sum(sums, 2, keepdims=True) / ops.sum(counts, 2, keepdims=True)
            means.append(ops.minimum(sums / counts, of_depth * _MAX_OVER_ITS_DEPTH**exponent))
        mean = ops.stack([means[0], means[1] * _LAYER_WEIGHT**exponent])
        rayleigh_mean = math.gamma(1 + exponent / 2)  # of that power, at an rms of 1
        return ops.exp(ops.log(mean / rayleigh_mean) / exponent)
