"""Small windows around the strongest echoes, stacked into one image for the solver."""

import math
from typing import NamedTuple

import numpy as np
from keras import ops

from keras_bclista.layers import images
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.compiled import gather

_MARGIN = (2, 3)  # the rows and columns around a pixel that an update looks at
_PIXELS = 2400  # of all windows; with fewer, a layer's time goes into starting its operations
_MIN_WINDOWS = 3  # a round takes that many echoes, however large their PSFs


class Layout(NamedTuple):
    """Where some points of the grid lie in the mosaic. Each is solved in one window, and shows
    as a neighbour in any other that it falls into."""

    pixels: Tensor  # (1, row, column): the grid's pixel at each place of the mosaic
    slots: Tensor  # (1, row, column): which point lies there, counted from 1; 0 for none
    homes: Tensor  # (point,): its flat place in the mosaic
    is_placed: Tensor  # (point,), 1 or 0

    def spread(self, values: Tensor) -> Tensor:
        """From (point, channel) to (1, row, column, channel)."""
        return gather(ops.pad(values, [(1, 0), (0, 0)]), self.slots)

    def collect(self, mosaic: Tensor) -> Tensor:
        return gather(ops.reshape(mosaic, (-1, 2)), self.homes) * self.is_placed[:, None]


class Mosaic:
    """On a grid of (view, z, x) `shape`, a window takes the points within `reach` pixels."""

    def __init__(self, shape: tuple[int, int, int], reach: tuple[int, int]) -> None:
        self.shape = shape
        self.reach = [min(each, length - 1) for each, length in zip(reach, shape[1:], strict=True)]
        self.half = [each + margin for each, margin in zip(self.reach, _MARGIN, strict=True)]
        self.height, self.width = (2 * each + 1 for each in self.half)
        self.num_windows = max(_PIXELS // (self.height * self.width), _MIN_WINDOWS)

    def __call__(self, points: Tensor, is_wanted: Tensor, priority: Tensor) -> Layout:
        """All are (point,). Windows are centred on the points of highest, positive `priority`."""
        places = images.coordinates(points, self.shape)
        apart = [ops.abs(each[:, None] - each) for each in map(_as_float, places)]
        is_near = (apart[0] < 1) & (apart[1] <= self.reach[0]) & (apart[2] <= self.reach[1])
        near, free, centres, taken = _as_float(is_near), is_wanted, [], []
        for _ in range(self.num_windows):
            best, centre = ops.top_k(priority * free, 1)
            centres.append(centre)
            taken.append(gather(near, centre) * (free * _as_float(best > 0)))
            free = free - taken[-1][0]
        view, row, column = (gather(each, ops.concatenate(centres)) for each in places)
        top, left, owned = row - self.half[0], column - self.half[1], ops.concatenate(taken)
        is_placed = ops.sum(owned, axis=0)

        corners = (ops.arange(self.num_windows) * self.height - top) * self.width - left
        homes = ops.sum(ops.cast(owned, "int32") * corners[:, None], axis=0)
        homes += (places[1] * self.width + places[2]) * ops.cast(is_placed, "int32")

        _, num_z, num_x = self.shape
        rows = top[:, None, None] + np.arange(self.height, dtype="int32")[:, None]
        columns = left[:, None, None] + np.arange(self.width, dtype="int32")
        pixels = (view[:, None, None] * num_z + ops.clip(rows, 0, num_z - 1)) * num_x
        pixels += ops.clip(columns, 0, num_x - 1)
        exists = (rows >= 0) & (rows < num_z) & (columns >= 0) & (columns < num_x)
        exists &= ops.max(owned, axis=1)[:, None, None] > 0
        numbers = is_placed * np.arange(1, points.shape[0] + 1, dtype="float32")
        slots = gather(ops.scatter(points[:, None], numbers, (math.prod(self.shape),)), pixels)
        slots = ops.cast(slots * _as_float(exists), "int32")
        flat = (ops.reshape(each, (1, -1, self.width)) for each in (pixels, slots))
        return Layout(next(flat), next(flat), homes, is_placed)


def _as_float(values: Tensor) -> Tensor:
    return ops.cast(values, "float32")
