"""Least squares of point reflectors and physics on some of a frame's pairs, by Gauss-Newton."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from keras_bclista.physics import kernels, parameters, rays
from keras_bclista.physics.setup import Setup

_GATE_LEVEL = 0.01  # of the pulse's peak, at the ends of the samples that count for an echo
_STEP = 1e-3  # of the differences, in a parameter's unit or in wavelengths
_MAX_ITERATIONS = 12
_MIN_GAIN = 2e-3  # of the misfit, for another iteration to be worth it
_MAX_MOVE_WAVELENGTHS = 0.5  # of a point in one iteration
# A pulse spans many samples, and what a model misses is alike in many pairs. So the priors on the
# physics weigh as if a frame held only so many independent values.
_INDEPENDENT_VALUES = 300


class Frame(NamedTuple):
    traces: np.ndarray  # (distinct pair, time)
    places: np.ndarray  # (point,), x + 1j z in m
    views: np.ndarray  # (point,), indices


class Echoes(NamedTuple):
    """(point, way, pair) each; a view may be heard both ways."""

    arrival: np.ndarray
    gain: np.ndarray

    @classmethod
    def of(cls, setup: Setup, places: np.ndarray, views: np.ndarray) -> "Echoes":
        shape = (
            len(places),
            1 + (not setup.firings and setup.is_angled),
            setup.distinct_pairs.shape[1],
        )
        arrival, gain = np.zeros(shape), np.zeros(shape, complex)
        for view in np.unique(views):
            own = views == view
            found = rays.echoes(setup, places[own].real, places[own].imag, setup.views[view])
            for way, (time, size) in enumerate(found):
                arrival[own, way:], gain[own, way] = time[:, None], size
        return cls(arrival, gain)


class Gates:
    """The samples around some echoes, and the model of those samples."""

    def __init__(self, setup: Setup, echoes: Echoes, is_used: np.ndarray) -> None:
        samples, inside = kernels.samples_around(
            setup, echoes.arrival, setup.pulse.half_duration(_GATE_LEVEL)
        )
        pairs = np.arange(len(is_used))[:, None]
        self._is_in = inside & is_used[:, None]  # (point, way, pair, sample)
        flat = (pairs * setup.sampling.num_samples + samples)[self._is_in]
        self.samples, self._rows = np.unique(flat, return_inverse=True)
        self._echo_of = np.nonzero(self._is_in)[:3]
        self.point_of = self._echo_of[0]
        self._times = samples[self._is_in] / setup.sampling.rate

    def of_echoes(self, values: np.ndarray) -> np.ndarray:
        """From (point, way, pair) to each echo's samples."""
        return np.asarray(values[self._echo_of])

    def pulses(self, setup: Setup, echoes: Echoes, later: float = 0.0) -> np.ndarray:
        return setup.pulse.analytic(self._times - self.of_echoes(echoes.arrival) - later)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """From each echo's samples to the gated ones."""
        return np.bincount(self._rows, values.real, len(self.samples))

    def by_point(self, values: np.ndarray) -> np.ndarray:
        """(gated sample, point)"""
        count = len(self._is_in)
        sums = np.bincount(
            self._rows * count + self.point_of, values.real, len(self.samples) * count
        )
        return sums.reshape(-1, count)

    def atoms(self, setup: Setup, echoes: Echoes) -> np.ndarray:
        """(gated sample, 2 x point): the echoes of each point in phase, and then in quadrature."""
        waves = self.pulses(setup, echoes) * self.of_echoes(echoes.gain)
        return np.hstack([self.by_point(waves), self.by_point(-1j * waves)])


def amplitudes(atoms: np.ndarray, data: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.lstsq(atoms.T @ atoms, atoms.T @ data, rcond=1e-8)[0])


