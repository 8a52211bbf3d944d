"""Sizes a flaw by fitting a point, two points, a line and a hole through the forward model.

A place is an (..., 2) tensor of x and z, in m. The Gram matrix of points along one line holds the
fit of every stretch and of every pair on it, so no search needs more steps than another.
"""

from typing import NamedTuple

import numpy as np
from keras import ops

from keras_bclista.imaging.subpixel import vertex
from keras_bclista.layers import images
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.layers.loops import State, repeat
from keras_bclista.operators.traced.gram import Complex, Gram
from keras_bclista.operators.traced.subgrid import Subgrid
from keras_bclista.physics.setup import Setup

_NUM_POINTS = 64  # along a line; they sample a face of up to 45 wavelengths finely enough
_STEPS = np.linspace(-1, 1, _NUM_POINTS, dtype="float32")
_END_LEVEL = 0.4  # of a face's peak amplitude; a line that is brighter at its end is too short
_RADII_WAVELENGTHS = np.geomspace(0.3, 3.5, 7, dtype="float32")  # of the holes that are tried


class Line(NamedTuple):
    centre: Tensor
    direction: Tensor  # of unit length
    reach: Tensor  # m, each way

    @classmethod
    def of(cls, packed: Tensor) -> "Line":
        return cls(packed[:2], packed[2:4], packed[4])

    def packed(self) -> Tensor:
        return ops.concatenate([self.centre, self.direction, self.reach[None]])

    def at(self, steps: Tensor) -> Tensor:
        return self.centre + (self.reach * steps)[..., None] * self.direction


class Fitted(NamedTuple):
    """The two places that describe a shape, and the energy that it accounts for."""

    ends: Tensor
    explained: Tensor


