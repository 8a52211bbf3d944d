"""An immersed part's flat surface, from its echo."""

import math

import numpy as np
from scipy import optimize, signal

from keras_bclista.errors import InputError
from keras_bclista.inspection.survey.echoes import Echoes, close_pairs
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.wall import from_each_element

_MOST_TILT = math.radians(32)  # no wave from water enters a metal beyond it
_OF_THE_LOUDEST, _CLEAR_OF_NOISE = 0.4, 8


def find_surface(fmc: np.ndarray, in_couplant: Setup) -> tuple[float, float]:
    """The height of the array's centre and its tilt, for the first loud, flat echo.

    `in_couplant` is the setup of a level array, in contact with nothing but the couplant.
    """
    setup, probe = in_couplant, in_couplant.probe
    # Only close pairs hear a tilted surface from a small patch, which a real one is flat over.
    close = Echoes.of(fmc, setup, close_pairs(setup))

    def strength(height: np.ndarray, tilt: float) -> np.ndarray:
        def between(sender: np.ndarray, receiver: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            one, other = probe.along[sender], probe.along[receiver]
            heights = 2 * np.reshape(height, (-1,) + (1,) * np.ndim(one + other))
            path = np.hypot(
                (one - other) * math.cos(tilt), heights + (one + other) * math.sin(tilt)
            )
            late = setup.pulse.delay - setup.sampling.start_time
            return path / setup.medium.velocity + late, np.ones_like(path)

        pairs = close.first, close.second
        arrival = from_each_element(setup, *pairs, between) if setup.firings else between(*pairs)
        return np.asarray(np.abs(close.at(arrival[0]).mean(axis=-1)))

    step = setup.wavelength / 2
    first, last = setup.medium.velocity / 2 * (setup.sampling.times[[0, -1]] - setup.pulse.delay)
    heights = np.arange(max(first, 4 * step), last, step)
    count = math.ceil(_MOST_TILT * probe.aperture / step * 1.5)
    tilts = np.linspace(-_MOST_TILT, _MOST_TILT, 2 * count + 1)
    trials = np.array(
        [
            strength(heights, tilt) * (heights > probe.aperture / 2 * abs(math.sin(tilt)))
            for tilt in tilts
        ]
    )
    profile = trials.max(axis=0, initial=0)
    summits = signal.find_peaks(profile, prominence=profile.max(initial=0) / 10)[0]
    # Ring-down may be louder still, but it has no summit.
    loud = summits[profile[summits] > _OF_THE_LOUDEST * profile[summits].max(initial=0)]
    if not len(loud) or profile[loud[0]] < _CLEAR_OF_NOISE * np.median(trials):
        raise InputError(
            "the recording holds no flat echo that could be the surface; check `couplant_velocity` "
            "and `start_us`, or give `water_path_mm` and `wedge_angle_deg` instead of `immersed`"
        )
    start = np.array([heights[loud[0]], tilts[trials[:, loud[0]].argmax()]])
    steps = np.array([step, tilts[1] - tilts[0]])

    def weakness(shift: np.ndarray) -> float:
        height, tilt = start + shift * steps
        return -float(strength(height, tilt)[0])

    simplex = {
        "initial_simplex": [[-0.5, -0.3], [0.5, -0.3], [0, 0.5]],
        "xatol": 0.01,
        "fatol": np.inf,
    }
    shift = optimize.minimize(weakness, [0, 0], method="Nelder-Mead", options=simplex).x
    height, tilt = start + shift * steps
    # A tilt too small to move an element's phase is worth less than the convolution.
    return float(height), float(tilt) * (abs(tilt) * probe.aperture / 2 > setup.wavelength / 16)
