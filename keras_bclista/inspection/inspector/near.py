"""The Gram matrix between a few pixels, from the rays alone.

For any array, `G(p, q) = sum_f |P(f)|^2 S(f, p, q)^2`, where `S` sums over the elements. Pixels
whose echoes overlap need few frequencies, and the other entries are zero.
"""

import math

import numpy as np
from keras import ops

from keras_bclista.inspection.inspector.rays import Rays
from keras_bclista.layers.base import Tensor
from keras_bclista.physics.setup import Setup

_FREQUENCIES = 9
_BAND = 0.8  # each way, in bandwidths
_OVERLAP_LEVEL = 1e-3


class NearGram:
    """Unit columns. Entries are within 0.03 of the exact ones, except in lobes that lie far off."""

    def __init__(self, setup: Setup) -> None:
        pulse, spread = setup.pulse, np.linspace(-_BAND, _BAND, _FREQUENCIES)
        turns = 2 * np.pi * pulse.frequency * (1 + pulse.bandwidth * spread) / setup.sampling.rate
        power = 2.0 ** (-8 * spread**2)
        self.turns, self.roots = turns.tolist(), ((power / power.sum()) ** 0.25).tolist()
        self.reach = math.sqrt(2) * pulse.half_duration(_OVERLAP_LEVEL) * setup.sampling.rate

    def among(self, rays: Rays, pixels: Tensor) -> tuple[Tensor, Tensor]:
        """The real and the imaginary part, each (pixel, pixel)."""
        delays, gains = rays.to(pixels)
        real_part = imaginary_part = 0.0
        for turn, root in zip(self.turns, self.roots, strict=True):
            cos, sin = (wave(turn * delays) * (gains * root) for wave in (ops.cos, ops.sin))
            beams = ops.concatenate([cos, sin], axis=1)
            real, imaginary = (
                ops.matmul(beams, ops.transpose(other))
                for other in (beams, ops.concatenate([sin, -cos], axis=1))
            )
            real_part += ops.square(real) - ops.square(imaginary)
            imaginary_part += real * imaginary
        arrival = 2 * ops.sum(ops.square(gains) * delays, axis=-1)
        overlaps = ops.cast(ops.abs(arrival[:, None] - arrival) < self.reach, "float32")
        return real_part * overlaps, imaginary_part * (2 * overlaps)
