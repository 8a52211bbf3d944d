"""A frame's back wall from start to end: found, taken out, and held against the sound one."""

from typing import Any, NamedTuple

import numpy as np
from keras import ops

from keras_bclista.imaging.echoes import places_of
from keras_bclista.inspection.frame.conditioning import AScans
from keras_bclista.inspection.frame.surveyed import WallSearch
from keras_bclista.inspection.frame.table import MIN_WALL_ECHO, Doubt
from keras_bclista.inspection.frame.wall import Plane, WallGauge
from keras_bclista.inspection.frame.wall_echo import WallEcho, WallRemover
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.physics.pulse import Pulse
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.views import DIRECT_VIEW


class WithoutWall(NamedTuple):
    """(1,) each, but for the (1, pair, time) `traces`, which have lost the wall's `echo`."""

    traces: Tensor
    echo: WallEcho | None  # None where no wall is looked for
    plane: Plane
    doubted_depth: Tensor
    is_reported: Tensor
    doubts: dict[Doubt, Tensor]

    def outputs(self, unit: Tensor) -> dict[str, Tensor]:
        values = {
            "wall_depth_mm": 1e3 * self.plane.depth,
            "wall_slope": self.plane.slope,
            "wall_amplitude": self.plane.amplitude * unit,
            "wall_coupling": self.echo.coupling if self.echo else self.plane.amplitude,
        }
        nan = np.float32(np.nan)
        values = {name: ops.where(self.is_reported, each, nan) for name, each in values.items()}
        return values | {"doubted_depth_mm": 1e3 * self.doubted_depth}


class BackWall(TableLayer):
    """`setup` is the solver's, and `pulse` the capture's own.

    Input: the conditioned (1, pair, time) traces, and their `AScans`. Output: `WithoutWall`.
    """

    def __init__(
        self,
        setup: Setup,
        pulse: Pulse,
        muting: np.ndarray,
        dead_zone: float,
        search: WallSearch,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.setup = setup
        self.search = search
        if search.is_on:
            direct = setup.in_view(DIRECT_VIEW)
            self.gauge = WallGauge(direct.replace(pulse=pulse), muting, dead_zone, search.depths)
            self.places = places_of(self.gauge.pairs, setup)
            self.remove = WallRemover(direct, self.gauge.mirrors)

    def call(self, traces: Tensor, scans: AScans) -> WithoutWall:
        search = self.search
        if not search.is_on:
            plane = Plane.absent()
            return WithoutWall(traces, None, plane, plane.depth, plane.depth > 0, {})
        found = self.gauge(scans.whole(self.places))
        traces, echo = self.remove(traces, found)
        has_wall = echo.plane.amplitude > 0
        greatest = search.depths[1] if search.depths else np.inf
        is_thicker = has_wall & (echo.plane.depth > greatest + self.setup.wavelength)
        # Only a wall at the greatest stated depth is known to be no lamination.
        stated = greatest if search.is_stated else np.inf
        may_be_flaw = echo.plane.depth < stated - self.setup.wavelength
        doubts = {Doubt.THICKER: is_thicker, Doubt.BEHIND_WALL: found.is_ambiguous & may_be_flaw}
        if search.wall:
            doubts[Doubt.LOST_COUPLING] = ~has_wall | (echo.coupling < MIN_WALL_ECHO)
        elif not self.setup.is_angled:
            doubts[Doubt.SILENT] = found.is_silent
        # Programs take a wall's depth to mean that the metal above it was inspected.
        is_beyond = is_thicker & (echo.plane.depth > float(self.setup.grid.z[-1]))
        return WithoutWall(
            traces, echo, echo.plane, found.doubted_depth, has_wall & ~is_beyond, doubts
        )
