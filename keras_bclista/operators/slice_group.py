"""The factored model of a few neighbouring slices."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from keras import ops

from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.operators import factorization
from keras_bclista.operators.factorization import FilterBank
from keras_bclista.physics.setup import Setup


def add(terms: Sequence[Tensor]) -> Tensor:
    """For a few large terms this is faster than a reduction."""
    return functools.reduce(operator.add, terms)


def _tile_weights(tables: Tensor, rows: Tensor, factors: Tensor) -> Tensor:
    """(tile, slot and channel, slice and rank), from `Terms`."""
    index = ops.cast(rows, "int32")
    terms = zip(ops.unstack(tables), ops.unstack(factors), strict=True)
    weights = add([gather(table, index) * factor[..., None, None] for table, factor in terms])
    num_tiles, _, num_slices, _, rank = weights.shape
    return ops.reshape(ops.transpose(weights, (0, 1, 3, 2, 4)), (num_tiles, -1, num_slices * rank))


class SliceGroup(TableLayer):
    """Both directions of the model for a few slices. Neither needs a scatter, so both export.

    Traces are (time, slice, batch, midpoint) and hold only the samples that the grid can
    reach, those in `span`. Points are (distance and z, channel and batch, midpoint).
    """

    def __init__(self, setup: Setup, bank: FilterBank, slices: np.ndarray, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        tables = factorization.group_tables(setup, bank, slices)
        num_elements = setup.probe.num_elements
        self.num_slices, self.num_midpoints = tables.recorded.shape
        self.num_blocks, self.block = tables.num_blocks, bank.windows_per_block * bank.hop
        self.num_slots = tables.points.size
        self.length = (self.num_blocks + 1) * self.block
        self.span = (tables.first_sample, tables.first_sample + self.length)
        samples = np.arange(*self.span)[:, None, None, None]
        heard = (samples >= 0) & (samples < setup.sampling.num_samples)
        self.heard = None if heard.all() else self.add_table("heard", heard)

        self.slices = self.add_table("slices", slices)
        self.recorded = self.add_table("recorded", tables.recorded[:, None])
        pairs = tables.receivers * num_elements + tables.transmitters
        self.pair_numbers = np.where(tables.recorded, pairs, -1)
        self.pairs = self.add_table("pairs", pairs.ravel())
        mirrors = tables.transmitters * num_elements + tables.receivers
        self.mirrors = self.add_table("mirrors", mirrors.ravel())
        self.tile_weights = self.add_derived("tile_weights", _tile_weights, tables.terms)
        self.num_tiles, self.tile_rows, self.tile_columns = self.tile_weights.shape

        self.num_coefficients = self.num_blocks * bank.windows_per_block * bank.rank * len(slices)
        filters = tables.windows[..., None] * bank.rank + np.arange(bank.rank)
        coefficients = filters * len(slices) + np.arange(len(slices))[:, None]
        self.coefficients = self.add_table("coefficients", coefficients.ravel())
        self.coefficient_sources = self.add_table(
            "coefficient_sources",
            factorization.sources(coefficients[:-1], self.num_coefficients, coefficients.size - 1),
        )
        self.slots = self.add_table("slots", tables.slots)
        self.points = self.add_table("points", tables.points.ravel())

    def backproject(self, traces: Tensor, toeplitz: Tensor) -> Tensor:
        blocks = ops.reshape(traces, (self.num_blocks + 1, self.block, -1))
        filtered = ops.matmul(toeplitz, ops.concatenate([blocks[:-1], blocks[1:]], axis=1))
        windows = gather(ops.reshape(filtered, (self.num_coefficients, -1)), self.coefficients)
        windows = ops.reshape(windows, (self.num_tiles, self.tile_columns, -1))
        tiles = ops.matmul(self.tile_weights, windows)
        points = gather(ops.reshape(tiles, (self.num_slots, -1)), self.slots)
        return ops.reshape(points, (self.slots.shape[0], -1, self.num_midpoints))

    def project(self, points: Tensor, toeplitz: Tensor) -> Tensor:
        """`points` are those of all the midpoints, among which its own lie in the middle."""
        margin = (points.shape[2] - self.num_midpoints) // 2
        tiles = gather(points[..., margin : margin + self.num_midpoints], self.points)
        tiles = ops.reshape(tiles, (self.num_tiles, self.tile_rows, -1))
        windows = ops.matmul(ops.transpose(self.tile_weights, (0, 2, 1)), tiles)
        windows = ops.reshape(windows, (self.num_tiles * self.tile_columns, -1))
        filtered = add(ops.unstack(gather(windows, self.coefficient_sources)))
        filtered = ops.reshape(filtered, (self.num_blocks, toeplitz.shape[0], -1))
        blocks = ops.matmul(ops.transpose(toeplitz), filtered)
        early = ops.pad(blocks[:, : self.block], [(0, 1), (0, 0), (0, 0)])
        late = ops.pad(blocks[:, self.block :], [(1, 0), (0, 0), (0, 0)])
        return ops.reshape(early + late, (self.length, self.num_slices, -1, self.num_midpoints))
