"""Which places lie in the part, and which of them each view covers."""

from typing import Any

import numpy as np
from keras import ops

from keras_bclista.inspection.frame.table import BLIND_WAVELENGTHS
from keras_bclista.inspection.frame.wall import Plane
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.models.active_set.scene import Masks
from keras_bclista.physics.beam import visibility
from keras_bclista.physics.setup import Setup


class Region(TableLayer):
    """Input: the back wall's `Plane`. Output: `Masks`."""

    def __init__(self, setup: Setup, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.grid = setup.grid
        self.wavelength = setup.wavelength
        self.has_skips = bool(setup.medium.thickness)
        if self.has_skips:  # (top and back, x)
            self.surfaces = self.add_table(
                "surfaces", np.array([setup.top_z(setup.grid.x), setup.back_z(setup.grid.x)])
            )
        is_limited = setup.is_angled or setup.is_curved
        coverage = visibility(setup) if is_limited else np.ones(setup.views_shape)
        self.coverage = self.add_table("coverage", coverage)

    def call(self, plane: Plane) -> Masks:
        x = self.grid.x.astype("float32")
        z = self.grid.z.astype("float32")[:, None]
        interior, above, reached = (
            1 - ops.cast(self.is_behind(plane, x, z, wavelengths), "float32")
            for wavelengths in (1, BLIND_WAVELENGTHS, -1)
        )
        covered = in_part = ops.cast(self.coverage >= 1, "float32")
        if self.has_skips:
            in_part *= ops.cast((z >= self.surfaces[0]) & (z <= self.surfaces[1]), "float32")
        solved = reached * ops.cast(self.coverage > 0.5, "float32")
        interior *= ops.ones_like(covered)
        return Masks(interior, above * covered, solved, covered, in_part)

    def is_behind(self, plane: Plane, x: Tensor, z: Tensor, wavelengths: float) -> Tensor:
        """Whether each place is less than `wavelengths` above the wall, or outside the part."""
        behind = plane.hides(x, z, wavelengths * self.wavelength)
        if self.has_skips:  # a corner's echo lies in the surface itself
            column = ops.clip(
                (x - self.grid.x_start) / self.grid.x_step + 0.5, 0, self.grid.num_x - 1
            )
            top, bottom = (
                gather(self.surfaces[side], ops.cast(column, "int32")) for side in (0, 1)
            )
            behind |= (z < top - self.wavelength) | (z > bottom + self.wavelength)
        return behind
