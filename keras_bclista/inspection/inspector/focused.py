"""Runs a solver only where the image holds something.

The rows and columns that hold a candidate pixel make a small image, on which the solver iterates
with the near Gram matrix. A frame so crowded that this would not pay is solved whole.

An echo shows in every view, but its own view explains most of it. So each view is solved alone,
and then gives up the pixels whose image a better fit in another view explains.
"""

from collections.abc import Callable

import numpy as np
from keras import ops

from keras_bclista.inspection.inspector.near import Complex, NearGram
from keras_bclista.inspection.inspector.rays import Legs, Rays
from keras_bclista.layers import images
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.compiled import gather, places_of
from keras_bclista.layers.loops import are_unrolled, if_so
from keras_bclista.models.solver import Solver
from keras_bclista.physics.beam import typical_spot

_OVER_THE_SPECKLE = 2.2
_OF_ITS_SPOT, _OF_THE_FRAME = 0.25, 0.012  # of the brightest pixel in each
_MARGIN = (2, 3)  # the rows and columns around a pixel that an update looks at
_PRODUCTS_FOR_AN_ENTRY = 80  # an entry costs as much as so many (pair, pixel) terms of a pass
_MOST_ENTRIES = 1.6e7  # 0.4 GB while they are worked out
_POWER_STEPS, _NORM_MARGIN = 6, 1.15
_LEFT_OF_A_GHOST = 0.6
_ECHO_WAVELENGTHS = 4  # how far around a pixel its echo's fit is summed


