"""The shape of one echo."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field, PositiveFloat

from keras_bclista.physics.record import Record


class Pulse(Record):
    """The Gabor pulse of equation (1): `exp(-alpha t^2) cos(2 pi frequency t)`.

    `bandwidth` is the spectrum's full width at -6 dB as a share of `frequency`.
    `delay` is how late an echo's centre arrives.
    """

    frequency: PositiveFloat
    bandwidth: Annotated[float, Field(ge=0.05, le=2)] = 0.6
    delay: float = 0.0

    @property
    def alpha(self) -> float:
        return (math.pi * self.frequency * self.bandwidth) ** 2 / (4 * math.log(2))

    def half_duration(self, level: float = 1e-7) -> float:
        """The time from the centre at which the envelope has fallen to `level`."""
        return math.sqrt(-math.log(level) / self.alpha)

    def waveform(self, time: np.ndarray, channels: int = 1) -> np.ndarray:
        """The cosine atom, and with two channels the sine atom, on a new last axis."""
        # Far tails become exact zeros, because denormal floats are slow.
        envelope = np.exp(-np.minimum(self.alpha * time**2, 30))
        envelope *= np.abs(time) < self.half_duration()
        phase = 2 * math.pi * self.frequency * time
        return np.stack([envelope * wave(phase) for wave in (np.cos, np.sin)[:channels]], -1)
