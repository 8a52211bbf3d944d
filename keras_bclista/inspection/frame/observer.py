"""The first half of a frame's inspection: from its A-scans to its peaks, with their evidence."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from keras import ops

from keras_bclista.imaging.direct import dead_zone
from keras_bclista.imaging.echoes import RINGING_PERIODS
from keras_bclista.inspection.frame.back_wall import BackWall, WithoutWall
from keras_bclista.inspection.frame.clutter import ClutterLevel
from keras_bclista.inspection.frame.conditioning import AScans, Equaliser
from keras_bclista.inspection.frame.features.extractor import Observations
from keras_bclista.inspection.frame.mirrors import MAX_SINE
from keras_bclista.inspection.frame.peaks import PeakFinder
from keras_bclista.inspection.frame.region import Region
from keras_bclista.inspection.frame.significance import ClutterLevels, Significance
from keras_bclista.inspection.frame.stray_waves import StrayWaveLevel
from keras_bclista.inspection.frame.surveyed import WallSearch
from keras_bclista.inspection.frame.table import (
    BLIND_WAVELENGTHS,
)
from keras_bclista.inspection.frame.tfm import TFMImage
from keras_bclista.inspection.frame.wall import Plane
from keras_bclista.inspection.frame.whole_grid import WholeGridSolver, takes_image
from keras_bclista.layers import images
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.models.active_set.scene import Scene
from keras_bclista.models.active_set.solver import ActiveSetSolver
from keras_bclista.operators import (
    NO_ENGINE,
)
from keras_bclista.operators.pairs import Pairs
from keras_bclista.operators.traced import beamformers
from keras_bclista.operators.traced.rays import RayTable
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.views import DIRECT_VIEW
from keras_bclista.physics.wall import Wall, mirror_echo

# Of the mean that gives the clutter: before the fit it must hardly notice the flaws.
_EXPONENT_BEFORE, _EXPONENT_AFTER = 0.25, 0.75


class Observer(TableLayer):
    """Input: a frame's `AScans`, and how far the array has moved along the part's x, in m.

    Output: its `Observations`, and what the search for its wall found.

    `own` is the solver's setup with the capture's own pulse.
    """

    def __init__(
        self,
        own: Setup,
        solver: Any,
        pairs: Pairs,
        search: WallSearch,
        muting: np.ndarray,
        floor: Callable[[Plane], Tensor],
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        setup = solver.setup.replace(quadrature=True)
        self.num_samples = pairs.span[1]
        self.floor = floor
        # The pass applies a scattering pattern, which hardly changes the PSF that the rays give.
        self.ray_table = ray_table = RayTable(setup.replace(scattering=()))
        kept = muting[:, : self.num_samples]
        self.condition = Equaliser(own, setup.pulse, kept, setup.distinct_pairs)
        first_view = own.in_view(DIRECT_VIEW if DIRECT_VIEW in setup.views else setup.views[0])
        self.dead_zone = dead_zone(first_view, muting)
        self.back_wall = BackWall(setup, own.pulse, muting, self.dead_zone, search)
        self.beamform = beamformers.beamformer(setup, pairs, ray_table)
        self.make_tfm = TFMImage(setup, pairs, ray_table)
        self.region = Region(setup)
        self.clutter_level = ClutterLevel(setup)
        self.is_active_set = runs_on_active_set(solver)
        self.solve = (
            ActiveSetSolver(setup, solver.on_image, solver.overlap, ray_table)
            if self.is_active_set
            else WholeGridSolver(setup, solver, pairs, self._image_of_muted)
        )
        self.find_peaks = PeakFinder(setup)
        self.stray_wave_level = StrayWaveLevel(setup, ray_table)
        self.weigh = Significance(setup, muting)

    def call(self, scans: AScans, along: Tensor) -> tuple[Observations, WithoutWall]:
        without_wall = self.back_wall(self.condition(scans.first(self.num_samples)), scans)
        traces, wall, plane = without_wall[:3]
        iq = self.beamform(traces)
        tfm = self.make_tfm(iq, wall=wall)
        magnitude = images.magnitude(iq)
        masks = self.region(plane)
        clutter = self.clutter_level(magnitude, masks.interior, exponent=_EXPONENT_BEFORE)
        scene = Scene(iq, magnitude, ops.max(clutter, axis=0), masks, self.floor(plane))

        fit = self.solve(scene) if self.is_active_set else self.solve(scene, scans, traces)
        clutter = self.clutter_level(fit.residual, masks.interior, exponent=_EXPONENT_AFTER)
        peaks = self.find_peaks(scene, fit, ops.max(clutter, axis=0))
        of_wall = ops.zeros_like(peaks.x)
        with_wall = ops.ones_like(peaks.x)
        if wall:
            of_wall = self.back_wall.remove.leftover(magnitude, plane, peaks.x, peaks.z)
            with_wall = self.make_tfm.remaining_with_wall(iq, wall, peaks)
        analytic = self.stray_wave_level.analytic(traces)
        of_stray_waves = self.stray_wave_level(analytic, fit.maps, peaks.pixel)
        around, in_layer = (images.at(each, peaks.pixel) for each in ops.unstack(clutter))
        levels = ClutterLevels(around, in_layer, of_stray_waves, of_wall)
        evidence = self.weigh(peaks, levels, scene, tfm, with_wall)
        is_behind = self.region.is_behind(plane, peaks.x, peaks.z, BLIND_WAVELENGTHS)
        seen = Observations(scene, fit, tfm, plane, evidence, levels, is_behind, analytic, along)
        return seen, without_wall

    def _image_of_muted(self, traces: Tensor) -> Tensor:
        return self.beamform(self.condition.muted(traces))


def runs_on_active_set(solver: Any) -> bool:
    return takes_image(solver) and solver.engine in ("coarse", NO_ENGINE)


def samples_needed(setup: Setup, search: WallSearch) -> int:
    """Up to the last echo of the region, or of the thickest sound wall."""
    corners = setup.grid.x[[0, -1]], setup.grid.z[[0, -1], None]
    routes = [rays.route(setup, *corners, view) for view in setup.views]
    last = max(np.max(legs.out_time.max(-1) + legs.back_time.max(-1)) for legs in routes)
    if search.is_on and search.depths:
        wall = Wall(depth=search.depths[1] + MAX_SINE * setup.probe.aperture / 2)
        firings, receivers = setup.distinct_pairs
        last = max(last, mirror_echo(setup, firings, receivers, wall)[0].max())
    needed = math.ceil((last + RINGING_PERIODS / setup.pulse.frequency) * setup.sampling.rate)
    return int(np.clip(needed, 1, setup.sampling.num_samples))
