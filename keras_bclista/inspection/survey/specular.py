"""The one finder of surfaces: specular echoes, which close pairs hear all along the array.

It is run in the couplant for the top surface, and in the part for the back wall.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import interpolate, ndimage, signal

from keras_bclista.imaging.echoes import STEP_WAVELENGTHS, Echoes
from keras_bclista.physics import rays
from keras_bclista.physics.wall import Wall

NUM_SUBAPERTURES = 6  # each holds a few elements even of a small array
_MAX_ECHOES = 16  # a thin plate's multiples; later ones add nothing
_OVER_THE_NOISE = 4.0  # of the median trial; noise gets to 3.7 in ten thousand independent ones
_GRAIN_OVER_NOISE = 1.5  # noise gives 1, and grain 2 to 4, as close pairs hear it alike
_PLATEAU = 0.85  # clipping flattens a peak, so its middle is a better guide than its highest point


@dataclass(frozen=True)
class SpecularEcho:
    wall: Wall
    values: np.ndarray  # (pair,): the analytic A-scans at its arrival
    rise: float  # its amplitude, over the quietest level shortly before

    @property
    def amplitude(self) -> float:
        return float(abs(self.values.mean()))

    @property
    def by_subaperture(self) -> np.ndarray:
        """Its amplitude under each part of the aperture."""
        return np.abs([part.mean() for part in np.array_split(self.values, NUM_SUBAPERTURES)])


def specular_echoes(
    close: Echoes, shallowest: Wall, deepest: float, max_tilt: float
) -> list[SpecularEcho]:
    """From the shallowest down: surfaces within `max_tilt` radians of parallel to `shallowest`."""
    setup = close.setup
    step = STEP_WAVELENGTHS * setup.wavelength
    offsets = np.arange(0, deepest - shallowest.depth, step)
    if len(offsets) < 3 or len(close.first) < NUM_SUBAPERTURES:
        return []
    count = math.ceil(math.sin(max_tilt) * setup.probe.aperture / step / 2)
    sines, sine_step = np.linspace(-1, 1, 2 * count + 1, retstep=True)
    sines, sine_step = sines * math.sin(max_tilt), sine_step * math.sin(max_tilt)
    level, per_sine = _arrivals(close, shallowest, offsets)
    trials = np.abs([close.at(level + sine * per_sine).mean(axis=1) for sine in sines.tolist()])
    profile, noise = trials.max(axis=0), float(np.median(trials))
    # Ring-down only dies away, while an echo rises out of something quieter.
    peaks, shapes = signal.find_peaks(profile, height=_OVER_THE_NOISE * noise, prominence=0)
    peaks = peaks[shapes["prominences"] > profile[peaks] / 4]
    rms = np.sqrt(np.mean(np.abs(close.at(level)) ** 2, axis=1))
    found = []
    for peak in np.sort(peaks[np.argsort(-profile[peaks])][:_MAX_ECHOES]):
        slope = math.tan(math.asin(sines[trials[:, peak].argmax()]))
        top, offset = float(setup.top_z(0)), float(offsets[peak])
        rough = Wall(
            depth=top + (shallowest.depth + offset - top) * math.hypot(1, slope),
            slope=shallowest.slope + slope,
            curvature=shallowest.curvature / max(1 - shallowest.curvature * offset, 0.05),
        )
        wall = _refined(close, rough, sine_step)
        rise = profile[peak] / rms[max(peak - 32, 0) : peak].min().clip(noise / 100)
        found.append(SpecularEcho(wall, close.at(close.from_wall(wall)), rise))
    return found


def hears_grain(close: Echoes, shallowest: float) -> bool:
    """Whether close pairs add up to more than they would if they held only noise."""
    setup = close.setup
    offsets = np.linspace(0, max(rays.deepest_recorded(setup) - shallowest, 0), 256)
    values = close.at(close.from_wall(Wall(depth=shallowest), offsets))
    as_noise = np.median(np.abs(close.traces)) / math.sqrt(len(close.first))
    return bool(np.median(np.abs(values.mean(axis=1))) > _GRAIN_OVER_NOISE * as_noise)


def _arrivals(close: Echoes, wall: Wall, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(offset, pair): when a wall's echo arrives, and how much later for each unit of slope."""
    places = np.arange(len(offsets))
    some = np.unique(np.rint(np.linspace(0, math.sqrt(places[-1]), 16) ** 2).astype(int))
    level, tilted = (
        close.from_wall(each, offsets[some])
        for each in (wall, wall.replace(slope=wall.slope + 1e-3))
    )
    both = interpolate.CubicSpline(some, [level, (tilted - level) / 1e-3], axis=1)(places)
    return tuple(both.astype(np.float32))


def _refined(close: Echoes, rough: Wall, slope_step: float) -> Wall:
    setup = close.setup
    wall = rough
    for reach in (2, 0.5):
        level, tilted = (
            close.from_wall(each) for each in (wall, wall.replace(slope=wall.slope + slope_step))
        )
        turns, offsets = np.linspace(-reach, reach, 17), np.arange(-1, 1, 1 / 64)
        arrivals = level + turns[:, None] * (tilted - level)
        turn = np.abs(close.at(arrivals).mean(axis=1)).argmax()
        periods = 2 * offsets[:, None] / setup.pulse.frequency
        envelope = np.abs(close.at(arrivals[turn] + periods).mean(axis=1))
        top = int(np.argmax(envelope * (np.abs(offsets) < 0.3)))
        plateaus, _ = ndimage.label(
            (envelope > _PLATEAU * envelope[top]) & (envelope <= envelope[top])
        )
        wall = wall.replace(
            depth=wall.depth + setup.wavelength * offsets[plateaus == plateaus[top]].mean(),
            slope=wall.slope + turns[turn] * slope_step,
        )
    return wall
