"""The tiled engine, for any geometry: nothing but matrix products, in both directions."""

import math
from typing import Any

import numpy as np
from keras import ops

from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import product
from keras_bclista.operators.base import Engine
from keras_bclista.operators.factored import retime
from keras_bclista.operators.slice_group import add
from keras_bclista.operators.tiling import COARSE_TOLERANCE, TOLERANCE, Tiling
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup


class TiledEngine(Engine):
    """The model to 5e-3, or if `coarse` to 7e-2 for half of the tables and the work."""

    is_one_pass = True

    def __init__(self, setup: Setup, coarse: bool = False) -> None:
        super().__init__(setup, name="coarse" if coarse else "tiled")
        tolerance = COARSE_TOLERANCE if coarse else TOLERANCE
        self.views: list[TiledView] = []  # each view's terms in turn
        for view in setup.views:
            for route in rays.grid_terms(setup, view):
                two_way = len(rays.both_ways(setup, view, route)) > 1
                tiling = Tiling(setup, route, tolerance)
                self.views.append(TiledView(setup, tiling, two_way, name=f"view_{len(self.views)}"))
        self.num_terms = len(self.views) // len(setup.views)
        self.mask = None if setup.pair_mask.all() else self.add_table("mask", setup.pair_mask)

    def forward(self, maps: Tensor) -> Tensor:
        parts = ops.split(maps, len(self.setup.views), axis=1)
        terms = (term.forward(parts[at // self.num_terms]) for at, term in enumerate(self.views))
        return self._masked(add(list(terms)))

    def adjoint(self, fmc: Tensor, transpose: int = 0) -> Tensor:
        fmc = self._masked(fmc)
        terms = [term.adjoint(fmc) for term in self.views]
        starts = range(0, len(terms), self.num_terms)
        return ops.concatenate([add(terms[at : at + self.num_terms]) for at in starts], axis=1)

    def normal(self, maps: Tensor, transpose: int = 0) -> Tensor:
        return self.adjoint(self.forward(maps))

    def _masked(self, fmc: Tensor) -> Tensor:
        return fmc if self.mask is None else fmc * self.mask


class TiledView(TableLayer):
    """A complex row is two real ones, its real and its imaginary part."""

    def __init__(self, setup: Setup, tiling: Tiling, two_way: bool, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        tables = tiling.tables()
        self.fmc_shape, self.channels = setup.fmc_shape, setup.channels
        self.two_way = two_way
        self.image_shape = setup.grid.num_z, setup.grid.num_x
        self.counts, self.sides, self.span = tiling.counts, tiling.sides, tables.span
        self.waves = self.add_table("waves", tables.waves.reshape(-1, tables.waves.shape[-1]))
        self.window = self.add_table("window", tables.window)

        def table(name: str, values: np.ndarray) -> Tensor:
            return self.add_table(name, values.reshape(*values.shape[:2], -1, values.shape[-1]))

        self.out = [table(f"out_{name}", values) for name, values in vars(tables.out).items()]
        self.back = self.out
        if tables.back is not tables.out:
            self.back = [
                table(f"back_{name}", values) for name, values in vars(tables.back).items()
            ]

    def adjoint(self, fmc: Tensor) -> Tensor:
        (out_beams, out_spots), (back_beams, back_spots) = self.out, self.back
        (count, tiles, rows, firings), (_, receivers, _) = out_beams.shape, self.fmc_shape
        traces = ops.reshape(fmc, (-1, self.fmc_shape[0], receivers * firings))[
            :, slice(*self.span)
        ]
        spectra = ops.reshape(product(self.waves, traces), (-1, count, 2, receivers, firings))
        real, imaginary = map(self._mirrored, ops.unstack(spectra, axis=2))
        pairs = ops.concatenate(
            [ops.concatenate(row, axis=-1) for row in [(real, -imaginary), (imaginary, real)]], -2
        )
        sent = product(ops.reshape(out_beams, (count, -1, 2 * firings)), pairs, transpose_b=True)
        sent = ops.reshape(sent, (-1, count, tiles, rows, receivers))
        real, imaginary = _complex(self._rewindowed(product(sent, back_beams, transpose_b=True)))
        images = [  # one sum over both axes is four times slower
            ops.sum(ops.sum(out_spots * product(_real(*parts), back_spots), axis=1), axis=2)
            for parts in [(real, imaginary), (imaginary, -real)][: self.channels]
        ]
        (down, across), (height, width) = self.counts, self.sides
        image = ops.reshape(ops.stack(images, axis=-1), (-1, across, height, width * self.channels))
        image = ops.reshape(
            ops.transpose(image, (0, 2, 1, 3)), (-1, down * height, across * width, self.channels)
        )
        return image[:, : self.image_shape[0], : self.image_shape[1]]

    def forward(self, maps: Tensor) -> Tensor:
        (out_beams, out_spots), (back_beams, back_spots) = self.out, self.back
        (count, tiles, _, firings), (num_samples, receivers, _) = out_beams.shape, self.fmc_shape
        (down, across), (height, width) = self.counts, self.sides
        beyond = down * height - self.image_shape[0], across * width - self.image_shape[1]
        maps = ops.pad(maps, [(0, 0), (0, beyond[0]), (0, beyond[1]), (0, 0)])
        maps = ops.transpose(
            ops.reshape(maps, (-1, height, across, width * self.channels)), (0, 2, 1, 3)
        )
        maps = ops.reshape(maps, (-1, 1, tiles, 1, height * width, self.channels))
        (real, imaginary), *quadrature = (
            _complex(product(out_spots * channel, back_spots, transpose_b=True))
            for channel in ops.unstack(maps, axis=-1)
        )
        for turned_real, turned_imaginary in quadrature:
            real, imaginary = real + turned_imaginary, imaginary - turned_real

        heard = product(self._rewindowed(_real(real, imaginary), back=True), back_beams)
        heard = ops.reshape(heard, (-1, count, out_beams.shape[2] // 2 * tiles, 2 * receivers))
        pairs = product(heard, ops.reshape(out_beams, (count, -1, 2 * firings)), transpose_a=True)
        (first, second), (third, fourth) = (
            ops.split(row, 2, -1) for row in ops.split(pairs, 2, -2)
        )
        spectra = ops.stack(
            [self._mirrored(first + fourth), self._mirrored(third - second)], axis=2
        )
        spectra = ops.reshape(spectra, (-1, 2 * count, receivers * firings))
        traces = product(self.waves, spectra, transpose_a=True)
        return ops.reshape(retime(traces, self.span, (0, num_samples), 1), (-1, *self.fmc_shape))

    def _mirrored(self, pairs: Tensor) -> Tensor:
        return pairs + ops.transpose(pairs, (0, 1, 3, 2)) if self.two_way else pairs

    def _rewindowed(self, cores: Tensor, back: bool = False) -> Tensor:
        """From the recording's frequencies to the window's, or `back`."""
        _, count, *rest = cores.shape
        flat = ops.reshape(cores, (-1, count, math.prod(rest)))
        cut = product(self.window, flat, transpose_a=not back)
        return ops.reshape(cut, (-1, cut.shape[1], *rest))


def _complex(products: Tensor) -> tuple[Tensor, Tensor]:
    """The parts of a product of complex rows, from the four products of their parts."""
    (first, second), (third, fourth) = (
        (rows[..., 0::2], rows[..., 1::2])
        for rows in (products[..., 0::2, :], products[..., 1::2, :])
    )
    return first - fourth, second + third


def _real(real: Tensor, imaginary: Tensor) -> Tensor:
    """The matrix that gives the real part of `a @ (real + 1j imaginary) @ b` from their parts."""
    *outer, rows, columns = real.shape
    upper, lower = (
        ops.reshape(ops.stack([ops.ravel(part) for part in pair], axis=1), (-1, 2 * columns))
        for pair in [(real, -imaginary), (-imaginary, -real)]
    )
    return ops.reshape(ops.concatenate([upper, lower], 1), (-1, *outer[1:], 2 * rows, 2 * columns))
