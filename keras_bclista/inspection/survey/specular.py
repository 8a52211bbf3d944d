"""Specular echoes in the couplant, which close pairs hear all along the array."""

import math
from typing import NamedTuple

import numpy as np
from scipy import interpolate, ndimage, signal

from keras_bclista.imaging.echoes import STEP_WAVELENGTHS, Echoes
from keras_bclista.physics.wall import Wall

NUM_SUBAPERTURES = 6  # each holds a few elements even of a small array
MAX_ECHOES = 24  # a thin plate's multiples and plies; weaker ones change nothing
OVER_THE_NOISE = 4.0  # of the median trial; noise gets to 3.7 in ten thousand independent ones
PLATEAU = 0.85  # clipping flattens a peak, so its middle is a better guide than its highest point


class SpecularEcho(NamedTuple):
    wall: Wall
    amplitude: float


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
    sines = sines * math.sin(max_tilt)
    sine_step = sine_step * math.sin(max_tilt)
    level, per_sine = _arrivals(close, shallowest, offsets)
    trials = np.abs([close.at(level + sine * per_sine).mean(axis=1) for sine in sines.tolist()])
    profile = trials.max(axis=0)
    noise = float(np.median(trials))
    # Ring-down only dies away, while an echo rises out of something quieter.
    peaks, shapes = signal.find_peaks(profile, height=OVER_THE_NOISE * noise, prominence=0)
    peaks = peaks[shapes["prominences"] > profile[peaks] / 4]
    found = []
    for peak in np.sort(peaks[np.argsort(-profile[peaks])][:MAX_ECHOES]):
        slope = math.tan(math.asin(sines[trials[:, peak].argmax()]))
        top = float(setup.top_z(0))
        offset = float(offsets[peak])
        rough = Wall(
            depth=top + (shallowest.depth + offset - top) * math.hypot(1, slope),
            slope=shallowest.slope + slope,
        )
        wall = centred(close, rough, sine_step)
        found.append(SpecularEcho(wall, float(abs(close.at(close.from_wall(wall)).mean()))))
    return found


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


def centred(close: Echoes, rough: Wall, slope_step: float) -> Wall:
    """On the middle of its echo's envelope, which needs no knowledge of the pulse."""
    setup = close.setup
    wall = rough
    for reach in (2, 0.5):
        level, tilted = (
            close.from_wall(each) for each in (wall, wall.replace(slope=wall.slope + slope_step))
        )
        turns = np.linspace(-reach, reach, 17)
        offsets = np.arange(-1, 1, 1 / 64)
        arrivals = level + turns[:, None] * (tilted - level)
        turn = np.abs(close.at(arrivals).mean(axis=1)).argmax()
        periods = 2 * offsets[:, None] / setup.pulse.frequency
        envelope = np.abs(close.at(arrivals[turn] + periods).mean(axis=1))
        top = int(np.argmax(envelope * (np.abs(offsets) < 0.3)))
        plateaus, _ = ndimage.label(
            (envelope > PLATEAU * envelope[top]) & (envelope <= envelope[top])
        )
        wall = wall.replace(
            depth=wall.depth + setup.wavelength * offsets[plateaus == plateaus[top]].mean(),
            slope=wall.slope + turns[turn] * slope_step,
        )
    return wall
