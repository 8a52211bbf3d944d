"""The shape of one echo."""

import functools
import math
from typing import Annotated, NamedTuple, Self

import numpy as np
import pydantic
from pydantic import Field, PositiveFloat

from keras_bclista.physics.record import Record

_STEPS_PER_PERIOD = 1024  # a straight line between steps is then off by 5e-6
_FADE_PERIODS = 2
_SPECTRUM_STEPS_PER_PERIOD = 32
_MOST_PERIODS = 64
_FREQUENCIES, _BAND = 9, 0.8  # each way, in bandwidths


class Pulse(Record):
    """The Gabor pulse of equation (1), `exp(-alpha t^2) cos(2 pi frequency t)`, or a sampled one.

    Args:
        frequency: At its centre, in Hz.
        bandwidth: The spectrum's full width at -6 dB, as a fraction of `frequency`.
        delay: How late an echo's centre arrives, in s.
        samples: A measured pulse, which is scaled so that its envelope peaks at 1, and centred on
            that peak. `frequency` and `bandwidth` then only describe it.
        sampling_rate: Of the `samples`, in Hz.

    >>> time = np.arange(50) / 25e6
    >>> rings = time**2 * np.exp(-time / 0.1e-6) * np.sin(2 * np.pi * 5e6 * time)
    >>> pulse = Pulse(frequency=5e6, samples=rings, sampling_rate=25e6)
    >>> round(float(np.hypot(*pulse.waveform(np.array(0.0), channels=2))), 3)
    1.0
    """

    frequency: PositiveFloat
    bandwidth: Annotated[float, Field(ge=0.05, le=2)] = 0.6
    delay: float = 0.0
    samples: tuple[float, ...] | None = Field(default=None, repr=False)
    sampling_rate: PositiveFloat | None = None

    omitted_at_default = ("samples", "sampling_rate")

    @pydantic.model_validator(mode="after")
    def _check_samples(self) -> Self:
        if (self.samples is None) != (self.sampling_rate is None):
            raise ValueError("samples and sampling_rate go together")
        if self.samples is None or self.sampling_rate is None:
            return self
        if len(self.samples) < 3 or not any(self.samples):
            raise ValueError("samples must hold a pulse: three or more values, not all zero")
        period = self.sampling_rate / self.frequency
        if period <= 2 or not 0.5 <= len(self.samples) / period <= _MOST_PERIODS:
            raise ValueError(
                f"samples must cover 0.5 to {_MOST_PERIODS} periods, at more than two to a "
                "period; frequency and sampling_rate are in Hz"
            )
        return self

    @property
    def alpha(self) -> float:
        return (math.pi * self.frequency * self.bandwidth) ** 2 / (4 * math.log(2))

    @property
    def energy(self) -> float:
        """The integral of the squared waveform, averaged over its phase."""
        if self.samples is None:
            return math.sqrt(math.pi / (8 * self.alpha))
        table = _tabulate(self)
        return float(np.sum(table.atoms**2) * table.step / 2)

    @property
    def first_sample_time(self) -> float:
        """Of the `samples`, in s from their envelope's peak."""
        assert self.sampling_rate
        table = _tabulate(self)
        fade = math.ceil(_FADE_PERIODS * self.sampling_rate / self.frequency)
        return table.start + table.step + fade / self.sampling_rate

    def spectrum(self, frequencies: np.ndarray) -> np.ndarray:
        """The Fourier transform of `analytic`, in s, at `frequencies` in Hz."""
        step = 1 / (_SPECTRUM_STEPS_PER_PERIOD * self.frequency)
        reach = math.ceil(self.half_duration() / step)
        times = step * np.arange(-reach, reach + 1)
        return np.asarray(
            np.exp(-2j * np.pi * np.outer(frequencies, times)) @ self.analytic(times) * step
        )

    def band(self, count: int = _FREQUENCIES) -> tuple[np.ndarray, np.ndarray]:
        """A few angular frequencies, and their shares of the Gabor pulse's power."""
        spread = np.linspace(-_BAND, _BAND, count)
        power = 2.0 ** (-8 * spread**2)
        return 2 * np.pi * self.frequency * (1 + self.bandwidth * spread), power / power.sum()

    def analytic(self, time: np.ndarray) -> np.ndarray:
        """Both atoms as one complex number."""
        atoms = self.waveform(time, 2)
        return np.asarray(atoms[..., 0] + 1j * atoms[..., 1])

    def gabor(self) -> Self:
        """The Gabor pulse of the same frequency and bandwidth."""
        return self.replace(samples=None, sampling_rate=None)

    def half_duration(self, level: float = 1e-7) -> float:
        """The time from the centre beyond which the envelope stays under `level`."""
        if self.samples is None:
            return math.sqrt(-math.log(level) / self.alpha)
        table = _tabulate(self)
        above = np.flatnonzero(np.hypot(*table.atoms.T) >= level)
        return float(np.abs(table.start + above[[0, -1]] * table.step).max())

    def waveform(self, time: np.ndarray, channels: int = 1) -> np.ndarray:
        """The cosine atom, and with two channels the sine atom, on a new last axis."""
        if self.samples is not None:
            return _tabulate(self).at(time)[..., :channels]
        # Far tails become exact zeros, because denormal floats are slow.
        envelope = np.exp(-np.minimum(self.alpha * time**2, 30))
        envelope *= np.abs(time) < self.half_duration()
        phase = 2 * math.pi * self.frequency * time
        return np.stack([envelope * wave(phase) for wave in (np.cos, np.sin)[:channels]], -1)


class _Table(NamedTuple):
    start: float
    step: float
    atoms: np.ndarray  # (time, 2): the pulse and its Hilbert transform, zero at both ends

    def at(self, time: np.ndarray) -> np.ndarray:
        position = np.clip((time - self.start) / self.step, 0, len(self.atoms) - 1.5)
        below = position.astype(int)
        lower, upper = self.atoms[below], self.atoms[below + 1]
        return np.asarray(lower + (position - below)[..., None] * (upper - lower), time.dtype)


@functools.lru_cache(maxsize=8)
def _tabulate(pulse: Pulse) -> _Table:
    """The band-limited analytic signal of the samples, faded out beyond their ends."""
    assert pulse.samples
    assert pulse.sampling_rate
    period = pulse.sampling_rate / pulse.frequency
    fade, upsampling = math.ceil(_FADE_PERIODS * period), math.ceil(_STEPS_PER_PERIOD / period)
    padded = np.pad(pulse.samples, fade)
    length = 8 * len(padded)  # the transform is circular, and a Hilbert transform reaches far
    spectrum = np.fft.rfft(padded, length)
    spectrum[[0, -1]] /= 2
    analytic = np.fft.ifft(spectrum, length * upsampling)[: (len(padded) - 1) * upsampling + 1]
    ramp = np.sin(np.linspace(0, np.pi / 2, fade * upsampling)) ** 2
    analytic[: len(ramp)] *= ramp
    analytic[-len(ramp) :] *= ramp[::-1]
    analytic = np.pad(analytic, 1)
    top, step = int(np.abs(analytic).argmax()), 1 / (pulse.sampling_rate * upsampling)
    atoms = np.stack([analytic.real, analytic.imag], axis=1) / abs(analytic[top])
    return _Table(-top * step, step, atoms)
