"""The Total Focusing Method: delay and sum, sharing nothing with the engines but the rays."""

import math

import numpy as np
import scipy.fft

from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup, require_setup
from keras_bclista.physics.shapes import (
    FMC_AXES,
    require_shape,
)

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
    """The total focusing method: delay-and-sum, in NumPy.

    All pairs count alike, and the image is their mean, so a peak is in the capture's units.

    Args:
        setup: The probe, pulse, medium, time axis and image grid.

    Input:
        (time, receiver, transmitter or firing), one frame.

    Output:
        (z, x), the envelope. The images of several views are stacked along z.
    """

    def __init__(self, setup: Setup) -> None:
        require_setup(setup, "TFM")
        self.setup = setup
        rate, routes = setup.sampling.rate, rays.grid_routes(setup)
        self._upsampling = math.ceil(_SAMPLES_PER_PERIOD * setup.pulse.frequency / rate)
        earliest = min(legs.out_time.min() + legs.back_time.min() for legs in routes) * rate
        latest = max(legs.out_time.max() + legs.back_time.max() for legs in routes) * rate
        margin = _MARGIN_PERIODS * rate / setup.pulse.frequency
        first = int(np.clip(earliest - margin, 0, setup.sampling.num_samples - 1))
        self._span = slice(first, max(math.ceil(latest + margin), first + 1))

        def steps(time: np.ndarray) -> np.ndarray:
            rounded = np.rint((time * rate - first / 2) * self._upsampling).astype(np.intp)
            return np.ascontiguousarray(rounded.reshape(-1, time.shape[-1]).T)

        self._steps = []
        for view, legs in zip(setup.views, routes, strict=True):
            out = steps(legs.out_time)
            back = out if legs.back_time is legs.out_time else steps(legs.back_time)
            self._steps.append([(out, back), (back, out)][: len(rays.both_ways(setup, view, legs))])

    def __call__(self, fmc: np.ndarray) -> np.ndarray:
        setup = self.setup
        require_shape(fmc, "one frame", FMC_AXES, setup.fmc_shape)
        fmc = np.asarray(fmc)[self._span]
        firings, heard_by = setup.distinct_pairs
        images = np.zeros((len(setup.views), setup.grid.num_z * setup.grid.num_x), np.complex64)
        for firing in np.unique(firings):
            receivers = heard_by[firings == firing]
            both = fmc[:, receivers, firing].astype(np.float32)
            if not setup.firings:
                both += fmc[:, firing, receivers] * (receivers != firing)
            traces = analytic_traces(both.T, setup, self._upsampling)
            # Times outside the recording are clipped onto these zeros.
            traces[:, [0, -1]] = 0
            for image, ways in zip(images, self._steps, strict=True):
                for out, back in ways:
                    for receiver, trace in zip(receivers, traces, strict=True):
                        image += trace.take(out[firing] + back[receiver], mode="clip")
        counts = setup.pair_mask.sum() * np.array([[len(ways)] for ways in self._steps], np.float32)
        return np.asarray(np.abs(images) / counts, np.float32).reshape(setup.map_shape[:2])
