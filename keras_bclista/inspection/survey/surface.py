"""The part's flat surface under water or a wedge, from its echo."""

import functools
import math

import numpy as np
from scipy import optimize, signal

from keras_bclista.errors import InputError
from keras_bclista.inspection.survey.echoes import Echoes, close_pairs, some_pairs
from keras_bclista.physics.parts import Medium
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.views import DIRECT_VIEW
from keras_bclista.physics.wall import from_each_element, mirror_echo

_MAX_TILT = math.radians(32)  # no wave from water enters a metal beyond it
_OF_THE_STRONGEST, _CLEAR_OF_NOISE = 0.4, 8
_MAX_TILT_ERROR = math.radians(1.5)  # it turns a weld's beam by twice as much
_MAX_HEIGHT_ERROR_WAVELENGTHS = 2  # in the couplant; a pulse delay that nobody stated is less
_TILT_BEYOND_STATED = math.radians(12)  # as far as a wedge's and its beam's angles differ
_MIN_OVER_A_WALL = 1.5  # in how well the echoes of all spacings add up


def other_surface(fmc: np.ndarray, stated: Setup) -> tuple[float, float] | None:
    """The height and the tilt that the surface's echo shows, if they are not the `stated` ones."""
    medium, tilt = stated.medium, stated.probe.tilt
    in_couplant = stated.replace(
        probe=stated.probe.replace(tilt=0),
        medium=Medium(velocity=medium.couplant_velocity),
        views=(DIRECT_VIEW,),
        grid=stated.grid.replace(x_step=stated.probe.pitch, z_start=stated.probe.pitch),
    )
    close = Echoes.of(fmc, in_couplant, close_pairs(stated)).of_one_firing()
    if np.median(_arrival(close, np.array(medium.water_path), tilt)) < 0:
        return None  # the recording starts later, and would show only its multiples
    highest = 2 * medium.water_path + stated.probe.aperture / 2
    found = _first_flat_echo(close, abs(tilt) + _TILT_BEYOND_STATED, highest)
    if not found or abs(found[1] - tilt) > _MAX_TILT_ERROR:
        return found
    deeper = found[0] - medium.water_path
    if abs(deeper) < _MAX_HEIGHT_ERROR_WAVELENGTHS * in_couplant.wavelength:
        return None
    # Where the surface's echo is gated out, the first is the back wall's, which is less curved.
    echoes = Echoes.of(fmc, in_couplant, stated.distinct_pairs[:, some_pairs(stated)])
    depth = medium.water_path + deeper * medium.velocity / medium.couplant_velocity
    from_wall = mirror_echo(stated, echoes.first, echoes.second, depth)[0]
    as_wall = np.abs(echoes.at(from_wall).mean()) * (deeper > 0)
    as_surface = _amplitude(echoes, np.array(found[0]), found[1])
    return found if as_surface > _MIN_OVER_A_WALL * as_wall else None


def find_surface(fmc: np.ndarray, in_couplant: Setup) -> tuple[float, float]:
    """The height of the array's centre and its tilt, for the first strong, flat echo.

    `in_couplant` is the setup of a level array, in contact with nothing but the couplant.
    """
    # Only close pairs hear a tilted surface from a small patch, which a real one is flat over.
    close = Echoes.of(fmc, in_couplant, close_pairs(in_couplant)).of_one_firing()
    if found := _first_flat_echo(close, _MAX_TILT):
        return found
    raise InputError(
        "the recording holds no flat echo that could be the surface; check `couplant_velocity` "
        "and `start_us`, or give `water_path_mm` and `wedge_angle_deg` instead of `immersed`"
    )


def _arrival(echoes: Echoes, height: np.ndarray, tilt: float) -> np.ndarray:
    """(height, pair): when a surface's echo arrives, counted from the first sample."""
    setup = echoes.setup

    def between(sender: np.ndarray, receiver: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        one, other = setup.probe.along[sender], setup.probe.along[receiver]
        heights = 2 * np.reshape(height, (-1,) + (1,) * np.ndim(one + other))
        path = np.hypot((one - other) * math.cos(tilt), heights + (one + other) * math.sin(tilt))
        late = setup.pulse.delay - setup.sampling.start_time
        return path / setup.medium.velocity + late, np.ones_like(path)

    pairs = echoes.first, echoes.second
    return (from_each_element(setup, *pairs, between) if setup.firings else between(*pairs))[0]


def _amplitude(echoes: Echoes, height: np.ndarray, tilt: float) -> np.ndarray:
    return np.asarray(np.abs(echoes.at(_arrival(echoes, height, tilt)).mean(axis=-1)))


def _first_flat_echo(
    close: Echoes, max_tilt: float, max_height: float = np.inf
) -> tuple[float, float] | None:
    setup, probe, amplitude = close.setup, close.setup.probe, functools.partial(_amplitude, close)
    step = setup.wavelength / 2
    first, last = setup.medium.velocity / 2 * (setup.sampling.times[[0, -1]] - setup.pulse.delay)
    heights = np.arange(max(first, 4 * step), min(last, max_height), step)
    count = math.ceil(max_tilt * probe.aperture / step * 1.5)
    tilts = np.linspace(-max_tilt, max_tilt, 2 * count + 1)
    trials = np.array(
        [
            amplitude(heights, tilt) * (heights > probe.aperture / 2 * abs(math.sin(tilt)))
            for tilt in tilts
        ]
    )
    profile = trials.max(axis=0, initial=0)
    peaks = signal.find_peaks(profile, prominence=profile.max(initial=0) / 10)[0]
    # Ring-down may be stronger still, but it has no peak.
    strong = peaks[profile[peaks] > _OF_THE_STRONGEST * profile[peaks].max(initial=0)]
    if not len(strong) or profile[strong[0]] < _CLEAR_OF_NOISE * np.median(trials):
        return None
    start = np.array([heights[strong[0]], tilts[trials[:, strong[0]].argmax()]])
    steps = np.array([step, tilts[1] - tilts[0]])

    def weakness(shift: np.ndarray) -> float:
        height, tilt = start + shift * steps
        return -float(amplitude(height, tilt)[0])

    simplex = {
        "initial_simplex": [[-0.5, -0.3], [0.5, -0.3], [0, 0.5]],
        "xatol": 0.01,
        "fatol": np.inf,
    }
    shift = optimize.minimize(weakness, [0, 0], method="Nelder-Mead", options=simplex).x
    height, tilt = start + shift * steps
    # A tilt too small to move an element's phase is worth less than the convolution.
    return float(height), float(tilt) * (abs(tilt) * probe.aperture / 2 > setup.wavelength / 16)
