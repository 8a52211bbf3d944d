"""The update for reflectors on the grid that may be each other's neighbours."""

import math

import numpy as np
from keras import ops

from keras_bclista.layers.base import Tensor
from keras_bclista.layers.threshold import firm_threshold, frame_max, magnitude
from keras_bclista.layers.updates.base import Iterate, Update
from keras_bclista.layers.updates.patches import correlate, nearby_max

_PATCH = (3, 7)  # an array resolves less across than in depth
_HIDDEN, _STENCILS = 24, 4


class NeighboursUpdate(Update):
    """`plus`, with the sharpening chosen pixel by pixel. It is for real maps.

    Close neighbours have nearly the same echoes, so the right step depends on which pixels are in
    use, and one stencil cannot serve all. A small network looks at the pattern of the map and the
    residual, and mixes several stencils. Each acts on the residual, so a perfect fit stays.
    """

    def make_weights(self, channels: int, regularization: float) -> None:
        rng = np.random.default_rng(0)

        def shared(name: str, scale: float, *shape: int) -> Tensor:
            return self.add_values(name, "thresholds", rng.normal(0, scale, shape))

        self.log_step = self.add_per_layer("log_step", "steps", math.log(1.5))
        self.momentum = self.add_per_layer("momentum", "steps", 0.4)
        self.log_shares = self.add_per_layer("log_shares", "thresholds", np.log([0.3, 0.05]))
        self.log_firmness = self.add_per_layer("log_firmness", "thresholds", 0.0)
        self.patterns = shared("patterns", 0.3, *_PATCH, 3 * channels, _HIDDEN)
        self.stencils = shared("stencils", 0.3, *_PATCH, 2 * channels, _STENCILS * channels)
        self.levels = shared("levels", 0.5, 2, _HIDDEN)
        self.mixing = shared("mixing", 0.6, _HIDDEN, _HIDDEN)
        self.bias = self.add_per_layer("bias", "thresholds", np.zeros((2, _HIDDEN)))
        self.gates = self.add_per_layer("gates", "thresholds", np.zeros((_HIDDEN, 4 + _STENCILS)))

    def step(
        self, layer: Tensor, state: Iterate, residual: Tensor, overlap: Tensor
    ) -> tuple[Tensor, Tensor]:
        maps, misfit = ops.stop_gradient(state.maps), ops.stop_gradient(residual)
        size, top = magnitude(maps), frame_max(magnitude(misfit))
        near_map, near_misfit = (nearby_max(each, _PATCH) for each in (size, magnitude(misfit)))
        scale = near_map + near_misfit
        used = maps / (size + 0.02 * near_misfit + 1e-3 * near_map)
        pattern = ops.concatenate([maps / scale, misfit / near_misfit, used], axis=-1)
        levels = ops.concatenate([ops.sqrt(near_misfit / scale), near_misfit / top], axis=-1)
        hidden = correlate(pattern, 0.5 * self.patterns) + ops.matmul(levels, self.levels)
        hidden = ops.relu(hidden + self.bias[layer, 0])
        hidden = ops.relu(ops.matmul(hidden, 0.4 * self.mixing) + self.bias[layer, 1])
        gates = ops.matmul(hidden, 0.3 * self.gates[layer])
        gates /= 1 + ops.abs(gates) / 6
        step_gate, threshold_gate, momentum_gate, change_gate = ops.split(gates[..., :4], 4, -1)

        both = ops.concatenate([residual, residual * ops.abs(used)], axis=-1)
        sharpened = ops.split(correlate(both, 0.5 * self.stencils), _STENCILS, axis=-1)
        mix = ops.split(gates[..., 4:], _STENCILS, axis=-1)
        step = ops.exp(self.log_step[layer]) / overlap
        moved = (
            state.maps
            + (self.momentum[layer] + 0.5 * momentum_gate) * (state.maps - state.previous_maps)
            + step
            * (ops.exp(step_gate) * residual + change_gate * (residual - state.previous_residual))
            + step * sum(share * part for share, part in zip(mix, sharpened, strict=True))
        )
        shares = ops.exp(self.log_shares[layer])
        threshold = step * (shares[0] * top + shares[1] * near_misfit) * ops.exp(threshold_gate)
        return firm_threshold(moved, threshold, 1 + ops.exp(self.log_firmness[layer])), state.memory
