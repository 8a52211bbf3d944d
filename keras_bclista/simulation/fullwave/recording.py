"""How long to record a part, and how loud its echoes are."""

import math

import numpy as np

from keras_bclista.physics.setup import Setup

_FLATTEST_SHEAR_COSINE = 0.5  # a weld's beam reaches to about 60 degrees
_RAYLEIGH_OVER_SHEAR = 0.85  # with a margin: no surface wave is slower
_DIRECT_WAVE_PERIODS = 3
_ECHO_QUANTILE = 0.995  # about the peak of the strongest echo that most pairs hear


def long_enough(setup: Setup, depth: float, margin: float) -> Setup:
    """With samples for `margin` times the flight to a back wall at `depth` and back.

    Under a wedge that flight is a full skip each way.
    """
    probe, medium = setup.probe, setup.medium
    flight = 2 * math.hypot(depth, probe.aperture / 2) / medium.velocity
    if setup.is_angled:
        flight = 4 * depth / _FLATTEST_SHEAR_COSINE / medium.speed("T")
    in_couplant = 2 * medium.water_path / math.cos(probe.tilt) / medium.couplant_velocity
    end = in_couplant + margin * flight + setup.pulse.delay + setup.pulse.half_duration(0.01)
    count = math.ceil((end - setup.sampling.start_time) * setup.sampling.rate)
    return setup.replace(sampling=setup.sampling.replace(num_samples=max(count, 1)))


def echo_level(setup: Setup, fmc: np.ndarray) -> float:
    """The amplitude of the strong echoes that follow the direct waves and the surface's echo."""
    x, z, medium = setup.probe.element_x, setup.probe.element_z, setup.medium
    speed = (
        medium.couplant_velocity if medium.water_path else _RAYLEIGH_OVER_SHEAR * medium.speed("T")
    )
    direct = np.hypot(x - x[:, None], 2 * medium.water_path - z - z[:, None]) / speed
    if setup.firings:
        direct = np.transpose([np.max(direct + each.delays, axis=1) for each in setup.firings])
    periods = (
        setup.sampling.times[:, None, None] - setup.pulse.delay - direct
    ) * setup.pulse.frequency
    later = np.abs(fmc[periods > _DIRECT_WAVE_PERIODS])
    return float(np.quantile(later, _ECHO_QUANTILE) if later.size else np.abs(fmc).max())
