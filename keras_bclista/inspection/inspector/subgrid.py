"""Rays and images between the pixels. Positions are in m, and a `view` is its index."""

import math
from typing import NamedTuple

import numpy as np
from keras import ops

from keras_bclista.inspection.inspector.gram import Complex
from keras_bclista.inspection.inspector.rays import Legs, RayTable, RoundTrips
from keras_bclista.layers import images
from keras_bclista.layers.base import Tensor
from keras_bclista.physics.setup import Setup


class Wavefronts(NamedTuple):
    """The rays at some points. `slowness` is, for the way out and back, the (point, source)
    gradient of the delay in samples per m, as x + 1j z."""

    trips: RoundTrips
    slowness: tuple[Complex, Complex]

    @property
    def powers(self) -> list[Tensor]:
        """Each source's fraction of the echo's energy, on the way out and back."""
        squares = (ops.square(legs.gains) + 1e-30 for legs in self.trips)
        return [each / ops.sum(each, axis=1, keepdims=True) for each in squares]

    def mean(self, out: Tensor, back: Tensor) -> Tensor:
        """(point,): of the sum of a (point, firing) and a (point, receiver) value, over pairs."""
        of_out, of_back = self.powers
        return ops.sum(of_out * out, axis=1) + ops.sum(of_back * back, axis=1)

    @property
    def gradient(self) -> Complex:
        """(point,): of the mean arrival. It points along the beam."""
        return Complex(*map(self.mean, *self.slowness))


class Subgrid:
    def __init__(self, setup: Setup, ray_table: RayTable) -> None:
        self.grid, self.ray_table = setup.grid, ray_table
        self.turn = 2 * math.pi * setup.pulse.frequency / setup.sampling.rate  # rad a sample

    def place(self, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """The fractional row and column, moved onto the grid if they lie beyond it."""
        grid = self.grid
        return (
            ops.clip((z - grid.z_start) / grid.z_step, 0, grid.num_z - 1),
            ops.clip((x - grid.x_start) / grid.x_step, 0, grid.num_x - 1),
        )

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
        (row, column), total = self.place(x, z), 0.0
        top, left = ops.floor(row), ops.floor(column)
        for down, right in np.ndindex(2, 2):
            weight = (1 - ops.abs(row - top - down)) * (1 - ops.abs(column - left - right))
            total += weight * images.at(image, self.pixel(view, top + down, left + right))
        return total

    def wavefronts(self, view: Tensor, x: Tensor, z: Tensor) -> Wavefronts:
        """At (point,) positions, from the three nearest pixels."""
        grid, (row, column) = self.grid, self.place(x, z)
        top, left = ops.round(row), ops.round(column)
        down, right = (
            ops.where((exact > near) | (near < 1), 1.0, -1.0)
            for exact, near in [(row, top), (column, left)]
        )
        here, below, beside = (
            self.ray_table(self.pixel(view, *corner))
            for corner in [(top, left), (top + down, left), (top, left + right)]
        )

        def moved(side: int) -> tuple[Legs, Complex]:
            legs = here[side]
            per_column, per_row = (
                (other[side].delays - legs.delays) * sign[:, None]
                for other, sign in [(beside, right), (below, down)]
            )
            later = per_column * (column - left)[:, None] + per_row * (row - top)[:, None]
            slowness = Complex(per_column / grid.x_step, per_row / grid.z_step)
            return legs._replace(delays=legs.delays + later), slowness

        back = moved(1)
        out = back if here.out is here.back else moved(0)
        return Wavefronts(RoundTrips(out[0], back[0]), (out[1], back[1]))

    def iq(self, image: Tensor, view: Tensor, x: Tensor, z: Tensor, gradient: Complex) -> Complex:
        """A (view, z, x, 2) image at (..., point) positions, by cubic convolution. A pixel is half
        a period deep, so the carrier, of the arrival's `gradient`, is taken out first."""
        grid, (row, column), taps = self.grid, self.place(x, z), np.arange(-1, 3, dtype="float32")
        rows, columns = (ops.floor(each)[..., None] + taps for each in (row, column))
        down, right = (
            Complex.turned_by(self.turn * step * slope[..., None] * offset).masked(_keys(offset))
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
