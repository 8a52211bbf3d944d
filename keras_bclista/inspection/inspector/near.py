"""The Gram matrix between a few pixels, from the rays alone.

For any array, `G(p, q) = sum_f |P(f)|^2 S_out(f, p, q) S_back(f, p, q)`, where each `S` sums over
the elements or firings. Pixels whose echoes overlap need few frequencies, and the other entries
are zero.
"""

import math

from keras import ops

from keras_bclista.inspection.inspector.rays import Legs
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.compiled import product
from keras_bclista.physics.setup import Setup

_OVERLAP_LEVEL = 1e-3

Complex = tuple[Tensor, Tensor]


class NearGram:
    """Unit columns. Entries are within 0.03 of the exact ones, except in lobes that lie far off."""

    def __init__(self, setup: Setup) -> None:
        omegas, shares = setup.pulse.band()
        self.turns, self.roots = (omegas / setup.sampling.rate).tolist(), (shares**0.25).tolist()
        self.reach = math.sqrt(2) * setup.pulse.half_duration(_OVERLAP_LEVEL) * setup.sampling.rate
        self.is_reciprocal = not setup.firings

    def among(self, out: Legs, back: Legs) -> Complex:
        """The real and the imaginary part, each (pixel, pixel)."""
        two_way = self.is_reciprocal and out is not back
        real = imaginary = energy = 0.0
        for turn, root in zip(self.turns, self.roots, strict=True):
            sent = _beams(out, turn, root)
            heard = sent if back is out else _beams(back, turn, root)
            one = _sums(sent, sent)
            terms = [_times(one, one if back is out else _sums(heard, heard))]
            if two_way:
                across = _sums(sent, heard)
                terms.append(_times(across, (ops.transpose(across[0]), -ops.transpose(across[1]))))
                energy += sum(ops.square(ops.sum(sent[0] * part, axis=1)) for part in heard)
            for term in terms:
                real, imaginary = real + term[0], imaginary + term[1]
        arrival: Tensor = sum(
            ops.sum(ops.square(legs.gains) * legs.delays, axis=-1) for legs in (out, back)
        )
        kept = ops.cast(ops.abs(arrival[:, None] - arrival) < self.reach, "float32")
        if two_way:
            norms = ops.rsqrt(1 + energy)
            kept *= norms[:, None] * norms
        return real * kept, imaginary * kept


def _beams(legs: Legs, turn: float, root: float) -> Complex:
    """Each pixel's field as a real row, and the same a quarter turn on."""
    angle = turn * legs.delays - legs.phases
    cos, sin = (wave(angle) * (legs.gains * root) for wave in (ops.cos, ops.sin))
    return ops.concatenate([cos, sin], axis=1), ops.concatenate([sin, -cos], axis=1)


def _sums(first: Complex, second: Complex) -> Complex:
    real, imaginary = (product(first[0], part, transpose_b=True) for part in second)
    return real, imaginary


def _times(first: Complex, second: Complex) -> Complex:
    if first is second:
        return ops.square(first[0]) - ops.square(first[1]), 2 * first[0] * first[1]
    return first[0] * second[0] - first[1] * second[1], first[0] * second[1] + first[1] * second[0]
