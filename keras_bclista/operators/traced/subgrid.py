"""Rays and images between the pixels. Positions are in m, and a `view` is its index."""

import math
from typing import NamedTuple

import numpy as np
from keras import ops

from keras_bclista.layers import images
from keras_bclista.layers.base import Tensor
from keras_bclista.operators.traced.gram import Complex
from keras_bclista.operators.traced.rays import Legs, RayTable, RoundTrips
from keras_bclista.physics.setup import Setup

_CELL = np.indices((2, 2), "float32").reshape(2, -1)  # the rows and columns of its corners
_SINC_PIXELS = 3  # each way; a cubic is off by 2 %, which is all that bounds a hole's size


class Wavefronts(NamedTuple):
    """The rays at some points. `slowness` is, for the way out and back, the (point, source)
    gradient of the delay in samples per m, as x + 1j z."""

    trips: RoundTrips
    slowness: tuple[Complex, Complex]
    powers: list[Tensor]  # each source's fraction of the echo's energy, on both ways
    gradient: Complex  # (point,): of the mean arrival, so it points along the beam


def mean_over_pairs(powers: list[Tensor], out: Tensor, back: Tensor) -> Tensor:
    """(point,): of the sum of a (point, firing) and a (point, receiver) value."""
    return ops.sum(powers[0] * out, axis=1) + ops.sum(powers[1] * back, axis=1)


class Subgrid:
    def __init__(self, setup: Setup, ray_table: RayTable) -> None:
        self.grid = setup.grid
        self.ray_table = ray_table
        self.turn = 2 * math.pi * setup.pulse.frequency / setup.sampling.rate  # rad a sample

    def place(self, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """The fractional row and column, moved onto the grid if they lie beyond it."""
        grid = self.grid
        return (
            ops.clip((z - grid.z_start) / grid.z_step, 0, grid.num_z - 1),
            ops.clip((x - grid.x_start) / grid.x_step, 0, grid.num_x - 1),
        )

    def is_imaged(self, x: Tensor, z: Tensor) -> Tensor:
        (left, right), (top, bottom) = (
            axis[[0, -1]].tolist() for axis in (self.grid.x, self.grid.z)
        )
        return ops.cast((x >= left) & (x <= right) & (z >= top) & (z <= bottom), "float32")

    def pixel(self, view: Tensor, row: Tensor, column: Tensor) -> Tensor:
        row, column = (
            ops.cast(ops.clip(each + 0.5, 0, length - 1), "int32")
            for each, length in [(row, self.grid.num_z), (column, self.grid.num_x)]
        )
        return (view * self.grid.num_z + row) * self.grid.num_x + column

    def nearest(self, image: Tensor, view: Tensor, x: Tensor, z: Tensor) -> Tensor:
        return images.at(image, self.pixel(view, *self.place(x, z)))

    def linear(self, image: Tensor, view: Tensor, x: Tensor, z: Tensor) -> Tensor:
        """Of a smooth (view, z, x) image."""
        row, column = (each[..., None] for each in self.place(x, z))
        rows = ops.floor(row) + _CELL[0]
        columns = ops.floor(column) + _CELL[1]
        weights = (1 - ops.abs(row - rows)) * (1 - ops.abs(column - columns))
        return ops.sum(weights * images.at(image, self.pixel(view[..., None], rows, columns)), -1)

    def wavefronts(self, view: Tensor, x: Tensor, z: Tensor) -> Wavefronts:
        """At (point,) positions, from the three nearest pixels."""
        grid = self.grid
        (row, column) = self.place(x, z)
        top = ops.round(row)
        left = ops.round(column)
        down, right = (
            ops.where((exact > near) | (near < 1), 1.0, -1.0)
            for exact, near in [(row, top), (column, left)]
        )
        rows = ops.stack([top, top + down, top])
        columns = ops.stack([left, left, left + right])
        trips = self.ray_table(ops.reshape(self.pixel(view, rows, columns), (-1,)))

        def moved(side: int) -> tuple[Legs, Complex]:
            delays, gains, phases = trips[side]
            here, below, beside = ops.split(delays, 3)
            per_column = (beside - here) * right[:, None]
            per_row = (below - here) * down[:, None]
            later = per_column * (column - left)[:, None] + per_row * (row - top)[:, None]
            slowness = Complex(per_column / grid.x_step, per_row / grid.z_step)
            return Legs(here + later, gains[: x.shape[0]], phases[: x.shape[0]]), slowness

        back = moved(1)
        out = back if trips.out is trips.back else moved(0)
        squares = (ops.square(legs.gains) + 1e-30 for legs, _ in (out, back))
        powers = [each / ops.sum(each, axis=1, keepdims=True) for each in squares]
        gradient = Complex(
            *(mean_over_pairs(powers, *each) for each in zip(out[1], back[1], strict=True))
        )
        return Wavefronts(RoundTrips(out[0], back[0]), (out[1], back[1]), powers, gradient)

    def iq(
        self,
        image: Tensor,
        view: Tensor,
        x: Tensor,
        z: Tensor,
        gradient: Complex,
        fine: bool = False,
    ) -> Complex:
        """A (view, z, x, 2) image at (..., point) positions, by cubic convolution, or if
        `fine` by a windowed sinc. A pixel is half a period deep, so the carrier, of the arrival's
        `gradient`, is taken out first."""
        grid = self.grid
        row, column = self.place(x, z)
        kernel, reach = (_lanczos, _SINC_PIXELS) if fine else (_keys, 2)
        taps = np.arange(1 - reach, 1 + reach, dtype="float32")
        rows, columns = (ops.floor(each)[..., None] + taps for each in (row, column))
        down, right = (
            Complex.turned_by(self.turn * step * slope[..., None] * offset).masked(kernel(offset))
            for offset, step, slope in [
                (rows - row[..., None], grid.z_step, gradient.imag),
                (columns - column[..., None], grid.x_step, gradient.real),
            ]
        )
        pixels = self.pixel(view[..., None, None], rows[..., None], columns[..., None, :])
        values = Complex.of(images.at(image, pixels))
        lines = values.times(Complex(*(each[..., None, :] for each in right))).summed(-1)
        return lines.times(down).summed(-1)


def _keys(offset: Tensor) -> Tensor:
    """Keys' cubic kernel, within two pixels."""
    d = ops.abs(offset)
    return ops.where(d < 1, (1.5 * d - 2.5) * d * d + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2)


def _lanczos(offset: Tensor) -> Tensor:
    """Along the last axis, the weights of pixels so far away. They add up to 1."""
    angle = math.pi * ops.maximum(ops.abs(offset), 1e-3)
    weights = ops.sin(angle) * ops.sin(angle / _SINC_PIXELS) / ops.square(angle)
    return weights / ops.sum(weights, axis=-1, keepdims=True)
