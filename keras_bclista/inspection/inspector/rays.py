"""The rays from each element to each pixel, as tables in the graph."""

from typing import Any

import numpy as np
from keras import ops

from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup


class Rays(TableLayer):
    """Pixels and elements at one distance from each other share an entry."""

    def __init__(self, setup: Setup, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.grid = setup.grid
        flight, gain, index = rays.by_distance(setup)
        delays = (flight + rays.time_offset(setup) / 2) * setup.sampling.rate
        gain /= gain.max(axis=1, keepdims=True) + 1e-300
        self.num_distances = flight.shape[1]
        self.distances = self.add_table("distances", index.T)
        self.values = self.add_table("values", np.stack([delays.ravel(), gain.ravel()], axis=1))
        self.alive = self.add_table("alive", 1.0 * setup.pair_mask.any(axis=0))

    def to(self, pixels: Tensor) -> tuple[Tensor, Tensor]:
        """(..., element): delays in samples, which add up to an arrival, and gains of unit norm."""
        pixels = ops.cast(pixels, "int64")
        row, column = pixels // self.grid.num_x, pixels % self.grid.num_x
        values = gather(
            self.values, row[..., None] * self.num_distances + gather(self.distances, column)
        )
        gains = values[..., 1] * self.alive
        return values[..., 0], gains * ops.rsqrt(
            ops.sum(ops.square(gains), -1, keepdims=True) + 1e-20
        )
