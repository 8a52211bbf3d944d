"""One frame's output of the `Inspector`, in SI units. A position is the complex number x + 1j z."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import numpy as np

from keras_bclista.inspection.inspector.table import HeldBack
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.views import DIRECT_VIEW
from keras_bclista.physics.wall import Wall

Kind = Literal["point", "planar", "wall_loss"]


class Echo(NamedTuple):
    position: complex
    amplitude: float
    significance: float
    tfm_only: bool
    held_back: HeldBack
    view: str = DIRECT_VIEW


@dataclass(frozen=True, eq=False)
class Feature:
    """A reflector from `start` to `end`, and the echoes that are put down to it."""

    kind: Kind
    start: complex
    end: complex
    amplitude: float
    echoes: list[Echo]
    top: complex | None = None  # a loss's shallowest point

    @classmethod
    def point(cls, echo: Echo) -> Self:
        return cls("point", echo.position, echo.position, echo.amplitude, [echo])

    @property
    def middle(self) -> complex:
        return (self.start + self.end) / 2

    @property
    def position(self) -> complex:
        return self.top or self.middle

    @property
    def length(self) -> float:
        return abs(self.end - self.start)

    @property
    def angle(self) -> float:
        """From the surface, in (-85, 95] degrees so that an upright flaw does not flip sign."""
        degrees = math.degrees(np.angle(self.end - self.start))
        return 95 - (95 - degrees) % 180

    def nearest_to(self, position: complex) -> complex:
        along = self.end - self.start
        share = ((position - self.start) / along).real if along else 0
        return self.start + min(max(share, 0), 1) * along


@dataclass(frozen=True)
class Frame:
    """One view. `echoes` are the listed ones, strongest first. `image` is I/Q, without the wall."""

    setup: Setup
    tfm: np.ndarray
    image: np.ndarray
    strength: np.ndarray
    echoes: list[Echo]
    held_back: list[Echo]
    wall: Wall | None
    wall_amplitude: float

    @classmethod
    def read(
        cls, setup: Setup, outputs: Mapping[str, np.ndarray], curvature: float = 0.0
    ) -> dict[str, Self]:
        """Each view's by its name. `curvature` is the surveyed wall's."""
        echoes = [
            Echo(
                1e-3 * complex(x, z),
                size,
                significance,
                bool(tfm),
                HeldBack(why),
                setup.views[int(view)],
            )
            for x, z, size, significance, tfm, why, view in outputs["indications"].tolist()
            if size > 0
        ]
        image = np.ascontiguousarray(outputs["image"]).view(np.complex64)[..., 0]
        strength = np.linalg.norm(outputs["reflectivity"], axis=-1) * rays.sensitivity(setup)
        images = (np.split(each, len(setup.views)) for each in (outputs["tfm"], image, strength))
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
                image=image,
                strength=strength,
                echoes=[echo for echo in echoes if echo.view == view and not echo.held_back],
                held_back=[echo for echo in echoes if echo.view == view and echo.held_back],
                wall=wall,
                wall_amplitude=float(outputs["wall_amplitude"]),
            )
            for view, tfm, image, strength in zip(setup.views, *images, strict=True)
        }

    def top(self, x: float) -> float:
        """The z of the surface."""
        return float(self.setup.top_z(x))

    def pixel(self, position: complex) -> tuple[int, int]:
        grid = self.setup.grid
        row = round((position.imag - grid.z_start) / grid.z_step)
        column = round((position.real - grid.x_start) / grid.x_step)
        return min(max(row, 0), grid.num_z - 1), min(max(column, 0), grid.num_x - 1)

    def beam(self, position: complex) -> complex:
        """The direction in which echoes from near there come later."""
        points = position + np.array([0, 1, 1j]) * self.setup.wavelength / 100
        here, right, below = rays.route(self.setup, points.real, points.imag).mean_arrival(like=0)
        return complex(np.exp(1j * np.arctan2(below - here, right - here)))

    def spot(self, position: complex) -> float:
        """How wide a point there images."""
        return float(rays.psf_width(self.setup, position.real, position.imag))
