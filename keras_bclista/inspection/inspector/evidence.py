"""How large a peak the clutter alone would make, where the peak lies.

Grain and ghosts focus, so they are measured in the image around it. Ring-down and stray waves
are loud in few pairs and do not, so they are measured in the A-scans that add up to it.
"""

import math
from typing import Any

import numpy as np
from keras import ops

from keras_bclista.inspection.inspector.filters import TimeFilter, matched
from keras_bclista.inspection.inspector.rays import Rays
from keras_bclista.layers import images
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather, pick
from keras_bclista.layers.engines.pairs import Pairs
from keras_bclista.physics.beam import typical_spot, visibility
from keras_bclista.physics.setup import Setup

_DEPTH_WAVELENGTHS = 4
_WIDTH_SPOTS = 5
_LAYER_SHARE = 0.7  # its few pixels make a rough estimate
_MOST_OVER_ITS_DEPTH = 2.0


class Evidence(TableLayer):
    """Every level is a root mean square, in the units of an echo's amplitude.

    Images are (view, z, x), of one frame.
    """

    def __init__(self, setup: Setup, pairs: Pairs, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        grid, rate = setup.grid, setup.sampling.rate
        spot = typical_spot(setup, grid.z.mean()) / grid.x_step
        rows = _DEPTH_WAVELENGTHS * setup.wavelength / grid.z_step
        self.along_z = self.add_table("along_z", images.averaging(grid.num_z, rows))
        self.within_layer = self.add_table("within_layer", images.averaging(grid.num_z, rows / 5))
        self.along_x = self.add_table("along_x", images.averaging(grid.num_x, _WIDTH_SPOTS * spot))
        self.heard = self.add_table("heard", 1.0 * (visibility(setup) >= 1))
        self.edge_strides = (1, max(round(spot / 3), 1))

        self.first = self.add_table("first", pairs.first)
        self.second = self.add_table("second", pairs.second)
        mirrored = (pairs.first != pairs.second) & (not setup.firings)
        self.repeats = self.add_table("repeats", 1.0 + mirrored[:, None])
        self.num_traces = int(setup.pair_mask.sum())
        self.analytic = TimeFilter(matched(setup.pulse, rate), name="analytic")

    def speckle(self, image: Tensor, inside: Tensor, power: float) -> Tensor:
        """The level around each pixel, from the mean `power` of those `inside` the part.

        The smaller the power, the less a few flaws move it. Clutter that lies in a thin layer
        counts in full. A patch far brighter than the rest of its depth, such as porosity, does not.
        """
        weights = self.heard * inside + 1e-6
        means = []
        for along_z in (self.along_z, self.within_layer):
            sums, counts = (
                images.filtered(part, along_z, self.along_x)
                for part in (ops.power(image + 1e-20, power) * weights, weights)
            )
            of_depth = ops.sum(sums, 2, keepdims=True) / ops.sum(counts, 2, keepdims=True)
            means.append(ops.minimum(sums / counts, of_depth * _MOST_OVER_ITS_DEPTH**power))
        mean = ops.maximum(means[0], means[1] * _LAYER_SHARE**power)
        return ops.power(mean / math.gamma(1 + power / 2), 1 / power)  # for a Rayleigh envelope

    def incoherent(self, rays: Rays, traces: Tensor, pixel: Tensor) -> Tensor:
        """What `traces` would sum to at each (view, peak) pixel, if their phases were random."""
        power = ops.sum(ops.square(self.analytic(traces)), axis=-1)
        power, levels = ops.pad(power[0], [(0, 0), (1, 1)]), []
        for view, pixels in enumerate(ops.unstack(pixel)):
            (out_delay, out_gain), (back_delay, back_gain) = (
                [gather(ops.transpose(table), elements) for table in legs[:2]]
                for legs, elements in zip(
                    rays.to(view, pixels), (self.first, self.second), strict=True
                )
            )
            sample = ops.cast(
                ops.clip(out_delay + back_delay + 1.5, 0, power.shape[1] - 1), "int32"
            )
            weight = self.repeats * ops.square(out_gain * back_gain)
            variance = ops.sum(self.repeats * weight * pick(power, sample), axis=0)
            levels.append(ops.sqrt(variance / (self.num_traces * ops.sum(weight, axis=0) + 1e-20)))
        return ops.stack(levels)

    def piles(self, image: Tensor) -> Tensor:
        """1 near an edge of the region towards which the image rises to a peak outside it."""
        logs, piled = ops.log(image + 1e-20), ops.zeros_like(image)
        for axis, stride in zip((1, 2), self.edge_strides, strict=True):
            length = image.shape[axis]
            for edge, inward in [(0, stride), (length - 1, -stride)] * (length > 2 * stride):
                outer, middle, inner = (
                    ops.take(logs, [edge + step * inward], axis=axis) for step in range(3)
                )
                # The parabola through the three still rises half a stride beyond the edge.
                rises = (outer > middle) & (2 * outer - 3 * middle + inner > 0)
                near = np.abs(np.arange(length) - edge) <= 1
                shape = (1, length, 1) if axis == 1 else (1, 1, length)
                piled = ops.where(rises & near.reshape(shape), 1.0, piled)
        return piled
