"""The update for realistic reflectors, which lie between pixels and differ widely in strength."""

import math

import numpy as np
from keras import ops

from keras_bclista.layers.base import Tensor
from keras_bclista.layers.threshold import TINY, firm_threshold, frame_max, frame_mean, magnitude
from keras_bclista.layers.updates.base import Iterate, Update
from keras_bclista.layers.updates.patches import nearby_max, patches

_HIDDEN = 16
_NUM_RATIOS = 9
_NEIGHBOURHOOD = (3, 5)
# Of: the frame's largest and mean residual, the nearby largest value and residual, and 1.
_INITIAL_SHARES = (0.08, 0.3, 0.01, 0.3, 0.003)
_MOST_LOG_GAIN = 3.0


class GatedUpdate(Update):
    """A firm-threshold step whose size, momentum and threshold are set pixel by pixel.

    A threshold that is one number for the frame erases weak echoes. Here a small recurrent
    network sets it from ratios of magnitudes around the pixel. It sees no phase, gain or
    position, so it carries over to other probes, and it only scales a step: every value in
    the map comes from the data.
    """

    memory_size = _HIDDEN

    def make_weights(self, channels: int, regularization: float) -> None:
        self.log_step = self.add_per_layer("log_step", "steps", math.log(1.5))
        self.overlap_power = self.add_per_layer("overlap_power", "steps", 0.0)
        self.momentum = self.add_per_layer("momentum", "steps", 0.4)
        self.anticipation = self.add_per_layer("anticipation", "steps", 0.0)
        self.log_shares = self.add_per_layer("log_shares", "thresholds", np.log(_INITIAL_SHARES))
        self.log_inhibition = self.add_per_layer("log_inhibition", "thresholds", math.log(0.1))
        self.log_firmness = self.add_per_layer("log_firmness", "thresholds", 0.0)

        rng = np.random.default_rng(0)
        self.gate_pixel = self.add_values(
            "gate_pixel", "thresholds", rng.normal(0, 1, (_NUM_RATIOS, _HIDDEN))
        )
        self.gate_kernel = self.add_values(
            "gate_kernel", "thresholds", rng.normal(0, 0.2, (*_NEIGHBOURHOOD, 3, _HIDDEN))
        )
        self.gate_memory = self.add_values(
            "gate_memory", "thresholds", np.zeros((_HIDDEN, _HIDDEN))
        )
        self.gate_bias = self.add_per_layer("gate_bias", "thresholds", np.zeros(_HIDDEN))
        self.gate_output = self.add_per_layer("gate_output", "thresholds", np.zeros((_HIDDEN, 3)))

    def step(
        self, layer: Tensor, state: Iterate, residual: Tensor, overlap: Tensor
    ) -> tuple[Tensor, Tensor]:
        size, misfit = magnitude(state.maps), magnitude(residual)
        top, mean = frame_max(misfit), frame_mean(misfit)
        both = ops.stop_gradient(ops.concatenate([size, misfit], axis=-1))
        near = nearby_max(both, (3, 3))
        far = nearby_max(nearby_max(near, (5, 1)), (1, 7))
        pull = ops.sum(state.maps * residual, axis=-1, keepdims=True)
        memory = self._remember(
            layer, state.memory, *map(ops.stop_gradient, (both, near, far, pull, top, mean))
        )
        gates = ops.matmul(memory, self.gate_output[layer] / 2)
        step_gate, threshold_gate, momentum_gate = ops.split(
            gates / (1 + ops.abs(gates) / _MOST_LOG_GAIN), 3, axis=-1
        )

        log_step = self.log_step[layer] + 0.3 * self.overlap_power[layer] * ops.log(overlap / 8)
        step = ops.exp(log_step) / overlap * ops.exp(step_gate)
        direction = residual + self.anticipation[layer] * (residual - state.previous_residual)
        momentum = self.momentum[layer] + 0.3 * momentum_gate
        moved = state.maps + momentum * (state.maps - state.previous_maps) + step * direction

        shares = ops.exp(self.log_shares[layer])
        level = (
            (shares[0] * top + shares[1] * mean + shares[4])
            + shares[2] * far[..., :1]
            + shares[3] * far[..., 1:]
        )
        rivals = nearby_max(ops.stop_gradient(magnitude(moved)), _NEIGHBOURHOOD)
        inhibition = ops.exp(self.log_inhibition[layer]) * rivals
        threshold = (step * level + inhibition) * ops.exp(threshold_gate)
        return firm_threshold(moved, threshold, 1 + ops.exp(self.log_firmness[layer])), memory

    def _remember(
        self,
        layer: Tensor,
        memory: Tensor,
        both: Tensor,
        near: Tensor,
        far: Tensor,
        pull: Tensor,
        top: Tensor,
        mean: Tensor,
    ) -> Tensor:
        """The gate's hidden state. `both`, `near` and `far` hold (map, residual) magnitudes."""
        size, misfit = both[..., :1], both[..., 1:]
        scale = far[..., :1] + far[..., 1:] + 1e-6
        ratios = [
            size / (near[..., :1] + 0.01 * scale),
            misfit / near[..., 1:],
            near[..., :1] / scale,
            near[..., 1:] / far[..., 1:],
            far[..., 1:] / scale,
            far[..., 1:] / top,
            3 * mean / (3 * mean + scale),
            0.05 / (0.05 + scale),
            pull / (2 * size * misfit + TINY) + 0.5,
        ]
        pattern = ops.concatenate([both, pull / (size + 1e-3 * scale)], axis=-1) / scale
        # One product for all three, as starting a thin one costs more than its arithmetic.
        inputs = [ops.concatenate(ratios, axis=-1) - 0.5, *patches(pattern, _NEIGHBOURHOOD), memory]
        kernel = ops.reshape(self.gate_kernel, (-1, _HIDDEN))
        weights = ops.concatenate([self.gate_pixel, kernel, 0.3 * self.gate_memory])
        drive = ops.matmul(ops.concatenate(inputs, axis=-1), weights)
        return ops.relu6(drive + self.gate_bias[layer])
