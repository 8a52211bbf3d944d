"""What one frame shows under one setup, before any fit."""

import functools
from collections.abc import Callable

import numpy as np

from keras_bclista.imaging.peaks import Peak, envelope_peaks
from keras_bclista.imaging.tfm import TFM
from keras_bclista.inspection.survey import direct, pulse
from keras_bclista.inspection.survey.echoes import Echoes, close_pairs
from keras_bclista.inspection.survey.focus import Best, Focus, is_off
from keras_bclista.inspection.survey.options import Options
from keras_bclista.inspection.survey.region import choose_grid
from keras_bclista.inspection.survey.wall import WallSearch, find_wall
from keras_bclista.physics.pulse import Pulse
from keras_bclista.physics.setup import Setup

_LEAST_COHERENCE_OF_A_POINT = 4.0
_CLEAR_OF_THE_WALL_WAVELENGTHS = 3
_AGREEMENT = 0.04  # a hole's radius makes its best speed higher than the wall's


class Sounding:
    """Each finding is worked out when it is first needed; some take a TFM image."""

    def __init__(self, fmc: np.ndarray, setup: Setup, options: Options) -> None:
        self.setup, self._options = setup, options
        self.damping = direct.damping(fmc, setup)
        self.dead_zone = direct.dead_zone(setup, self.damping)
        self.fmc = direct.damped(fmc, self.damping)
        self._close = Echoes(self.fmc, setup, close_pairs(setup))
        self.search = WallSearch()
        if options.find_wall:
            self.search = find_wall(self._close, self.dead_zone, options.thickness)

    @functools.cached_property
    def echoes(self) -> Echoes:
        return Echoes.of_all_spacings(self.fmc, self.setup)

    @functools.cached_property
    def strongest_point(self) -> Peak | None:
        """In the region and above the wall, the strongest peak whose pairs agree on it."""
        setup, wall = self.setup, self.search.wall
        grid = choose_grid(setup, self.dead_zone, self.search, self._options)
        imaged = setup.replace(grid=grid)
        clearance = _CLEAR_OF_THE_WALL_WAVELENGTHS * setup.wavelength
        for peak in envelope_peaks(TFM(imaged)(self.fmc), imaged):
            values = self.echoes.at(self.echoes.from_points(np.array(peak.x), np.array(peak.z))[0])
            least = min(_LEAST_COHERENCE_OF_A_POINT, len(values) ** 0.5 / 2)
            agreed = abs(values.sum()) > least * np.linalg.norm(values)
            if agreed and not (wall and peak.z > wall.depth_at(peak.x) - clearance):
                return peak
        return None

    @functools.cached_property
    def focus(self) -> Focus | None:
        reflector = self.search.wall or self.search.doubted or self.strongest_point
        return Focus(self.echoes, reflector) if reflector else None

    def best_velocity(self) -> Best | None:
        """None if no echo is curved enough to tell."""
        velocity = self.setup.medium.velocity
        best = self.focus.best_velocity() if self.focus else None
        if best and not self._options.autofocus and not is_off(best, velocity):
            return best
        return self._refined(best, Focus.best_velocity, _AGREEMENT * velocity)

    def best_delay(self) -> Best | None:
        best = self.focus.best_delay() if self.focus else None
        return self._refined(best, Focus.best_delay, 2 / self.setup.pulse.frequency)

    def _refined(
        self, best: Best | None, search: Callable[[Focus], Best | None], tolerance: float
    ) -> Best | None:
        """A wall tells safely that a setting is off; a flaw tells best what will focus flaws."""
        point = self.strongest_point if self.search.wall else None
        finer = search(Focus(self.echoes, point)) if point else None
        return finer if finer and (not best or abs(finer.value - best.value) < tolerance) else best

    def measured_pulse(self, clipped: np.ndarray) -> Pulse | None:
        wall = self.search.wall
        if wall and (measured := pulse.from_wall(self._close, wall, clipped)):
            return measured
        if self.strongest_point:
            return pulse.from_point(self.echoes, self.strongest_point)
        # A clipped echo has the wrong shape, but about the right band.
        measured = pulse.from_wall(self._close, wall, np.zeros_like(clipped)) if wall else None
        return measured.gabor() if measured else None
