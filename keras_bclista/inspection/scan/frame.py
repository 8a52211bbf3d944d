"""One frame's output of the `Inspector`, in SI units. A position is the complex number x + 1j z."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import numpy as np

from keras_bclista.inspection.frame.table import HeldBack
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.wall import Wall

Kind = Literal["point", "planar", "wall_loss"]


class Echo(NamedTuple):
    position: complex
    amplitude: float
    significance: float
    tfm_only: bool
    held_back: HeldBack
    view: str
    probability: float
    group: int  # the same for all echoes of one flaw

    @property
    def is_rejected(self) -> bool:
        """Whether it stands clear of the clutter, and the detector took it for no flaw."""
        return self.held_back in (HeldBack.GEOMETRY, HeldBack.ARTEFACT)


@dataclass(frozen=True)
class Frame:
    """One view. `echoes` are the listed ones, strongest first."""

    setup: Setup
    tfm: np.ndarray
    echoes: list[Echo]
    held_back: list[Echo]
    wall: Wall | None
    wall_amplitude: float

    @classmethod
    def read(
        cls, setup: Setup, outputs: Mapping[str, np.ndarray], curvature: float = 0.0
    ) -> dict[str, Self]:
        """Each view's by its name. `curvature` is the surveyed wall's."""
        table = np.concatenate([outputs["indications"], outputs["decisions"]], axis=1)
        echoes = []
        for x, z, amplitude, ratio, tfm, why, view, probability, group in table.tolist():
            if amplitude > 0:
                seen = 1e-3 * complex(x, z), amplitude, ratio, bool(tfm), HeldBack(why)
                echoes.append(Echo(*seen, setup.views[int(view)], probability, int(group)))
        depth = 1e-3 * float(outputs["wall_depth_mm"])
        wall = (
            Wall(depth=depth, slope=float(outputs["wall_slope"]), curvature=curvature)
            if depth > 0
            else None
        )
        return {
            view: cls(
                setup=setup.in_view(view),
                tfm=tfm,
                echoes=[echo for echo in echoes if echo.view == view and not echo.held_back],
                held_back=[echo for echo in echoes if echo.view == view and echo.held_back],
                wall=wall,
                wall_amplitude=float(outputs["wall_amplitude"]),
            )
            for view, tfm in zip(
                setup.views, np.split(outputs["tfm"], len(setup.views)), strict=True
            )
        }

    def top(self, x: float) -> float:
        """The z of the surface."""
        return float(self.setup.top_z(x))

    def pixel(self, position: complex) -> tuple[int, int]:
        grid = self.setup.grid
        row = round((position.imag - grid.z_start) / grid.z_step)
        column = round((position.real - grid.x_start) / grid.x_step)
        return min(max(row, 0), grid.num_z - 1), min(max(column, 0), grid.num_x - 1)

    def psf_width(self, position: complex) -> float:
        """How wide a point there images."""
        return float(rays.psf_width(self.setup, position.real, position.imag))
