"""The Total Focusing Method: delay and sum, sharing nothing with the engines but the rays."""

import math

import numpy as np
import scipy.fft

from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup

# Nearest-sample lookups at this density lose under 1 % of a peak.
_SAMPLES_PER_PERIOD = 24
_MARGIN_PERIODS = 8  # keeps the edges of the transform away from the samples in use


def analytic_traces(traces: np.ndarray, setup: Setup, upsampling: int = 1) -> np.ndarray:
    """The analytic signal along the last axis, without the drift far below the pulse's band."""
    num_samples = traces.shape[-1]
    period = setup.sampling.rate / setup.pulse.frequency
    length = scipy.fft.next_fast_len(num_samples + math.ceil(4 * period), real=True)
    spectrum = scipy.fft.rfft(traces.astype(np.float32), length, workers=-1)
    relative_frequency = scipy.fft.rfftfreq(length) * period
    ramp = np.sin(np.pi / 2 * np.clip(relative_frequency / 0.2 - 1, 0, 1)) ** 2
    spectrum *= (2 * upsampling * ramp).astype(np.float32)
    analytic = scipy.fft.ifft(spectrum, length * upsampling, workers=-1)
    return np.asarray(analytic[..., : num_samples * upsampling])


class TFM:
    """Maps a (time, receiver, transmitter) capture to its (z, x) envelope image.

    All pairs count alike, and the image is their mean: a peak is in the capture's units.
    """

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        rate = setup.sampling.rate
        self._upsampling = math.ceil(_SAMPLES_PER_PERIOD * setup.pulse.frequency / rate)
        half_delay = (rays.to_pixels(setup)[0] + rays.time_offset(setup) / 2) * rate
        margin = _MARGIN_PERIODS * rate / setup.pulse.frequency
        first = int(np.clip(2 * half_delay.min() - margin, 0, setup.sampling.num_samples - 1))
        self._span = slice(first, max(math.ceil(2 * half_delay.max() + margin), first + 1))
        steps = np.rint((half_delay - first / 2) * self._upsampling).astype(np.intp)
        self._steps = np.ascontiguousarray(steps.reshape(len(steps), -1))

    def __call__(self, fmc: np.ndarray) -> np.ndarray:
        mask, fmc = self.setup.pair_mask, fmc[self._span]
        image = np.zeros(self._steps.shape[1], np.complex64)
        for transmitter, steps in enumerate(self._steps):
            receivers = transmitter + np.flatnonzero(mask[transmitter:, transmitter])
            both = fmc[:, receivers, transmitter] + fmc[:, transmitter, receivers].astype(
                np.float32
            )
            both[:, receivers == transmitter] /= 2
            traces = analytic_traces(both.T, self.setup, self._upsampling)
            # Times outside the recording are clipped onto these zeros.
            traces[:, [0, -1]] = 0
            for receiver, trace in zip(receivers, traces, strict=True):
                image += trace.take(steps + self._steps[receiver], mode="clip")
        return np.abs(image).reshape(self.setup.map_shape[:2]) / np.float32(mask.sum())
