"""What one frame shows under one setup, before any fit."""

import functools
import itertools
from collections.abc import Callable, Iterable

import numpy as np

from keras_bclista.imaging import direct
from keras_bclista.imaging.echoes import (
    PULSE_WAVELENGTHS,
    Echoes,
    close_pairs,
    folded,
    some_pairs,
)
from keras_bclista.imaging.peaks import Peak, envelope_peaks
from keras_bclista.imaging.tfm import TFM
from keras_bclista.inspection.frame.surveyed import WallSearch
from keras_bclista.inspection.frame.wall import WallGauge
from keras_bclista.inspection.settings import Settings
from keras_bclista.inspection.survey import pulse
from keras_bclista.inspection.survey.focus import MAX_VELOCITY_ERROR, Best, Focus, is_off
from keras_bclista.inspection.survey.region import choose_grid
from keras_bclista.inspection.survey.walls import Reading, search_for, stated_depths
from keras_bclista.layers.compiled import eager
from keras_bclista.physics.parts import Grid
from keras_bclista.physics.pulse import Pulse
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.views import DIRECT_VIEW

_MIN_COHERENCE_OF_A_POINT = 4.0  # the pairs' sum over their norm; noise gives 1
_MAX_PIXELS = 150_000  # of the TFM image: about a second


class FrameAnalysis:
    """Each finding is worked out when it is first needed; some take a TFM image.

    Its `setup` has one view: the direct one if that is imaged, since only it shows a wall.
    `others` reads the scan's other sampled frames, of which only the walls are used.
    """

    def __init__(
        self,
        fmc: np.ndarray,
        setup: Setup,
        options: Settings,
        others: Callable[[], Iterable[np.ndarray]] = tuple,
    ) -> None:
        sees_wall = DIRECT_VIEW in setup.views
        self._is_angled = setup.is_angled
        self._options = options
        self.muting = direct.muting(fmc, setup)
        self.fmc = direct.muted(fmc, setup, self.muting)
        self.setup = setup.in_view(DIRECT_VIEW if sees_wall else setup.views[0])
        self.dead_zone = direct.dead_zone(self.setup, self.muting)
        self._close = Echoes.of(self.fmc, self.setup, close_pairs(self.setup))
        frames = itertools.chain([fmc], others()) if options.find_wall and sees_wall else ()
        self.readings = [Reading.of(self._gauge, each) for each in frames]
        self.wall, self.doubted, _ = next(iter(self.readings), Reading())

    @functools.cached_property
    def search(self) -> WallSearch:
        return search_for(self.readings, self._options, float(self.setup.top_z(0)))

    @functools.cached_property
    def _gauge(self) -> WallGauge:
        depths = stated_depths(self._options, float(self.setup.top_z(0)))
        return WallGauge(self.setup, self.muting, self.dead_zone, depths)

    def clearest_echo(self) -> float | None:
        """The z of a specular echo. Ring-down may be louder, but it does not rise."""
        traces = folded(self.fmc, self.setup, self._gauge.pairs)
        echoes = eager(self._gauge.find_echoes)(traces[None] / (np.abs(traces).max() or 1))
        clearness = echoes.as_surface * echoes.rise
        depth = float(
            self.setup.top_z(0) + echoes.depth[clearness.argmax()] * self.setup.wavelength
        )
        return depth if clearness.any() else None

    def grid(self, setup: Setup) -> Grid:
        return choose_grid(setup, self.dead_zone, self.search, self.readings, self._options)

    @functools.cached_property
    def echoes(self) -> Echoes:
        return Echoes.of(self.fmc, self.setup, self.setup.distinct_pairs[:, some_pairs(self.setup)])

    @functools.cached_property
    def tfm(self) -> tuple[np.ndarray, Setup]:
        """The region's envelope image, and the setup with its grid."""
        grid = self.grid(self.setup)
        widening = min(grid.num_x * grid.num_z / _MAX_PIXELS, self.setup.wavelength / grid.x_step)
        if widening > 2:  # a field is so large because it is deep, and there a PSF is wide
            wide = Grid.covering(
                self.setup.probe, (grid.x[0], grid.x[-1]), (1, 2), widening * grid.x_step
            )
            grid = grid.replace(x_start=wide.x_start, x_step=wide.x_step, num_x=wide.num_x)
        imaged = self.setup.replace(grid=grid)
        return TFM(imaged)(self.fmc), imaged

    @functools.cached_property
    def strongest_point(self) -> Peak | None:
        """In the region and above the wall, the strongest peak whose pairs agree on it."""
        setup = self.setup
        wall = self.wall
        clearance = PULSE_WAVELENGTHS * setup.wavelength
        for peak in envelope_peaks(*self.tfm):
            arrival, gain = self.echoes.from_points(np.array(peak.x), np.array(peak.z))
            values = self.echoes.at(arrival) * np.exp(-1j * np.angle(gain) * np.iscomplexobj(gain))
            floor = min(_MIN_COHERENCE_OF_A_POINT, len(values) ** 0.5 / 2)
            agreed = abs(values.sum()) > floor * np.linalg.norm(values)
            if agreed and not (wall and peak.z > wall.depth_at(peak.x) - clearance):
                return peak
        return None

    @functools.cached_property
    def focus(self) -> Focus | None:
        if (
            self._is_angled
        ):  # a weld's strongest echoes are mirrors and corners, which have no focus
            return None
        reflector = self.wall or self.doubted or self.strongest_point
        return Focus(self.echoes, reflector) if reflector else None

    def best_velocity(self) -> Best | None:
        """None if no echo is curved enough to tell."""
        velocity = self.setup.medium.velocity
        best = self.focus.best_velocity() if self.focus else None
        if best and not self._options.autofocus and not is_off(best, velocity):
            return best
        # A hole's radius makes its best velocity a little higher than the wall's.
        return self._refined(best, Focus.best_velocity, MAX_VELOCITY_ERROR * velocity)

    def best_delay(self) -> Best | None:
        best = self.focus.best_delay() if self.focus else None
        return self._refined(best, Focus.best_delay, 2 / self.setup.pulse.frequency)

    def _refined(
        self, best: Best | None, search: Callable[[Focus], Best | None], tolerance: float
    ) -> Best | None:
        """A wall tells safely that a setting is off; a flaw tells best what will focus flaws."""
        point = self.strongest_point if self.wall else None
        # What is strongest beside the array is mostly a face or a corner, which has no focus.
        is_under = point and abs(point.x) < self.setup.probe.aperture / 2
        finer = search(Focus(self.echoes, point)) if point and is_under else None
        if not (finer and best):
            return finer or best
        # A point gains more from its focus than a wall does. What gains less is a piece of a face.
        is_point = finer.gain > best.gain
        return finer if is_point and abs(finer.value - best.value) < tolerance else best

    def measured_pulse(self, clipped: np.ndarray) -> Pulse | None:
        wall = self.wall
        # A wall sends a plane wave back whole, so strong that it is distorted before it clips.
        from_flaw = self.setup.firings and self.strongest_point
        if wall and not from_flaw and (measured := pulse.from_wall(self._close, wall, clipped)):
            return measured
        if self.strongest_point:
            # Close pairs agree on an echo's time whatever its reflector's shape.
            echoes = self._close if self._is_angled else self.echoes
            measured = pulse.from_point(echoes, self.strongest_point)
            # With no focus on transmit, what looks like its tail is its neighbours' echoes.
            return measured.gabor() if self.setup.firings else measured
        # A clipped echo has the wrong shape, but about the right band.
        measured = pulse.from_wall(self._close, wall, np.zeros_like(clipped)) if wall else None
        return measured.gabor() if measured else None
