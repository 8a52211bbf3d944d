"""The Gram matrix between a few points, from their rays alone.

For any array, `G(p, q) = sum_f |P(f)|^2 S_out(f, p, q) S_back(f, p, q)`, where each `S` sums over
the firings or the receivers. If pairs are missing, the mask is a sum of a few outer products, and
each gives one such term. A subset of transmitters needs only one, whose `S_out` is short. A line
scan's mask is no such sum, but has so few pairs that they are summed one by one.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from keras import ops

from keras_bclista.layers.base import Tensor
from keras_bclista.layers.compiled import gather, product
from keras_bclista.operators.slice_group import add
from keras_bclista.operators.traced.rays import Legs, RoundTrips, is_two_way
from keras_bclista.physics.setup import Setup

_MIN_TERM, _MAX_TERMS = 0.1, 3  # of the mask's first; what is left out acts like noise
_MAX_SINGLE_PAIRS = 512  # so many cost as much as the three terms of 170 elements
_inner = functools.partial(product, transpose_b=True)  # of each row with each row


class Complex(NamedTuple):
    """Complex tensors do not export."""

    real: Tensor
    imag: Tensor

    @classmethod
    def turned_by(cls, angles: Tensor) -> "Complex":
        return cls(ops.cos(angles), ops.sin(angles))

    @classmethod
    def of(cls, iq: Tensor) -> "Complex":
        return cls(*ops.unstack(iq, axis=-1))

    def times(self, other: "Complex") -> "Complex":
        if other is self:
            return Complex(ops.square(self.real) - ops.square(self.imag), 2 * self.real * self.imag)
        return Complex(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    def masked(self, mask: Tensor) -> "Complex":
        return Complex(self.real * mask, self.imag * mask)

    def conjugate(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def unstacked(self) -> list["Complex"]:
        return list(map(Complex, ops.unstack(self.real), ops.unstack(self.imag)))

    def summed(self, axis: int) -> "Complex":
        return Complex(ops.sum(self.real, axis), ops.sum(self.imag, axis))

    def magnitude(self) -> Tensor:
        """Never quite zero, so that it may divide."""
        return ops.sqrt(ops.square(self.real) + ops.square(self.imag) + 1e-30)

    def inner(self, other: "Complex") -> "Complex":
        """Each row's conjugate with each row of the `other`."""
        return _sums(*(ops.concatenate(each, axis=-1) for each in (self, other)))

    def applied_to(self, values: Tensor) -> Tensor:
        """This matrix times (column, 2) I/Q values."""
        rows = ops.transpose(values)  # two long rows multiply far faster than two columns
        turned = ops.stack([-rows[1], rows[0]])
        return ops.transpose(_inner(rows, self.real) + _inner(turned, self.imag))


def mask_terms(setup: Setup) -> list[tuple[Any, ...]]:
    """The pair mask as a sum of outer products: (factor, firings' weights, receivers' weights)."""
    mask = setup.pair_mask.astype("float32")
    if setup.firings:
        receivers, values, firings = np.linalg.svd(mask, full_matrices=False)
    else:
        values, receivers = np.linalg.eigh(mask)
        firings = receivers.T
    order = np.argsort(-np.abs(values))[:_MAX_TERMS]
    kept = order[np.abs(values[order]) > _MIN_TERM * np.abs(values).max()]
    return [(float(values[at]), firings[at], receivers.T[at]) for at in kept]


def _transmitters(setup: Setup) -> np.ndarray | None:
    """Whether each element fires, if only some do and each is heard by all along the same rays."""
    if setup.firings or is_two_way(setup):
        return None
    mask = setup.pair_mask
    is_live = mask.any(axis=0)
    fires = (mask == is_live).all(axis=1)
    heard = np.outer(fires, is_live)
    return fires if np.array_equal(mask, heard | heard.T) and any(is_live & ~fires) else None