class Profile(NamedTuple):
    """A linear model on a `line`: the data's products with each point's column, and theirs."""

    line: Line
    values: Complex
    gram: Complex

    def of_image(self) -> "Profile":
        """For a fit to the image on the line, whose whole energy is known, and not to A-scans."""
        values = self.gram.applied_to(ops.stack(self.values, axis=1))
        conjugate = self.gram.conjugate()
        return Profile(self.line, Complex.of(values), conjugate.inner(conjugate))

    @staticmethod
    def _best(explained: Tensor) -> tuple[Tensor, Tensor]:
        """The largest of a (point, point) table, and its two points."""
        flat = ops.reshape(explained, (-1,))
        best = images.argmax(flat)
        return gather(flat, best), ops.stack([best // _NUM_POINTS, best % _NUM_POINTS])

    def point(self) -> Tensor:
        power = ops.square(self.values.magnitude())
        return ops.max(power / (_diagonal(self.gram.real) + 1e-20))

    def stretch(self, through: Tensor = None, slack: Tensor = 0.0) -> Fitted:
        """The even, straight face that explains most, among those that pass near a place."""
        up_to, before = (np.tri(_NUM_POINTS, k=k, dtype="float32") for k in (0, -1))
        sums = Complex(
            *(
                ops.sum(up_to * v, axis=1) - ops.sum(before * v, axis=1)[:, None]
                for v in self.values
            )
        )
        blocks = [
            ops.matmul(ops.matmul(rows, self.gram.real), columns.T)
            for rows, columns in [(up_to, up_to), (before, up_to), (before, before)]
        ]
        norms = _diagonal(blocks[0]) - 2 * blocks[1] + _diagonal(blocks[2])[:, None]
        norms = ops.maximum(norms, _diagonal(self.gram.real) / 2) + 1e-20
        is_allowed = ops.convert_to_tensor(up_to.T)
        if through is not None:
            beyond = ops.sum((self.line.at(_STEPS) - through) * self.line.direction, axis=1)
            is_allowed *= ops.cast((beyond[:, None] < slack) & (beyond > -slack), "float32")
        explained = ops.square(sums.magnitude()) / norms * up_to.T
        best, ends = self._best(is_allowed * explained)
        # Each point stands for one step of the face, whose ends may lie between the points.
        padded, width = ops.reshape(ops.pad(explained, [(1, 1), (1, 1)]), (-1,)), _NUM_POINTS + 2
        at, strides = (ends[0] + 1) * width + ends[1] + 1, np.array([width, 1], "int32")
        shifts, _ = vertex(
            *(gather(padded, at + side * strides) / (best + 1e-30) for side in (-1, 0, 1))
        )
        shifts = ops.clip(shifts, -0.5, 0.5) + np.array([-0.5, 0.5], "float32")
        return Fitted(self.line.at(gather(_STEPS, ends) + shifts * (_STEPS[1] - _STEPS[0])), best)

    def pair(self, min_gap: Tensor) -> tuple[Fitted, Tensor]:
        """The two points that explain most, and their amplitudes."""
        own, values, gram = 1.002 * _diagonal(self.gram.real), self.values, self.gram
        rows = Complex(*(each[:, None] for each in values))
        determinant = own[:, None] * own - ops.square(gram.magnitude()) + 1e-20
        first = Complex(
            *((own * a - b) / determinant for a, b in zip(rows, gram.times(values), strict=True))
        )
        half = first.real * rows.real + first.imag * rows.imag
        is_apart = (_STEPS - _STEPS[:, None]) * self.line.reach > min_gap
        explained = ops.where(is_apart, half + ops.transpose(half), 0.0)
        best, points = self._best(explained)
        sizes = ops.reshape(first.magnitude(), (-1,))
        both = gather(sizes, _NUM_POINTS * points + ops.stack([points[1], points[0]]))
        return Fitted(self.line.at(gather(_STEPS, points)), best), both


class ShapeFits:
    """On the (view, z, x, 2) image `iq`, in one `view`."""

    def __init__(self, setup: Setup, subgrid: Subgrid, iq: Tensor, view: Tensor) -> None:
        self.subgrid, self.iq, self.view = subgrid, iq, ops.reshape(view, (1,))
        self.wavelength, self.gram = setup.wavelength, Gram(setup, *setup.pulse.band())

    def _read(self, places: Tensor, gradient: Complex, fine: bool = False) -> Complex:
        return self.subgrid.iq(self.iq, self.view, places[..., 0], places[..., 1], gradient, fine)

    def facing(self, place: Tensor, gradient: Complex) -> Tensor:
        """The direction of the face that would mirror the beam there: that of equal phase."""
        steps = np.array([[[1, 0], [0, 1]], [[-1, 0], [0, -1]]], "float32") * self.wavelength / 16
        ahead, behind = self._read(place + steps, gradient).unstacked()
        turns = _small_angle(ahead.times(behind.conjugate()))
        return unit(ops.stack([-turns[1], turns[0]]) + np.array([1e-6, 0], "float32"))

    def aligned(self, line: Line, gradient: Complex) -> Line:
        """Turned about its brightest part until the phase is level along it, and lengthened
        while the image is still bright at an end."""
        shift = self.wavelength / 16

        def turned(_: Tensor, state: State) -> State:
            centre, direction, reach = state
            places, normal = (
                Line(centre, direction, reach).at(_STEPS),
                perpendicular(direction),
            )
            rows = ops.stack([places, places + shift * direction, places + shift * normal])
            values = self._read(rows, gradient)
            own = values.unstacked()[0]
            weights = ops.square(own.magnitude())
            weights = ops.square(weights / ops.max(weights))
            _, along, across = ops.unstack(
                _small_angle(values.times(own.conjugate()).masked(weights).summed(1))
            )
            turn = ops.clip(-along * across / (ops.square(across) + 1e-4), -0.3, 0.3)
            pivot = ops.sum(weights * _STEPS) / ops.sum(weights) * reach
            new = unit(direction + turn * normal)
            runs_on = ops.maximum(weights[0], weights[-1]) > _END_LEVEL**4
            longer = ops.maximum(reach, ops.minimum(2 * reach, _NUM_POINTS * self.wavelength / 3))
            return centre + pivot * (direction - new), new, ops.where(runs_on, longer, reach)

        return Line(*repeat(0, 3, turned, tuple(line)))

    def profile(self, line: Line) -> Profile:
        x, z = ops.unstack(places := line.at(_STEPS), axis=1)
        wavefronts = self.subgrid.wavefronts(self.view, x, z)
        values = self._read(places, wavefronts.gradient).masked(self.subgrid.is_imaged(x, z))
        return Profile(line, values, self.gram(wavefronts.trips, wavefronts.trips))

    def hole(self, near: Tensor, gradient: Complex, tolerance: Tensor) -> tuple[Fitted, Tensor]:
        """The near side of a round hole, whose `ends` are its top and its centre; and the largest
        diameter that explains as much, to within this fraction."""
        beam = unit(ops.concatenate(list(gradient)))
        turns, aside = np.linspace(-1.1, 1.1, 15, dtype="float32"), perpendicular(beam)
        arc = (1 - np.cos(turns))[:, None] * beam + np.sin(turns)[:, None] * aside
        rims = near + self.wavelength * _RADII_WAVELENGTHS[:, None, None] * arc
        x, z = ops.unstack(ops.reshape(rims, (-1, 2)), axis=1)
        wavefronts = self.subgrid.wavefronts(self.view, x, z)
        weights = np.kron(np.eye(len(_RADII_WAVELENGTHS)), np.cos(turns)).astype("float32")
        gram = self.gram(wavefronts.trips, wavefronts.trips).real
        norms = ops.sum(ops.matmul(weights, gram) * weights, axis=1)

        offsets = self.wavelength / 10 * (np.indices((5, 5), "float32").reshape(2, -1, 1) - 2)
        shifts = (offsets[0] - self.wavelength / 10) * beam + offsets[1] * aside
        places = ops.stack([x, z], axis=1) + shifts[:, None]
        values = self._read(places, wavefronts.gradient, fine=True)
        sums = Complex(*(ops.matmul(each, weights.T) for each in values))
        explained = ops.square(sums.magnitude()) / (ops.abs(norms) + 1e-20)  # (shift, radius)
        by_radius = ops.max(explained, axis=0)
        best = ops.clip(images.argmax(by_radius), 1, len(_RADII_WAVELENGTHS) - 2)
        offset, _ = vertex(*(ops.log(gather(by_radius, best + side)) for side in (-1, 0, 1)))
        ratio = float(np.log(_RADII_WAVELENGTHS[1] / _RADII_WAVELENGTHS[0]))
        radius = gather(_RADII_WAVELENGTHS, best) * ops.exp(ratio * ops.clip(offset, -1, 1))
        top = near + gather(shifts, images.argmax(ops.max(explained, axis=1)))
        fits = ops.cast(by_radius > (1 - tolerance) * ops.max(by_radius), "float32")
        largest = 2 * self.wavelength * np.exp(ratio / 2) * ops.max(fits * _RADII_WAVELENGTHS)
        ends = ops.stack([top, top + self.wavelength * radius * beam])
        return Fitted(ends, ops.max(by_radius)), largest


def unit(vector: Tensor) -> Tensor:
    return vector / (length(vector) + 1e-20)


def length(vector: Tensor) -> Tensor:
    return ops.sqrt(ops.sum(ops.square(vector), axis=-1))


def from_segment(places: Tensor, start: Tensor, end: Tensor) -> Tensor:
    """The distance of each of (place, 2) from the straight line between two."""
    direction = unit(end - start)
    along = ops.clip(ops.sum((places - start) * direction, axis=1), 0, length(end - start))
    return length(places - start - along[:, None] * direction)


def perpendicular(direction: Tensor) -> Tensor:
    return ops.stack([-direction[1], direction[0]])


def _diagonal(matrix: Tensor) -> Tensor:
    return ops.sum(matrix * np.eye(matrix.shape[0], dtype="float32"), axis=1)


def _small_angle(value: Complex) -> Tensor:
    """Its phase, in ops that export."""
    return 2 * images.arctan(value.imag / (value.magnitude() + value.real + 1e-30))
