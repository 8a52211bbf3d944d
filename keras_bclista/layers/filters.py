"""Filters along time."""

import math
from typing import Any

import numpy as np
from keras import ops
from scipy import signal

from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.physics.pulse import Pulse

_EQUALISER_PERIODS, _SHARPENER_PERIODS = 10, 4  # each way; they hold a ringing tail, and a pulse
_WEAKEST_EQUALISED, _WEAKEST_SHARPENED = 0.05, 0.12  # of the spectrum's peak


class TimeFilter(TableLayer):
    """Convolution with centred (tap, channel) `taps`, as a blocked Toeplitz product.

    Input: (batch, pair, time).
    Output: (batch, pair, time, channel).
    """

    def __init__(self, taps: np.ndarray, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.block, self.channels = len(taps) // 2, taps.shape[1]
        tap = np.arange(self.block) - np.arange(-self.block, 2 * self.block)[:, None] + self.block
        matrix = np.pad(taps, [(0, 1), (0, 0)])[np.where((tap >= 0) & (tap < len(taps)), tap, -1)]
        self.matrix = self.add_table("matrix", matrix.reshape(3 * self.block, -1))

    def call(self, traces: Tensor) -> Tensor:
        _, num_pairs, length = traces.shape
        count = math.ceil(length / self.block)
        padded = ops.pad(traces, [(0, 0), (0, 0), (self.block, (count + 1) * self.block - length)])
        blocks = ops.reshape(padded, (-1, count + 2, self.block))
        windows = ops.concatenate([blocks[:, :-2], blocks[:, 1:-1], blocks[:, 2:]], axis=-1)
        filtered = ops.matmul(ops.reshape(windows, (-1, 3 * self.block)), self.matrix)
        shape = (-1, num_pairs, count * self.block, self.channels)
        return ops.reshape(filtered, shape)[:, :, :length]


def equaliser(actual: Pulse, wanted: Pulse, rate: float) -> np.ndarray:
    """Turns one pulse into another, and leaves alone the frequencies where it has no energy."""
    have, want = (_spectrum(pulse, rate) for pulse in (actual, wanted))
    floor = (_WEAKEST_EQUALISED * np.abs(have).max()) ** 2
    response = (want * have.conj() + floor) / (np.abs(have) ** 2 + floor)
    return _taps(response, _EQUALISER_PERIODS * rate / actual.frequency)


def sharpener(pulse: Pulse, rate: float) -> np.ndarray:
    """Undoes an engine's matched filter, which leaves of its adjoint a plain delay-and-sum."""
    spectrum = _spectrum(pulse, rate)
    power = np.abs(spectrum) ** 2
    response = spectrum / (power + _WEAKEST_SHARPENED**2 * power.max())
    analytic = np.fft.ifft(response * power, 2 * len(power) - 2)
    response *= pulse.energy * rate / (2 * np.abs(analytic).max())
    periods = _SHARPENER_PERIODS if pulse.samples is None else _EQUALISER_PERIODS
    return _taps(response, periods * rate / pulse.frequency)


def matched(pulse: Pulse, rate: float, upsampling: int = 1) -> np.ndarray:
    """Gives the I/Q amplitude of an echo at `upsampling` times from each sample on."""
    half = math.ceil(pulse.half_duration(0.02) * rate) + 1
    lag = -np.arange(-half, half + 1)[:, None] - np.arange(upsampling) / upsampling
    return pulse.waveform(lag / rate, 2).reshape(2 * half + 1, -1) / (pulse.energy * rate)


def _spectrum(pulse: Pulse, rate: float) -> np.ndarray:
    half = math.ceil(128 * rate / pulse.frequency)
    return np.fft.rfft(np.fft.ifftshift(pulse.waveform(np.arange(-half, half) / rate)[:, 0]))


def _taps(response: np.ndarray, reach: float) -> np.ndarray:
    lags = np.arange(-math.ceil(reach), math.ceil(reach) + 1)
    return np.asarray(np.fft.irfft(response)[lags] * signal.windows.tukey(len(lags), 0.3))[:, None]
