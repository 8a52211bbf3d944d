"""The pulse as the echoes show it, which is seldom what the probe's label says."""

import math

import numpy as np
import scipy.fft
from scipy import ndimage, optimize, signal

from keras_bclista.imaging.peaks import Peak, envelope_peaks
from keras_bclista.imaging.tfm import TFM
from keras_bclista.physics import kernels, rays
from keras_bclista.physics.pulse import Pulse
from keras_bclista.physics.setup import Setup

_MOST_TRACES = 512
_MOST_ECHOES = 3
_WINDOW_PERIODS = 4
_FFT_LENGTH = 2048


def dominant_frequency(fmc: np.ndarray, rate: float) -> float | None:
    """A first guess where no label gives one: the peak of the mean power spectrum."""
    traces = fmc.reshape(len(fmc), -1)
    traces = traces[:, :: 1 + traces.shape[1] // _MOST_TRACES] / np.abs(traces).max()
    frequencies, power = signal.periodogram(traces, rate, ("tukey", 0.05), axis=0)
    smooth = ndimage.gaussian_filter1d(power.mean(axis=1), max(len(power) / 200, 2))
    noise = np.quantile(smooth, 0.2)
    smooth -= noise
    # The more traces are averaged, the flatter the noise's spectrum.
    summits = signal.find_peaks(smooth, height=6 * noise / math.sqrt(traces.shape[1]))[0]
    summits = summits[(summits > 6) & (frequencies[summits] < 0.45 * rate)]
    if not len(summits):
        return None
    # Weighting by frequency keeps slow drift from passing for the pulse.
    return float(frequencies[summits[np.argmax((smooth * frequencies)[summits])]])


def measure_pulse(fmc: np.ndarray, setup: Setup) -> Pulse | None:
    """The Gabor pulse whose spectrum fits the strongest echoes; None if the image has none.

    Each echo is summed in focus first, which removes noise, surface waves and other echoes.
    """
    peaks = envelope_peaks(TFM(setup)(fmc), setup, dynamic_range_db=6)[:_MOST_ECHOES]
    if not peaks:
        return None
    relative = scipy.fft.rfftfreq(_FFT_LENGTH, 1 / setup.sampling.rate) / setup.pulse.frequency
    power = np.sum([_focused_power(fmc, setup, peak) for peak in peaks], axis=0)
    band = (relative > 0.35) & (relative < 2.2)
    relative, amplitude = relative[band], np.sqrt(power[band] / power[band].max())

    def misfit(parameters: np.ndarray) -> np.ndarray:
        height, centre, width = parameters
        return np.asarray(height * 2 ** (-4 * ((relative - centre) / width) ** 2) - amplitude)

    start = [1, np.clip(relative[amplitude.argmax()], 0.5, 2), 0.6]
    _, centre, width = optimize.least_squares(misfit, start, bounds=([0, 0.45, 0.1], [9, 2.1, 3])).x
    return setup.pulse.replace(
        frequency=min(centre * setup.pulse.frequency, 0.45 * setup.sampling.rate),
        bandwidth=np.clip(width / centre, 0.2, 1.2),
    )


def _focused_power(fmc: np.ndarray, setup: Setup, peak: Peak) -> np.ndarray:
    receivers, transmitters = np.nonzero(setup.pair_mask)
    lateral, rate = peak.x - setup.probe.element_x, setup.sampling.rate
    arrival, gain = rays.echo(setup, lateral[receivers], lateral[transmitters], peak.z)
    samples, inside = kernels.samples_around(
        setup, arrival, _WINDOW_PERIODS / setup.pulse.frequency
    )
    windows = (
        fmc[samples * inside, receivers[:, None], transmitters[:, None]] * inside * gain[:, None]
    )
    # Sum in bins of like fractional delay, then shift each bin the rest of the way.
    bins = np.floor((arrival * rate - np.rint(arrival * rate) + 0.5) * 16).astype(int)
    sums = np.array([windows[bins == index].sum(axis=0) for index in range(17)])
    spectra = scipy.fft.rfft(sums * signal.windows.tukey(sums.shape[1], 0.5), _FFT_LENGTH)
    shifts = np.exp(2j * math.pi * np.outer(np.arange(17) / 16, scipy.fft.rfftfreq(_FFT_LENGTH)))
    return np.asarray(np.abs(np.sum(spectra * shifts, axis=0)) ** 2)
