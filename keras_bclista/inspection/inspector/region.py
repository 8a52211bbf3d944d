"""Which places lie in the part, and which of them each view covers."""

from typing import Any, NamedTuple

import numpy as np
from keras import ops

from keras_bclista.inspection.inspector.table import BLIND_WAVELENGTHS
from keras_bclista.inspection.inspector.wall import Plane
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.physics.beam import visibility
from keras_bclista.physics.setup import Setup


class Masks(NamedTuple):
    """(view, z, x) each, of ones and zeros."""

    interior: Tensor  # a wavelength or more above the back wall
    listed: Tensor  # where a peak may be an indication
    solved: Tensor  # a little wider, or echoes from beyond would pile up on its edge
    covered: Tensor  # by the view's beam
    in_part: Tensor  # covered, and between both surfaces


class Region(TableLayer):
    """Input: the back wall's `Plane`. Output: `Masks`.

    `open_side` is that of the survey's `WallSearch`.
    """

    def __init__(self, setup: Setup, open_side: tuple[int, float] | None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.grid, self.wavelength, self.open_side = setup.grid, setup.wavelength, open_side
        top, thickness = setup.medium.water_path, setup.medium.thickness
        self.surfaces = (top, top + thickness) if thickness else None
        coverage = visibility(setup) if setup.is_angled else np.ones(setup.views_shape)
        self.coverage = self.add_table("coverage", coverage)

    def call(self, plane: Plane) -> Masks:
        x, z = self.grid.x.astype("float32"), self.grid.z.astype("float32")[:, None]
        interior, above, reached = (
            1 - ops.cast(self.is_behind(plane, x, z, wavelengths), "float32")
            for wavelengths in (1, BLIND_WAVELENGTHS, -1)
        )
        covered, (top, bottom) = ops.cast(self.coverage >= 1, "float32"), self.surfaces or (0, 1e9)
        solved = reached * ops.cast(self.coverage > 0.5, "float32")
        interior *= ops.ones_like(covered)
        return Masks(
            interior,
            above * covered,
            solved,
            covered,
            covered * np.float32((z >= top) & (z <= bottom)),
        )

    def is_behind(self, plane: Plane, x: Tensor, z: Tensor, wavelengths: float) -> Tensor:
        """Whether each place is less than `wavelengths` above the wall, or outside the part."""
        height = plane.depth + plane.slope * x - z
        behind = (plane.amplitude > 0) & (height < wavelengths * self.wavelength)
        if self.open_side:
            side, edge = self.open_side
            behind &= side * (x - edge) < 0
        if self.surfaces:  # a corner's echo lies in the surface itself
            top, bottom = self.surfaces
            behind |= (z < top - self.wavelength) | (z > bottom + self.wavelength)
        return behind
