"""The pulse as the echoes show it, which is seldom what the probe's label says."""

import math

import numpy as np
from scipy import ndimage, optimize, signal

from keras_bclista.imaging.echoes import LEAD_PERIODS, MAX_PAIRS, RINGING_PERIODS, Echoes
from keras_bclista.imaging.peaks import Peak
from keras_bclista.inspection.survey.specular import NUM_SUBAPERTURES, PLATEAU
from keras_bclista.physics.pulse import Pulse
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.wall import Wall

_STEPS_PER_PERIOD = 8
_LAGS = np.arange(-LEAD_PERIODS, RINGING_PERIODS + 1e-9, 1 / _STEPS_PER_PERIOD)
_CENTRE = int(np.abs(_LAGS).argmin())


def dominant_frequency(fmc: np.ndarray, rate: float) -> float | None:
    """A first guess where no label gives one: the peak of the mean power spectrum."""
    traces = fmc.reshape(len(fmc), -1)
    traces = traces[:, :: 1 + traces.shape[1] // MAX_PAIRS] / np.abs(traces).max()
    frequencies, power = signal.periodogram(traces, rate, ("tukey", 0.05), axis=0)
    smooth = ndimage.gaussian_filter1d(power.mean(axis=1), max(len(power) / 200, 2))
    noise = np.quantile(smooth, 0.2)
    smooth -= noise
    # The more traces are averaged, the flatter the noise's spectrum.
    peaks = signal.find_peaks(smooth, height=6 * noise / math.sqrt(traces.shape[1]))[0]
    peaks = peaks[(peaks > 6) & (frequencies[peaks] < 0.45 * rate)]
    if not len(peaks):
        return None
    # Weighting by frequency keeps slow drift from passing for the pulse.
    return float(frequencies[peaks[np.argmax((smooth * frequencies)[peaks])]])


def from_wall(close: Echoes, wall: Wall, clipped: np.ndarray) -> Pulse | None:
    """The wall's echo, tail included; None if the `clipped` samples spoil most of it."""
    setup = close.setup
    arrival = close.from_wall(wall)
    times = arrival + _LAGS[:, None] / setup.pulse.frequency
    samples = np.clip(np.rint(times * setup.sampling.rate).astype(int), 0, len(clipped) - 1)
    is_unclipped = ~clipped[samples, close.second, close.first].any(axis=0)
    if is_unclipped.sum() < max(len(is_unclipped) / 4, NUM_SUBAPERTURES):
        return None
    echoes = close.at(times)[:, is_unclipped]
    groups = np.array(
        [part @ part[_CENTRE].conj() for part in np.array_split(echoes, NUM_SUBAPERTURES, axis=1)]
    )
    energy = groups[:, _CENTRE].real
    # A flaw near the wall disturbs only some groups along the array, and a median ignores those.
    alike = (groups / (energy[:, None] + 1e-30))[energy >= 0.2 * np.median(energy)]
    analytic = np.median(alike.real, axis=0) + 1j * np.median(alike.imag, axis=0)
    # From 1.4 x the thickness on come the wall's own mode-converted echoes.
    longest = 0.6 * (wall.depth - setup.medium.water_path) / setup.wavelength
    return _pulse(analytic, setup, tail=min(longest, _LAGS[-1]))


def from_point(echoes: Echoes, point: Peak) -> Pulse:
    """A reflector's echo as far as it keeps falling: what follows may be a second reflector."""
    arrival, gain = echoes.from_points(np.array(point.x), np.array(point.z))
    analytic = echoes.at(arrival + _LAGS[:, None] / echoes.setup.pulse.frequency) @ gain.conj()
    return _pulse(analytic, echoes.setup, tail=_fall(np.abs(analytic[_CENTRE:])))


def _fall(envelope: np.ndarray) -> float:
    """For how many periods an envelope falls from its peak. A later rise is another echo."""
    rises = (np.diff(envelope) >= 0) & (envelope[:-1] < PLATEAU * envelope[0])
    return float((rises.argmax() if rises.any() else len(rises)) / _STEPS_PER_PERIOD)


def _pulse(analytic: np.ndarray, setup: Setup, tail: float) -> Pulse:
    lead = _fall(np.abs(analytic[_CENTRE::-1]))
    window = np.sin(np.pi / 2 * np.clip(2 * np.minimum(_LAGS + lead, tail - _LAGS) + 0.5, 0, 1))
    samples = (analytic / (analytic[_CENTRE] + 1e-30) * window**2).real
    frequency, bandwidth = _band(samples)
    return setup.pulse.replace(
        frequency=min(frequency * setup.pulse.frequency, 0.45 * setup.sampling.rate),
        bandwidth=bandwidth,
        samples=samples[window > 0].round(5),
        sampling_rate=_STEPS_PER_PERIOD * setup.pulse.frequency,
    )


def _band(samples: np.ndarray) -> tuple[float, float]:
    """The Gabor pulse whose spectrum fits: its frequency over the label's, and its bandwidth."""
    relative = np.linspace(0.35, 2.2, 100)
    amplitude = np.abs(signal.freqz(samples, worN=relative, fs=_STEPS_PER_PERIOD)[1])

    def misfit(parameters: np.ndarray) -> np.ndarray:
        height, centre, width = parameters
        gabor = height * 2 ** (-4 * ((relative - centre) / width) ** 2)
        return np.asarray(gabor - amplitude / amplitude.max())

    start = [1, np.clip(relative[amplitude.argmax()], 0.5, 2), 0.6]
    _, centre, width = optimize.least_squares(misfit, start, bounds=([0, 0.45, 0.1], [9, 2.1, 3])).x
    return float(centre), float(np.clip(width / centre, 0.2, 1.2))