class FocusedSolver:
    """For one frame at a time, in units in which the operator's columns have unit norm.

    Images are (view, z, x).
    """

    def __init__(self, solver: Solver, rays: Rays) -> None:
        setup, self.solver, self.rays = solver.setup, solver, rays
        grid, self.num_x, self.gram = setup.grid, setup.grid.num_x, NearGram(setup)
        spots = [typical_spot(setup.in_view(view), grid.z.mean()) for view in setup.views]
        spot = max(round(min(spots) / grid.x_step), 1)
        self.spot = (spot if setup.is_angled else 2, spot)
        reach = _ECHO_WAVELENGTHS * setup.wavelength
        self.around = [
            images.averaging(count, reach / step, gaussian=True)
            for count, step in [(grid.num_z, grid.z_step), (grid.num_x, grid.x_step)]
        ]
        products = solver.num_steps * int(setup.pair_mask.sum()) // 2 * grid.num_z * grid.num_x
        pays = products / _PRODUCTS_FOR_AN_ENTRY if setup.is_convolution else np.inf
        self.most_entries = min(pays, _MOST_ENTRIES)

    def candidates(self, size: Tensor, contrast: Tensor, least: Tensor) -> Tensor:
        """1 on the main lobe of each echo that stands out of the speckle and reaches `least`."""
        in_spot = images.nearby_max(size, *self.spot)
        stands_out = contrast > _OVER_THE_SPECKLE
        floor = ops.maximum(_OF_THE_FRAME * ops.max(size * ops.cast(stands_out, "float32")), least)
        return ops.cast(stands_out & (size > _OF_ITS_SPOT * in_spot) & (in_spot > floor), "float32")

    def solve(self, image: Tensor, candidates: Tensor, clutter: Tensor, inside: Tensor) -> Tensor:
        """The sparse map of an I/Q `image`. In a tie, an echo goes to a pixel `inside` the part."""
        solver, shape = self.solver, (1, *self.solver.setup.map_shape)
        few = ops.square(ops.max(ops.sum(candidates, axis=(1, 2)))) < self.most_entries

        def focused() -> Tensor:
            parts = zip(
                *(ops.split(each, image.shape[0]) for each in (image, candidates, clutter)),
                strict=True,
            )
            maps = ops.concatenate([self._focused(view, *part) for view, part in enumerate(parts)])
            return self._without_ghosts(maps, image, inside) if len(self.rays.ways) > 1 else maps

        def whole() -> Tensor:
            overlap = np.float32(solver.overlap)
            return solver.on_image(
                ops.reshape(image, shape), lambda maps: overlap * solver.normal(maps), overlap
            )

        if are_unrolled():  # such a graph can neither choose nor change its shapes
            return ops.reshape(whole(), image.shape)
        return if_so(ops.logical_not(few), whole, if_so(few, focused, ops.zeros_like(image)))

    def _focused(self, view: int, image: Tensor, candidates: Tensor, clutter: Tensor) -> Tensor:
        kept = images.nearby_max(candidates, *_MARGIN)[0]
        # The first row and column always stay, so that the small image is never empty.
        in_rows, in_columns = (
            ops.pad(ops.max(kept, axis=axis)[1:], [(1, 0)], constant_values=1.0) for axis in (1, 0)
        )
        rows, columns = places_of(in_rows), places_of(in_columns)

        def small(values: Tensor) -> Tensor:
            return gather(gather(values, rows, axis=1), columns, axis=2)

        # Away from the candidates lie side lobes, which a fit would have removed, and clutter.
        size = images.size(image)
        image = small(
            image * ops.maximum(candidates, ops.minimum(clutter / (size + 1e-20), 1.0))[..., None]
        )
        support = small(candidates)
        pixels = ops.reshape(rows[:, None] * self.num_x + columns, (-1,))
        places, slots = places_of(support), _ranks(ops.reshape(support, (-1,)))
        gram = self.gram.among(*self.rays.to(view, gather(pixels, places)))

        def near(maps: Tensor) -> Tensor:
            product = _applied(gram, gather(ops.reshape(maps, (-1, 2)), places))
            return ops.reshape(gather(ops.pad(product, [(1, 0), (0, 0)]), slots), ops.shape(maps))

        overlap = np.float32(self.solver.overlap)
        if not self.solver.setup.is_convolution:  # spots differ too much for one figure
            overlap = _norm(near, image * support[..., None])
        maps = self.solver.on_image(image, near, overlap, support[..., None])
        maps = ops.pad(maps, [(0, 0), (1, 0), (1, 0), (0, 0)])
        return gather(gather(maps, _ranks(in_rows), axis=1), _ranks(in_columns), axis=2)

    def _without_ghosts(self, maps: Tensor, image: Tensor, inside: Tensor) -> Tensor:
        used = ops.cast(images.size(maps) > 0, "float32")
        by_view = [
            self.rays.to(view, places_of(part)) for view, part in enumerate(ops.unstack(used))
        ]
        out, back = (
            Legs(*map(ops.concatenate, zip(*side, strict=True)))
            for side in zip(*by_view, strict=True)
        )
        places, num_pixels = places_of(used), used.shape[1] * used.shape[2]
        around = (ops.cast(matrix, "float32") for matrix in self.around)
        merit = images.filtered(ops.sum(maps * image, axis=-1), *around) * (1 + inside)
        values, own, merit = (
            gather(ops.reshape(each, (-1, each.shape[-1])), places)
            for each in (maps, image, merit[..., None])
        )
        view = places // num_pixels
        explains = (merit > merit[:, 0]) & ops.not_equal(view[:, None], view)
        real, imaginary = (
            part * ops.cast(explains, "float32") for part in self.gram.among(out, back)
        )
        left = images.size(own - _applied((real, imaginary), values))
        stays = ops.cast(left > _LEFT_OF_A_GHOST * images.size(own), "float32")
        stays = gather(ops.pad(stays, [(1, 0)]), _ranks(ops.reshape(used, (-1,))))
        return maps * ops.reshape(stays, (*used.shape, 1))


def _applied(gram: Complex, values: Tensor) -> Tensor:
    """To (pixel, 2) values, from the left: the matrix is Hermitian, and that is far faster."""
    values = ops.transpose(values)
    turned = ops.stack([values[1], -values[0]])
    return ops.transpose(ops.matmul(values, gram[0]) + ops.matmul(turned, gram[1]))


def _norm(normal: Callable[[Tensor], Tensor], image: Tensor) -> Tensor:
    """By power iteration from the image's phases, which start every echo off alike."""
    vector = image / (images.size(image)[..., None] + 1e-20)
    for _ in range(_POWER_STEPS):
        vector = normal(vector)
        largest = ops.max(images.size(vector)) + 1e-20
        vector /= largest
    return ops.maximum(_NORM_MARGIN * largest, 1.0)


def _ranks(flags: Tensor) -> Tensor:
    """Counting from 1, each flag's place among those that are set; 0 for the others."""
    return ops.cast(ops.cumsum(flags) * flags, "int32")
