"""Between a map and what lies at each distance from the midpoint of a pair of elements."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from keras import ops

from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.operators import factorization
from keras_bclista.operators.slice_group import add
from keras_bclista.physics.setup import Setup


class Midpoints(TableLayer):
    """Of all even slices, or all odd ones. Their groups share this step, which moves the most data.

    Columns are (x, z and channel and batch), and points (distance and z, channel and batch,
    midpoint).
    """

    def __init__(self, setup: Setup, parity: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        distances, index = factorization.midpoint_distances(setup, parity)
        self.count = len(index)
        self.num_distances = len(distances)
        self.num_z = setup.grid.num_z
        num_x = setup.grid.num_x
        diagonals = index * self.count + np.arange(self.count)[:, None]
        self.diagonals = self.add_table("diagonals", diagonals)
        columns = factorization.sources(diagonals, self.num_distances * self.count, -1)
        self.sources = self.add_table("sources", np.where(columns < 0, num_x, columns % num_x))

    def columns(self, of_groups: Sequence[Tensor]) -> Tensor:
        """From each group's points. A later group has fewer midpoints, which lie in the middle."""
        points = of_groups[-1]
        for wider in reversed(of_groups[:-1]):
            margin = (wider.shape[2] - points.shape[2]) // 2
            points = wider + ops.pad(points, [(0, 0), (0, 0), (margin, margin)])
        lines = ops.transpose(ops.reshape(points, (self.num_distances, -1, self.count)), (0, 2, 1))
        lines = ops.reshape(lines, (self.num_distances * self.count, -1))
        return ops.sum(gather(lines, self.diagonals), axis=0)

    def points(self, columns: Tensor) -> Tensor:
        """`columns` ends with one extra row of zeros."""
        lines = add(ops.unstack(gather(columns, self.sources)))
        points = ops.transpose(ops.reshape(lines, (self.num_distances, self.count, -1)), (0, 2, 1))
        return ops.reshape(points, (self.num_distances * self.num_z, -1, self.count))