class Gram:
    """From evenly spaced angular `frequencies`, and their fractions of the pulse's `power`.

    With so few, each echo repeats with a `period`. Points whose echoes lie over half of that apart
    are taken as unrelated. Nine give the main lobes to 0.03; far lobes need more.
    """

    def __init__(self, setup: Setup, frequencies: np.ndarray, power: np.ndarray) -> None:
        self.turns = (frequencies / setup.sampling.rate).astype("float32")[:, None, None]
        self.power = power.astype("float32")[None]
        self.period = float(2 * np.pi / np.ptp(self.turns[:2]))  # samples
        self.is_two_way = is_two_way(setup)
        self.terms = [
            (value, *(np.tile(weights, 2) for weights in both))
            for value, *both in mask_terms(setup)
        ]
        # The terms' vectors have unit length, so their squares add up to the number of pairs.
        is_described = sum(term[0] ** 2 for term in self.terms) > setup.pair_mask.sum() / 2
        self.pairs = setup.distinct_pairs.astype("int32")
        are_few = self.pairs.shape[1] <= _MAX_SINGLE_PAIRS
        self.by_pairs = are_few and not (is_described or self.is_two_way)
        is_mirrored = (self.pairs[0] != self.pairs[1]) & (not setup.firings)
        self.pair_weights = np.sqrt(1 + is_mirrored, dtype="float32")
        self.fires = _transmitters(setup)
        self.is_live = setup.pair_mask.any(axis=1)

    def __call__(self, rows: RoundTrips, columns: RoundTrips) -> Complex:
        """(row, column): what a unit reflector at each column's point adds to each row's image."""
        apart = _mean_arrival(rows)[:, None] - _mean_arrival(columns)
        total = Complex(*map(self._summed, self.by_frequency(rows, columns)))
        return total.masked(ops.cast(ops.abs(apart) < self.period / 2, "float32"))

    def by_frequency(self, rows: RoundTrips, columns: RoundTrips) -> Complex:
        """(frequency, row, column), without the pulse's power."""
        if self.by_pairs:
            return _sums(self._of_pairs(rows), self._of_pairs(columns))
        if self.fires is not None:
            return self._of_transmitters(self.fires, rows, columns)
        out, back = self._fields(rows)
        other_out, other_back = (out, back) if columns is rows else self._fields(columns)
        ways = [(other_out, other_back), (other_back, other_out)][: 1 + self.is_two_way]
        parts = []
        for value, of_firings, of_receivers in self.terms:
            root = abs(value * len(ways)) ** 0.5
            for there, again in ways:
                heard = _sums(back, again * (root * of_receivers))
                sent = (
                    heard
                    if out is back and there is again
                    else _sums(out, there * (root * of_firings))
                )
                part = sent.times(heard)
                parts.append(part if value > 0 else part.masked(-1.0))
        return Complex(*map(add, zip(*parts, strict=True)))

    def image_of(self, points: RoundTrips, echoes: Tensor, arrivals: Tensor) -> Tensor:
        """(point, 2): the back-projection of one echo in each A-scan.

        `echoes` are (receiver, firing, 2) I/Q amplitudes, and `arrivals` are in samples.
        """
        out, back = self._fields(points)
        real, imag = Complex.of(echoes).times(Complex.turned_by(self.turns * arrivals))
        halves = [ops.concatenate(row, axis=2) for row in [(real, imag), (imag, -real)]]
        heard = ops.matmul(back, ops.concatenate(halves, axis=1))
        parts = [ops.sum(heard * each, axis=2, keepdims=True) for each in (out, _turned(out))]
        return (1 + self.is_two_way) * self._summed(ops.concatenate(parts, axis=2))

    def _of_transmitters(self, fires: np.ndarray, rows: RoundTrips, columns: RoundTrips) -> Complex:
        """A receiver that does not fire counts twice, as its A-scan also stands for the reverse."""
        repeats = np.tile(2 * self.is_live - fires, 2).astype("float32")
        fired = np.flatnonzero(fires).astype("int32")
        back = self._field(rows.back)
        again = back if columns is rows else self._field(columns.back)
        out, there = (
            self._field(Legs(*(gather(table, fired, axis=1) for table in trips.out)))
            for trips in (rows, columns)
        )
        return _sums(out, there).times(_sums(back, again * repeats))

    def _fields(self, trips: RoundTrips) -> tuple[Tensor, Tensor]:
        back = self._field(trips.back)
        return back if trips.out is trips.back else self._field(trips.out), back

    def _of_pairs(self, trips: RoundTrips) -> Tensor:
        delays, gains, phases = map(ops.transpose, trips.of_pairs(self.pairs))
        return self._field(Legs(delays, gains * self.pair_weights, phases))

    def _field(self, legs: Legs) -> Tensor:
        """(frequency, point, source), with all real parts before the imaginary ones."""
        angles = self.turns * legs.delays - legs.phases
        return ops.concatenate([wave(angles) * legs.gains for wave in (ops.cos, ops.sin)], 2)

    def _summed(self, values: Tensor) -> Tensor:
        flat = ops.matmul(self.power, ops.reshape(values, (values.shape[0], -1)))
        return ops.reshape(flat, values.shape[1:])


def _turned(fields: Tensor) -> Tensor:
    """Times the imaginary unit."""
    real, imag = ops.split(fields, 2, axis=-1)
    return ops.concatenate([-imag, real], axis=-1)


def _sums(first: Tensor, second: Tensor) -> Complex:
    """Over the sources, of the first's conjugate times the second."""
    return Complex(_inner(first, second), _inner(first, -_turned(second)))


def _mean_arrival(trips: RoundTrips) -> Tensor:
    powers = [ops.square(legs.gains) + 1e-30 for legs in trips]
    means = (
        ops.sum(power * legs.delays, axis=1) / ops.sum(power, axis=1)
        for power, legs in zip(powers, trips, strict=True)
    )
    return add(list(means))
