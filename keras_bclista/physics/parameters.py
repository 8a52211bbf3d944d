"""The physics that can be learned: corrections to a setup, which all start at zero.

Each has its own unit, about as large as a setup may be wrong, so that one learning rate or one
prior suits them all.
"""

from collections.abc import Collection, Mapping

import numpy as np

from keras_bclista.errors import InputError
from keras_bclista.physics import scattering
from keras_bclista.physics.pulse import Pulse
from keras_bclista.physics.setup import Setup

LEARNABLE = ("pulse", "velocity", "gains", "delays", "directivity", "scattering")
VELOCITY_UNIT = 0.05  # in its logarithm
GAIN_UNIT = 0.5  # nepers
DELAY_UNIT = 0.25  # periods
ANGULAR_UNIT = 3.0  # of the directivity and the scattering pattern, whose variables are small
NUM_DIRECTIVITY_TERMS = 3
_MAX_DETUNING = 1.6  # bandwidths from the centre, where a Gabor pulse is 62 dB down
_SAMPLES_PER_PERIOD = 16
_MAX_PERIODS = 31  # each way, as a `Pulse` allows
_SPARE_PERIODS = 4  # into which a reshaped pulse may spread


def chosen(learn: str | Collection[str]) -> tuple[str, ...]:
    names = {learn} if isinstance(learn, str) else set(learn)
    if unknown := names - set(LEARNABLE):
        raise InputError(f"cannot learn {sorted(unknown)}; choose from {', '.join(LEARNABLE)}")
    return tuple(name for name in LEARNABLE if name in names)


def zeros(setup: Setup, learn: Collection[str]) -> dict[str, np.ndarray]:
    count = setup.probe.num_elements
    sizes = {
        "pulse": 4,
        "velocity": 1,
        "gains": count,
        "delays": count,
        "directivity": NUM_DIRECTIVITY_TERMS,
        "scattering": 2 * setup.channels,  # the real parts, and then the imaginary ones
    }
    return {name: np.zeros(sizes[name]) for name in learn}


def corrected(setup: Setup, values: Mapping[str, np.ndarray]) -> Setup:
    """`values` are shaped like `zeros`."""
    values = {name: np.asarray(each, float) for name, each in values.items() if np.any(each)}
    probe, changes = {}, dict[str, object]()
    if "pulse" in values:
        changes["pulse"] = _reshaped(setup.pulse, values["pulse"])
    if "velocity" in values:
        medium, factor = setup.medium, float(np.exp(VELOCITY_UNIT * values["velocity"][0]))
        shear = medium.shear_velocity and factor * medium.shear_velocity
        changes["medium"] = medium.replace(velocity=factor * medium.velocity, shear_velocity=shear)
    if "gains" in values:
        factors = np.exp(to_log_gains(setup) @ values["gains"])
        probe["gains"] = (factors * (setup.probe.gains or 1)).tolist()
    if "delays" in values:
        probe["delays"] = (to_delays(setup) @ values["delays"] + (setup.probe.delays or 0)).tolist()
    if "directivity" in values:
        terms = [setup.probe.directivity or [0], ANGULAR_UNIT * values["directivity"]]
        probe["directivity"] = np.polynomial.polynomial.polyadd(*terms).tolist()
    if "scattering" in values:
        real, imaginary = np.pad(values["scattering"], (0, 2))[:4].reshape(2, 2)
        terms = scattering.coefficients(setup)[1:] + ANGULAR_UNIT * (real + 1j * imaginary)
        changes["scattering"] = [(each.real, each.imag) for each in terms]
    return setup.replace(probe=setup.probe.replace(**probe), **changes)


def to_log_gains(setup: Setup) -> np.ndarray:
    """(element, value). A gain that all elements share is the reflectors' own."""
    return GAIN_UNIT * _without_trend(setup, 0)


def to_delays(setup: Setup) -> np.ndarray:
    """(element, value), in s. A shared delay or a linear trend would only shift the image."""
    return DELAY_UNIT / setup.pulse.frequency * _without_trend(setup, 1)


def _without_trend(setup: Setup, degree: int) -> np.ndarray:
    trend = np.vander(setup.probe.along / setup.probe.aperture, degree + 1) * setup.alive[:, None]
    return np.asarray(np.diag(setup.alive) - trend @ np.linalg.pinv(trend))


def pulse_basis(pulse: Pulse, frequencies: np.ndarray) -> np.ndarray:
    """(frequency, value), in the complex logarithm of the spectrum: a shift of its centre, a change
    of its width, a chirp and a tail. A delay is left out, since it only shifts the image."""
    detuning = (frequencies / pulse.frequency - 1) / pulse.bandwidth
    u = np.clip(detuning, -_MAX_DETUNING, _MAX_DETUNING)
    return np.stack([u, u**2, 1j * u**2, 1j * u**3], axis=1)


def centre_and_width(frequencies: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """The mean and the deviation of the frequency, weighted by power."""
    centre = np.average(frequencies, weights=np.abs(spectrum) ** 2)
    variance = np.average((frequencies - centre) ** 2, weights=np.abs(spectrum) ** 2)
    return np.array([centre, variance**0.5])


def _reshaped(pulse: Pulse, values: np.ndarray) -> Pulse:
    rate = _SAMPLES_PER_PERIOD * pulse.frequency
    periods = min(pulse.half_duration(1e-4) * pulse.frequency + _SPARE_PERIODS, _MAX_PERIODS)
    half = round(periods * _SAMPLES_PER_PERIOD)
    times = np.arange(-half, half + 1) / rate
    frequencies = np.fft.fftfreq(len(times), 1 / rate)
    before = np.fft.fft(pulse.analytic(times))
    after = before * np.exp(pulse_basis(pulse, frequencies) @ values)
    higher, wider = centre_and_width(frequencies, after) / centre_and_width(frequencies, before)
    reshaped = pulse.replace(
        frequency=pulse.frequency * higher,
        bandwidth=np.clip(pulse.bandwidth * wider / higher, 0.05, 2),
        samples=np.fft.ifft(after).real.tolist(),
        sampling_rate=rate,
    )
    return reshaped.replace(delay=pulse.delay + times[0] - reshaped.first_sample_time)
