"""The peaks that are worth a decision, and the scales in which their features are given."""

from typing import NamedTuple

from keras import ops

from keras_bclista.layers.base import Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.operators.traced.gram import Complex
from keras_bclista.operators.traced.subgrid import Subgrid, Wavefronts, mean_over_pairs

Features = dict[str, Tensor]
_FWHM_OVER_DEVIATION = 2.355  # of a Gaussian


class Candidates(NamedTuple):
    """(candidate,) each, the clearest first."""

    index: Tensor  # among the peaks of all views
    is_used: Tensor  # 1, or 0 for padding
    view: Tensor
    x: Tensor  # m
    z: Tensor
    amplitude: Tensor
    wavefronts: Wavefronts

    def own(self, of_peaks: Tensor) -> Tensor:
        """From (view, peak) values."""
        return ops.cast(gather(ops.reshape(of_peaks, (-1,)), self.index), "float32")


class Beam(NamedTuple):
    """(candidate,) each, but for `aside`."""

    along: Complex  # of unit length, as x + 1j z
    psf_width: Tensor  # m, at -6 dB and across the beam
    aside: list[Tensor]  # (candidate, source): each ray's direction from the mean, in deviations

    @classmethod
    def of(cls, wavefronts: Wavefronts, subgrid: Subgrid) -> "Beam":
        gradient = wavefronts.gradient
        along = gradient.masked(1 / gradient.magnitude())
        across = [
            each.real * along.imag[:, None] - each.imag * along.real[:, None]
            for each in wavefronts.slowness
        ]
        across = [
            each - ops.sum(each * power, axis=1, keepdims=True)
            for each, power in zip(across, wavefronts.powers, strict=True)
        ]
        deviation = ops.sqrt(mean_over_pairs(wavefronts.powers, *map(ops.square, across))) + 1e-3
        width = _FWHM_OVER_DEVIATION / (subgrid.turn * deviation)
        return cls(along, width, [each / deviation[:, None] for each in across])


def log_ratio(value: Tensor, reference: Tensor = 1.0) -> Tensor:
    """In units of 20 dB, and within 60 dB of 1."""
    return ops.clip(ops.log10((value + 1e-20) / (reference + 1e-20)), -3, 3)


def squashed(value: Tensor) -> Tensor:
    """Linear near zero, and logarithmic far from it."""
    return ops.sign(value) * ops.log(1 + ops.abs(value))
