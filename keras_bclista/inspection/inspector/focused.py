"""Runs a solver only where the image holds something.

The rows and columns that hold a candidate pixel make a small image, on which the solver iterates
with the near Gram matrix. A frame so crowded that this would not pay is solved whole.
"""

from keras import ops

from keras_bclista.inspection.inspector import images
from keras_bclista.inspection.inspector.near import NearGram
from keras_bclista.inspection.inspector.rays import Rays
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.compiled import gather, places_of
from keras_bclista.layers.loops import if_so
from keras_bclista.models.solver import Solver
from keras_bclista.physics.rays import spot_width

_OVER_THE_SPECKLE = 2.2
_OF_ITS_SPOT, _OF_THE_FRAME = 0.25, 0.012  # of the brightest pixel in each
_MARGIN = (2, 3)  # the rows and columns around a pixel that an update looks at
_PRODUCTS_FOR_AN_ENTRY = 80  # an entry costs as much as so many (pair, pixel) terms of a pass
_MOST_ENTRIES = 1.6e7  # 0.4 GB while they are worked out


class FocusedSolver:
    """For one frame at a time, in units in which the operator's columns have unit norm."""

    def __init__(self, solver: Solver, rays: Rays) -> None:
        setup, self.solver, self.rays = solver.setup, solver, rays
        self.num_z, self.num_x, _ = setup.map_shape
        self.gram = NearGram(setup)
        self.spot = max(
            round(float(spot_width(setup, 0, setup.grid.z.mean())) / setup.grid.x_step), 1
        )
        products = solver.num_steps * int(setup.pair_mask.sum()) // 2 * self.num_z * self.num_x
        self.most_entries = min(products / _PRODUCTS_FOR_AN_ENTRY, _MOST_ENTRIES)

    def candidates(self, size: Tensor, contrast: Tensor, least: Tensor) -> Tensor:
        """1 on the main lobe of each echo that stands out of the speckle and reaches `least`."""
        in_spot = images.nearby_max(size, 2, self.spot)
        stands_out = contrast > _OVER_THE_SPECKLE
        floor = ops.maximum(_OF_THE_FRAME * ops.max(size * ops.cast(stands_out, "float32")), least)
        return ops.cast(stands_out & (size > _OF_ITS_SPOT * in_spot) & (in_spot > floor), "float32")

    def solve(self, image: Tensor, candidates: Tensor, clutter: Tensor) -> Tensor:
        """The sparse map of a (1, z, x, 2) `image`."""
        solver, few = self.solver, ops.square(ops.sum(candidates)) < self.most_entries
        maps = if_so(few, lambda: self._focused(image, candidates, clutter), ops.zeros_like(image))
        return if_so(
            ops.logical_not(few),
            lambda: solver.on_image(image, lambda maps: solver.overlap * solver.normal(maps)),
            maps,
        )

    def _focused(self, image: Tensor, candidates: Tensor, clutter: Tensor) -> Tensor:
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
        real, imaginary = self.gram.among(self.rays, gather(pixels, places))

        def near(maps: Tensor) -> Tensor:
            values = ops.transpose(gather(ops.reshape(maps, (-1, 2)), places))
            # The matrix is Hermitian, and a product from the left is several times faster.
            turned = ops.stack([values[1], -values[0]])
            product = ops.transpose(ops.matmul(values, real) + ops.matmul(turned, imaginary))
            return ops.reshape(gather(ops.pad(product, [(1, 0), (0, 0)]), slots), ops.shape(maps))

        maps = ops.pad(
            self.solver.on_image(image, near, support[..., None]), [(0, 0), (1, 0), (1, 0), (0, 0)]
        )
        return gather(gather(maps, _ranks(in_rows), axis=1), _ranks(in_columns), axis=2)


def _ranks(flags: Tensor) -> Tensor:
    """Counting from 1, each flag's place among those that are set; 0 for the others."""
    return ops.cast(ops.cumsum(flags) * flags, "int32")
