"""What an export takes and returns."""

from dataclasses import dataclass
from typing import Any

import tensorflow as tf

from keras_bclista.errors import InputError
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.loops import unrolled_loops
from keras_bclista.models.base import SetupModel


@dataclass(frozen=True)
class Signature:
    """Without `loops`, it takes one frame at a time."""

    model: SetupModel
    indications: bool = False
    loops: bool = True
    flaws: bool = False

    def __post_init__(self) -> None:
        if self.indications and not self.model.further_outputs:
            raise InputError("`indications` needs an Inspector; see build_inspector")
        if self.flaws and not self.model.flaw_outputs:
            raise InputError("`flaws` needs an Inspector; see build_inspector")

    @property
    def input(self) -> tf.TensorSpec:
        name = self.model.input_name
        return tf.TensorSpec((None if self.loops else 1, *self.model.frame_shape(name)), name=name)

    @property
    def outputs(self) -> list[str]:
        """The map is first, where a program that asks by position has always found it."""
        model = self.model
        further = model.further_outputs * self.indications + model.flaw_outputs * self.flaws
        return [model.output_name, *further]

    def __call__(self, batch: Tensor) -> dict[str, Tensor]:
        with unrolled_loops(not self.loops):
            served = self.model.served(batch, self.outputs)
        return {name: served[name] for name in self.outputs}

    def traced(self) -> Any:
        return tf.function(lambda batch: self(batch), input_signature=[self.input], autograph=False)
