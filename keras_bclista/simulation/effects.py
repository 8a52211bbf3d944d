"""What a measurement holds besides its flaws. Sizes are relative to a 0 dB flaw's echo."""

from collections.abc import Callable, Collection

import numpy as np
import scipy.fft

from keras_bclista.errors import InputError
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.simulation import simulate_wall
from keras_bclista.physics.wall import Wall
from keras_bclista.simulation.surfaces import Scatterers, loudness

_TAIL = {0.0: 1.0, 2.3: 0.25, 4.4: -0.1}  # periods late: size
_RING_DOWN, _RING_DOWN_PERIODS = 30.0, 2.0
_SURFACE_WAVE, _RAYLEIGH_SPEED = 3.0, 0.51
_PLY, _PLY_WAVELENGTHS = 0.4, 2.2
_GRAIN, _GRAINS_PER_SQUARE_WAVELENGTH = 0.05, 3
_GAIN_SCATTER, _DELAY_SCATTER_PERIODS = 0.07, 0.02


def require_single_firings(setup: Setup, effects: Collection[str]) -> None:
    if setup.firings and {*effects} & {"ring-down", "surface-wave", "scatter"}:
        raise InputError("ring-down, surface-wave and scatter need single elements' firings")


def with_tail(setup: Setup) -> Setup:
    pulse, periods = setup.pulse, np.arange(-32, 72) / 8
    lobes = (
        size * pulse.waveform((periods - late) / pulse.frequency) for late, size in _TAIL.items()
    )
    samples = np.sum(list(lobes), axis=0)[:, 0]
    return setup.replace(pulse=pulse.replace(samples=samples, sampling_rate=8 * pulse.frequency))


def steady_waves(
    setup: Setup, effects: Collection[str], bottom: float, rng: np.random.Generator
) -> np.ndarray:
    """The ring-down, surface wave and plies among `effects`, which are the same in each frame."""
    fmc, x = np.zeros(setup.fmc_shape, np.float32), setup.probe.element_x
    spacing, times = np.abs(x[:, None] - x), setup.sampling.times[:, None, None]
    if "ring-down" in effects:
        periods = np.maximum(times * setup.pulse.frequency, 0)
        uneven = np.triu(rng.standard_normal(spacing.shape))
        ringing = np.sin(2 * np.pi * periods + 0.6 * (uneven + uneven.T)) * np.tanh(2 * periods)
        crosstalk = 1 / (1 + spacing / setup.wavelength)
        fmc += _RING_DOWN * crosstalk * ringing * np.exp(-periods / _RING_DOWN_PERIODS)
    if "surface-wave" in effects:
        lag = times - setup.pulse.delay - spacing / (_RAYLEIGH_SPEED * setup.medium.velocity)
        fmc += _SURFACE_WAVE * setup.pulse.waveform(lag)[..., 0]
    if "plies" in effects:
        step = _PLY_WAVELENGTHS * setup.wavelength
        for depth in np.arange(setup.medium.water_path + step, bottom - step / 2, step):
            fmc += simulate_wall(setup, Wall(depth=depth), _PLY)
    return fmc


def grain(setup: Setup, bottom: float, travel: float, rng: np.random.Generator) -> Scatterers:
    top = setup.medium.water_path + setup.wavelength
    reach = setup.probe.aperture / 2 + (bottom - top) / 2
    left, right = min(travel, 0) - reach, max(travel, 0) + reach
    area = max((right - left) * (bottom - top), 0) / setup.wavelength**2
    count = round(_GRAINS_PER_SQUARE_WAVELENGTH * area)
    places = rng.uniform(left, right, count) + 1j * (top + (bottom - top) * rng.random(count))
    sizes = _GRAIN * np.exp(2j * np.pi * rng.random(count))
    return places, sizes / loudness(setup, 1j * places.imag)


def element_scatter(setup: Setup, rng: np.random.Generator) -> Callable[[np.ndarray], np.ndarray]:
    """Gives each element a gain and a delay of its own."""
    length, count, _ = setup.fmc_shape
    periods = scipy.fft.rfftfreq(2 * length, setup.pulse.frequency / setup.sampling.rate)
    delays = rng.normal(0, _DELAY_SCATTER_PERIODS, count)
    each = rng.normal(1, _GAIN_SCATTER, count) * np.exp(-2j * np.pi * np.outer(periods, delays))
    response = (each[:, :, None] * each[:, None]).astype(np.complex64)
    return lambda fmc: scipy.fft.irfft(scipy.fft.rfft(fmc, 2 * length, 0) * response, axis=0)[
        :length
    ]
