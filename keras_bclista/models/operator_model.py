"""A model around the operator, which takes masks, and whose physics may train."""

from collections.abc import Mapping
from typing import Any

from keras import ops

from keras_bclista.errors import InputError
from keras_bclista.layers.base import Tensor
from keras_bclista.models.base import SetupModel
from keras_bclista.operators import Engine, SpectralEngine
from keras_bclista.operators.masked import MaskedOperator
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.shapes import require_batch

MASKS = ("mask", "frequency_mask")


class OperatorModel(SetupModel):
    operator: Engine
    learn: tuple[str, ...] = ()  # the physics that trains

    def learned_setup(self) -> Setup:
        """The setup with all physics as it has been learned, for any other engine or model."""
        return self.operator.physics.learned_setup() if self.learn else self.setup

    def _values(self, inputs: Tensor) -> Tensor:
        """The checked batch, which may stand in a dict beside masks."""
        if not isinstance(inputs, Mapping):
            return self._checked(inputs, self.input_name)
        if inputs.keys() - {*MASKS} != {self.input_name}:
            raise InputError(
                f'a dict must hold "{self.input_name}", and may hold "mask" and "frequency_mask"; '
                f"this one holds {sorted(inputs)}"
            )
        return self._checked(inputs[self.input_name], self.input_name)

    def operator_for(self, inputs: Tensor, training: bool | None) -> Any:
        """The engine, or what stands in for it in this call."""
        given = inputs if isinstance(inputs, Mapping) else {}
        is_spectral = isinstance(self.operator, SpectralEngine)
        mask, frequency_mask = (given.get(name) for name in MASKS)
        if mask is not None:
            mask = self._checked_mask(given, "mask", "receiver, firing", self.setup.fmc_shape[1:])
        if frequency_mask is not None:
            if not is_spectral:
                raise InputError('a frequency_mask needs engine="spectral"')
            shape = self.operator.band.frequencies.shape
            frequency_mask = self._checked_mask(given, "frequency_mask", "frequency", shape)
        if is_spectral:
            return self.operator.at(mask, frequency_mask, bool(training))
        return self.operator if mask is None else MaskedOperator(self.operator, mask)

    def _checked_mask(
        self, inputs: Mapping[str, Tensor], name: str, axes: str, shape: tuple[int, ...]
    ) -> Tensor:
        mask, num_frames = inputs[name], inputs[self.input_name].shape[0]
        require_batch(mask, name, axes, shape)
        if None not in (mask.shape[0], num_frames) and mask.shape[0] not in (1, num_frames):
            raise InputError(
                f"{name} is for {mask.shape[0]} frames, and the batch has {num_frames}"
            )
        mask = ops.cast(mask, "float32")
        if mask.shape[0] is None:  # one mask may serve a whole batch
            ones = ops.ones_like(inputs[self.input_name][:, 0, 0, 0], "float32")
            mask *= ops.reshape(ones, (-1, *[1] * len(shape)))
        return mask
