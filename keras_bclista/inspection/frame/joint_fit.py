"""A few point reflectors, all fitted to the A-scans together by least squares."""

from typing import NamedTuple

from keras import ops

from keras_bclista.layers.base import Tensor
from keras_bclista.layers.loops import State, repeat
from keras_bclista.operators.traced.gram import Complex, Gram
from keras_bclista.operators.traced.subgrid import Subgrid
from keras_bclista.physics.setup import Setup

RIDGE = 0.01  # of an echo's energy; two points on one reflector have nearly the same echo
_STEPS = 12  # of conjugate gradients; most points hardly overlap, so they converge fast


class JointFit(NamedTuple):
    """Each view is fitted apart. Amplitudes are (point, 2) I/Q values, in the image's unit."""

    gram: Complex  # (point, point)
    values: Tensor  # (point, 2): the image at each

    @classmethod
    def of(
        cls, setup: Setup, subgrid: Subgrid, iq: Tensor, view: Tensor, x: Tensor, z: Tensor
    ) -> "JointFit":
        """At (point,) places in m, to the (view, z, x, 2) image `iq`."""
        wavefronts = subgrid.wavefronts(view, x, z)
        gram = Gram(setup, *setup.pulse.band())(wavefronts.trips, wavefronts.trips)
        same_view = ops.cast(ops.equal(view[:, None], view), "float32")
        values = subgrid.iq(iq, view, x, z, wavefronts.gradient, fine=True)
        return cls(gram.masked(same_view), ops.stack(values, axis=1))

    def amplitudes(self, chosen: Tensor) -> Tensor:
        """Of the fit by those points alone for which `chosen` is 1."""
        mask = chosen[:, None]

        def step(_: Tensor, state: State) -> State:
            amplitudes, residual, direction = state
            image = mask * self.gram.applied_to(direction) + RIDGE * direction
            energy = ops.sum(ops.square(residual)) + 1e-30
            size = energy / (ops.abs(ops.sum(direction * image)) + 1e-20)
            residual = residual - size * image
            turn = ops.sum(ops.square(residual)) / energy
            return amplitudes + size * direction, residual, residual + turn * direction

        values = mask * self.values
        scale = ops.max(ops.abs(values)) + 1e-20
        start = ops.zeros_like(values), values / scale, values / scale
        return scale * repeat(0, _STEPS, step, start)[0]

    def explained(self, chosen: Tensor) -> Tensor:
        """The energy that this fit accounts for."""
        return ops.sum(self.amplitudes(chosen) * self.values)