def fitted_traces(setup: Setup, frame: Frame, is_used: np.ndarray) -> np.ndarray:
    """For all pairs, with the amplitudes that fit the used ones."""
    model = np.zeros(frame.traces.shape, np.float32)
    if len(frame.places):
        echoes = Echoes.of(setup, frame.places, frame.views)
        gates = Gates(setup, echoes, np.ones_like(is_used))
        atoms, rows = gates.atoms(setup, echoes), is_used[gates.samples // frame.traces.shape[1]]
        model.flat[gates.samples] = atoms @ amplitudes(
            atoms[rows], frame.traces.flat[gates.samples[rows]]
        )
    return model


class PointFit:
    """`values` are the corrections to the `stated` setup, as in `parameters`."""

    def __init__(self, stated: Setup, values: dict[str, np.ndarray], is_used: np.ndarray) -> None:
        self._stated, self._is_used, self._names = stated, is_used, list(values)
        self._bounds = np.cumsum([len(each) for each in values.values()], dtype=int)
        self.vector = np.concatenate([np.zeros(0), *values.values()])

    def setup(self, vector: np.ndarray | None = None) -> Setup:
        parts = np.split(self.vector if vector is None else vector, self._bounds)
        return parameters.corrected(self._stated, dict(zip(self._names, parts, strict=False)))

    def refined(self, frames: Sequence[Frame]) -> list[Frame]:
        """Improves `vector`, and returns the frames with their points moved."""
        frames, damping = list(frames), 1e-4
        for _ in range(_MAX_ITERATIONS):
            setup = self.setup()
            gates = [Gates(setup, Echoes.of(setup, *each[1:]), self._is_used) for each in frames]
            matrix, slope, misfits = self._normal_equations(frames, gates)
            before = self._cost(misfits, misfits, self.vector)
            while damping < 1e2:
                step = np.linalg.solve(matrix + damping * np.diag(matrix.diagonal() + 1e-12), slope)
                vector, moved = self.vector + step[: len(self.vector)], self._moved(frames, step)
                after = self._cost(self._misfits(self.setup(vector), moved, gates), misfits, vector)
                if after < before:
                    self.vector, frames, damping = vector, moved, damping / 10
                    break
                damping *= 30
            if not after < before * (1 - _MIN_GAIN):
                break
        return frames

    def _cost(self, misfits: np.ndarray, units: np.ndarray, vector: np.ndarray) -> float:
        return float(_INDEPENDENT_VALUES * np.sum(misfits / units) + vector @ vector)

    def _misfits(self, setup: Setup, frames: Sequence[Frame], gates: Sequence[Gates]) -> np.ndarray:
        misfits = []
        for frame, own in zip(frames, gates, strict=True):
            atoms, data = (
                own.atoms(setup, Echoes.of(setup, *frame[1:])),
                frame.traces.flat[own.samples],
            )
            misfits.append(np.sum(np.square(data - atoms @ amplitudes(atoms, data))))
        return np.array(misfits)

    def _moved(self, frames: Sequence[Frame], step: np.ndarray) -> list[Frame]:
        setup, start, moved = self._stated, len(self.vector), []
        for frame in frames:
            moves = step[start : start + 2 * len(frame.places)].reshape(2, -1)
            x, z = setup.wavelength * moves.clip(-_MAX_MOVE_WAVELENGTHS, _MAX_MOVE_WAVELENGTHS)
            moved.append(frame._replace(places=frame.places + x + 1j * z))
            start += moves.size
        # An echo keeps its time as the velocity changes, so that a large step stays in its gate.
        faster = (
            self.setup(self.vector + step[: len(self.vector)]).medium.velocity
            / self.setup().medium.velocity
        )
        return [each._replace(places=self.stretched(each.places, faster)) for each in moved]

    def stretched(self, places: np.ndarray, factor: float) -> np.ndarray:
        top = 1j * self._stated.top_z(places.real)
        return np.asarray(top + (places - top) * (1 if self._stated.is_angled else factor))

    def _normal_equations(
        self, frames: Sequence[Frame], gates: Sequence[Gates]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For the physics, and then each frame's points along x and z; and each frame's misfit."""
        setup, count = self.setup(), len(self.vector)
        others = [self.setup(self.vector + step) for step in _STEP * np.eye(count)]
        size = count + 2 * sum(len(frame.places) for frame in frames)
        matrix, slope, misfits, start = np.zeros((size, size)), np.zeros(size), [], count
        for frame, own in zip(frames, gates, strict=True):
            atoms, data = (
                own.atoms(setup, Echoes.of(setup, *frame[1:])),
                frame.traces.flat[own.samples],
            )
            sizes = amplitudes(atoms, data)
            residual = data - atoms @ sizes
            jacobian = np.column_stack(list(self._slopes(setup, others, frame, own, sizes)))
            jacobian -= atoms @ amplitudes(atoms, jacobian)  # the amplitudes follow any change
            misfits.append(residual @ residual + 1e-30)
            at = np.r_[:count, start : start + 2 * len(frame.places)]
            matrix[np.ix_(at, at)] += _INDEPENDENT_VALUES / misfits[-1] * jacobian.T @ jacobian
            slope[at] += _INDEPENDENT_VALUES / misfits[-1] * jacobian.T @ residual
            start += 2 * len(frame.places)
        matrix[:count, :count] += np.eye(count)
        slope[:count] -= self.vector
        return matrix, slope, np.array(misfits)

    def _slopes(
        self, setup: Setup, others: Sequence[Setup], frame: Frame, gates: Gates, sizes: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Of the model of the gated samples, as columns."""
        echoes, instant = Echoes.of(setup, *frame[1:]), _STEP / setup.pulse.frequency
        size = ([1, -1j] @ sizes.reshape(2, -1))[gates.point_of]
        pulses, gain = gates.pulses(setup, echoes), gates.of_echoes(echoes.gain)
        by_gain, by_time = (
            size * pulses,
            size * gain * (gates.pulses(setup, echoes, instant) - pulses) / instant,
        )

        def change(other: Setup, places: np.ndarray) -> np.ndarray:
            moved = Echoes.of(other, places, frame.views)
            if other.pulse != setup.pulse:
                return (
                    size * gates.pulses(other, moved) * gates.of_echoes(moved.gain) - by_gain * gain
                )
            later, louder = (
                gates.of_echoes(one - two) for one, two in zip(moved, echoes, strict=True)
            )
            return np.asarray(by_time * later + by_gain * louder)

        for other in others:
            places = self.stretched(frame.places, other.medium.velocity / setup.medium.velocity)
            yield gates.summed(change(other, places)) / _STEP
        for direction in (1, 1j):
            places = frame.places + _STEP * self._stated.wavelength * direction
            yield gates.by_point(change(setup, places)) / _STEP
