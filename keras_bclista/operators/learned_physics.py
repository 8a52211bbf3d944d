"""The one-way rays and the pulse, as functions of a few weights."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
from keras import ops

from keras_bclista.layers.band import Band
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.physics import parameters, rays, scattering
from keras_bclista.physics.setup import Setup

_STEP = 1e-3  # of the differences that give how the rays change with the setup
_PEAK_PERIODS = np.linspace(-2, 2, 129)  # among which a reshaped pulse's peak is sought


class Legs(NamedTuple):
    """(element or firing, pixel) each, for the pixels of each view in turn."""

    time: Tensor  # in samples; two make an arrival after the start of the band's span
    real: Tensor  # of the amplitude
    imag: Tensor


class LearnedPhysics(TableLayer):
    """Holds `parameters`' corrections to a setup as weights."""

    def __init__(self, setup: Setup, band: Band, learn: Collection[str], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.setup, self.band = setup, band
        self.values = {
            name: self.add_table(name, zeros, learned=True)
            for name, zeros in parameters.zeros(setup, learn).items()
        }
        self.has_pattern = bool(setup.scattering) or "scattering" in learn
        routes = rays.grid_routes(setup)
        self.is_symmetric = all(each.out_time is each.back_time for each in routes)
        self.back = _Side(self, 1, name="back")
        self.out = self.back if self.is_symmetric else _Side(self, 0, name="out")
        self._spectrum = setup.pulse.spectrum(band.frequencies) * setup.sampling.rate / band.period

    def learned_setup(self) -> Setup:
        return parameters.corrected(
            self.setup, {key: each.numpy() for key, each in self.values.items()}
        )

    def pulse(self) -> tuple[Tensor, Tensor]:
        """(frequency,) each: the real and imaginary Fourier coefficients."""
        size, phase = np.array([np.abs(self._spectrum), np.angle(self._spectrum)], "float32")
        if "pulse" not in self.values:
            return size * np.cos(phase), size * np.sin(phase)
        pulse, frequencies = self.setup.pulse, self.band.frequencies
        basis = parameters.pulse_basis(pulse, frequencies)
        size = size * ops.exp(_applied(basis.real, self.values["pulse"]))
        phase = phase + _applied(basis.imag, self.values["pulse"])
        # A `Pulse`'s envelope peaks at 1.
        turns = np.float32(2 * np.pi * np.outer(_PEAK_PERIODS, frequencies / pulse.frequency))
        real, imag = (ops.sum(size * wave(phase + turns), axis=1) for wave in (ops.cos, ops.sin))
        size /= ops.sqrt(ops.max(ops.square(real) + ops.square(imag)))
        return size * ops.cos(phase), size * ops.sin(phase)

    def pulse_energy(self, weights: Tensor) -> Tensor:
        """(batch,): with (batch, frequency) weights on its spectrum, over that of the setup's."""
        power = sum(map(ops.square, self.pulse())) * ops.square(weights)
        return ops.sum(power, axis=1) / float(np.sum(np.abs(self._spectrum) ** 2))

    def legs(self) -> tuple[Legs, Legs]:
        """Out and back. They are one object where they are equal."""
        changes = dict(self.values)
        if "pulse" in changes:
            power = sum(map(ops.square, self.pulse()))
            centre = parameters.centre_and_width(self.band.frequencies, self._spectrum)[0]
            ratios = np.float32(self.band.frequencies / centre)
            changes["pulse"] = ops.log(ops.sum(power * ratios) / ops.sum(power))
        back = self.back.legs(changes)
        return back if self.is_symmetric else self.out.legs(changes), back

    def term_weights(self) -> tuple[Tensor, Tensor]:
        """(term,) each: the real and imaginary weights of the scattering pattern's terms."""
        stated = scattering.coefficients(self.setup) @ scattering.TERM_WEIGHTS
        real, imag = np.array([stated.real, stated.imag], "float32")
        if "scattering" not in self.values:
            return real, imag
        to_terms = parameters.ANGULAR_UNIT * scattering.TERM_WEIGHTS[1:].T
        values = ops.pad(self.values["scattering"], [(0, 2)])
        return real + _applied(to_terms, values[:2]), imag + _applied(to_terms, values[2:4])


class _Side(TableLayer):
    """The rays out (`side` 0) or back (1), with their first derivatives by what is learned.

    For a probe in contact, the time is exact at any velocity. Under a couplant it is right to
    second order, by Fermat's principle.
    """

    def __init__(self, physics: LearnedPhysics, side: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        setup, learn, rate = physics.setup, physics.values.keys(), physics.setup.sampling.rate

        def by_pixel(per_view: list[np.ndarray]) -> np.ndarray:
            values = np.concatenate(per_view)
            return values.reshape(-1, values.shape[-1]).T

        def traced(changed: Setup) -> tuple[np.ndarray, np.ndarray]:
            routes = rays.grid_routes(changed)
            time, gain = (by_pixel([each[2 * side + at] for each in routes]) for at in (0, 1))
            return rate * time, gain

        def slopes(change: Callable[[float], Setup]) -> list[np.ndarray]:
            more, less = traced(change(_STEP)), traced(change(-_STEP))
            return [(one - other) / (2 * _STEP) for one, other in zip(more, less, strict=True)]

        def parts(values: np.ndarray) -> np.ndarray:
            return np.array([values.real, values.imag] if self.is_complex else [values.real])

        time, gain = traced(setup)
        self.is_complex = bool(np.any(gain.imag))
        self.time = self.add_table("time", time - physics.band.span[0] / 2)
        self.gain = self.add_table("gain", parts(gain))
        if "velocity" in learn:
            later, louder = slopes(
                lambda step: parameters.corrected(
                    setup, {"velocity": np.array([step / parameters.VELOCITY_UNIT])}
                )
            )
            self.time_in_part = self.add_table("time_in_part", -later)
            self.gain_by_velocity = self.add_table("gain_by_velocity", parts(louder))
        if "pulse" in learn:
            frequency = setup.pulse.frequency
            louder = slopes(
                lambda step: setup.replace(
                    pulse=setup.pulse.gabor().replace(frequency=frequency * np.exp(step))
                )
            )[1]
            self.gain_by_frequency = self.add_table("gain_by_frequency", parts(louder))
        if "directivity" in learn:
            first = np.eye(parameters.NUM_DIRECTIVITY_TERMS)[0] / parameters.ANGULAR_UNIT
            louder = slopes(
                lambda step: parameters.corrected(setup, {"directivity": step * first})
            )[1]
            squared_sine = (louder / np.where(gain == 0, 1, gain)).real.clip(0, 1)
            self.squared_sine = self.add_table("squared_sine", squared_sine)
        if physics.has_pattern:
            x, z = setup.grid.x, setup.grid.z[:, None]
            direction = by_pixel([rays.directions(setup, x, z, view)[side] for view in setup.views])
            self.factors = self.add_table("factors", scattering.factors(direction))
        # Elements that fire together act with their mean gain and delay.
        laws = np.abs([firing.weights for firing in setup.firings if side == 0])
        shares = np.array(laws) * setup.alive if len(laws) else np.eye(len(setup.alive))
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-30)
        self._to_log_gains = shares @ parameters.to_log_gains(setup)
        self._to_delays = shares @ parameters.to_delays(setup) * rate

    def legs(self, changes: dict[str, Tensor]) -> Legs:
        time, gain = self.time, self.gain
        if "velocity" in changes:
            faster = parameters.VELOCITY_UNIT * changes["velocity"]
            time += self.time_in_part * (ops.exp(-faster) - 1)
            gain += self.gain_by_velocity * faster
        if "pulse" in changes:
            gain += self.gain_by_frequency * changes["pulse"]
        if "directivity" in changes:
            exponent = 0.0
            for term in reversed(ops.unstack(parameters.ANGULAR_UNIT * changes["directivity"])):
                exponent = self.squared_sine * (exponent + term)
            gain *= ops.exp(exponent)
        if "gains" in changes:
            gain *= ops.exp(_applied(self._to_log_gains, changes["gains"]))[:, None]
        if "delays" in changes:
            time += _applied(self._to_delays, changes["delays"])[:, None]
        return Legs(time, gain[0], gain[1] if self.is_complex else None)

    def stated_power(self) -> Tensor:
        return ops.sum(ops.square(self.gain), axis=0)


def _applied(matrix: np.ndarray, vector: Tensor) -> Tensor:
    return ops.sum(ops.multiply(np.float32(matrix), vector), axis=1)
