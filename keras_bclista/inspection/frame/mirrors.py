"""When the echo of a flat or round surface arrives, for any depth and tilt, from small tables."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from keras import ops
from scipy import interpolate

from keras_bclista.imaging.echoes import STEP_WAVELENGTHS
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.wall import Wall, mirror_echo

MAX_SINE = math.sin(math.radians(12))  # the echo of a steeper surface passes the array by
_NUM_KNOTS = 12  # of the splines along the depth, closer where it is shallow
_MIN_RADIUS = 0.05  # of a pipe's outer one: deeper bores are points


class Mirror(NamedTuple):
    """A specular reflector among the trials. (mirror,) each."""

    row: Tensor  # its distance, in steps from the first; may be fractional
    tilt: Tensor  # its sine, over the steepest that is tried
    shape: Tensor  # 0 for a plane, and 1 for a bore that is concentric with the top surface


class Mirrors(TableLayer):
    """The trial surfaces, from `shallowest` to the end of the recording."""

    def __init__(self, setup: Setup, shallowest: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.setup = setup
        self.top = float(setup.top_z(0))
        self.step = STEP_WAVELENGTHS * setup.wavelength
        self.first = shallowest - self.top
        self.num_rows = max(math.ceil((rays.deepest_recorded(setup) - shallowest) / self.step), 4)
        self.distances = self.first + self.step * np.arange(self.num_rows)
        self.knots = np.linspace(self.first**0.5, self.distances[-1] ** 0.5, _NUM_KNOTS) ** 2
        spline = interpolate.CubicSpline(self.knots, np.eye(_NUM_KNOTS))
        self.basis = self.add_table("basis", spline(self.distances))
        x = setup.probe.element_x
        bulge = 2 * np.polyfit(x, setup.top_z(x), 2)[0] if setup.is_curved else 0.0
        self.bulges = np.array([0, bulge] if 0 < 2 * self.first * bulge < 1 else [0], "float32")

    def wall(self, distance: float, tilt: float, shape: int) -> Wall:
        slope = math.tan(math.asin(MAX_SINE * tilt))
        bulge = float(self.bulges[shape])
        curvature = bulge / max(1 - bulge * distance, _MIN_RADIUS)
        depth = self.top + distance * math.hypot(1, slope)
        return Wall(depth=depth, slope=slope, curvature=curvature)

    def geometry(self, mirror: Mirror) -> tuple[Tensor, Tensor, Tensor]:
        """The depth, slope and curvature, as in `wall`."""
        distance = self.first + self.step * mirror.row
        sine = MAX_SINE * mirror.tilt
        cosine = ops.sqrt(1 - ops.square(sine))
        bulge = gather(self.bulges, mirror.shape)
        curvature = bulge / ops.maximum(1 - bulge * distance, _MIN_RADIUS)
        return self.top + distance / cosine, sine / cosine, curvature

    def table(self, of_wall: Callable[[Wall], np.ndarray], tilt: float = 0.0) -> np.ndarray:
        """(shape, knot, ...): the values of a function, for `at` to interpolate."""
        shapes = range(len(self.bulges))
        walls = [[self.wall(distance, tilt, shape) for distance in self.knots] for shape in shapes]
        return np.array([[of_wall(wall) for wall in row] for row in walls])

    def at(self, table: Tensor, mirror: Mirror) -> Tensor:
        """(mirror, value), from a (shape, knot, value) table and (mirror,) entries."""
        above = ops.clip(ops.cast(mirror.row, "int32"), 0, self.num_rows - 2)
        fraction = (mirror.row - ops.cast(above, "float32"))[:, None]
        weights = (1 - fraction) * gather(self.basis, above) + fraction * gather(
            self.basis, above + 1
        )
        return ops.sum(weights[..., None] * gather(table, mirror.shape), axis=1)

    def arrival_table(self, pairs: np.ndarray) -> np.ndarray:
        """For (2, pair) firings and receivers, in samples: each arrival's parabola in the tilt."""
        # A firing's edge waves ripple its arrivals, which an extrapolation would magnify.
        left, level, right = (
            self.table(lambda wall: mirror_echo(self.setup, pairs[0], pairs[1], wall)[0], tilt)
            for tilt in (-1, 0, 1)
        )
        powers = [level, (right - left) / 2, (left + right) / 2 - level]
        return np.concatenate(powers, axis=2) * self.setup.sampling.rate

    def arrivals(self, table: Tensor, mirror: Mirror) -> Tensor:
        """(mirror, pair), in samples, from an `arrival_table`."""
        level, linear, square = ops.split(self.at(table, mirror), 3, axis=1)
        tilt = mirror.tilt[:, None]
        return level + tilt * (linear + tilt * square)
