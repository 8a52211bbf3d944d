"""The frequencies at which the spectral engine works, and the samples that they give."""

import math
from typing import NamedTuple, Self

import numpy as np

from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup

_FLOOR = 5e-4  # of the pulse's peak, in time and in frequency; it keeps the model within 3e-4
_SLACK = 0.05  # of a flight, by which a learned velocity may move an echo
_SEARCHED = np.linspace(-4, 8, 1201)  # times the pulse's frequency; a short Gabor reaches below 0


class Band(NamedTuple):
    """Times are in samples, and frequencies in Hz.

    Echoes repeat with the `period`, which keeps their copies out of the `span`.
    """

    frequencies: np.ndarray
    span: tuple[int, int]
    period: int

    @classmethod
    def of(cls, setup: Setup) -> Self:
        pulse, rate, offset = setup.pulse, setup.sampling.rate, rays.time_offset(setup)
        routes = rays.grid_routes(setup)
        earliest = min(np.min(each.out_time.min(-1) + each.back_time.min(-1)) for each in routes)
        latest = max(np.max(each.out_time.max(-1) + each.back_time.max(-1)) for each in routes)
        reach = pulse.half_duration(_FLOOR)
        first = math.floor((earliest - _SLACK * (earliest - offset) - reach) * rate)
        last = math.ceil((latest + _SLACK * (latest - offset) + reach) * rate)
        start = int(np.clip(first, 0, setup.sampling.num_samples - 1))
        stop = int(np.clip(last, start + 1, setup.sampling.num_samples))
        period = max(last - start, stop - first, stop - start)
        sizes = np.abs(pulse.spectrum(pulse.frequency * _SEARCHED))
        low, high = pulse.frequency * _SEARCHED[sizes > _FLOOR * sizes.max()][[0, -1]]
        step = rate / period
        frequencies = step * np.arange(math.floor(low / step), math.ceil(high / step) + 1)
        return cls(frequencies, (start, stop), period)
