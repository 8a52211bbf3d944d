"""What every model shares."""

from typing import Any

import keras

from keras_bclista.errors import InputError
from keras_bclista.layers.base import SetupLayer, Tensor
from keras_bclista.physics.setup import Setup


class SetupModel(SetupLayer, keras.Model):
    """A model that is complete once constructed. Its file holds the setup and learned values."""

    input_name = "fmc"
    output_name = "reflectivity"

    def __init__(self, setup: Setup, engine: str, **kwargs: Any) -> None:
        super().__init__(setup, **kwargs)
        self.engine = engine

    def frame_shape(self, name: str) -> tuple[int, int, int]:
        return self.setup.fmc_shape if name == "fmc" else self.setup.map_shape

    def _checked(self, values: Tensor, name: str) -> Tensor:
        """`values` as float32, after checking that they are a batch of captures or of maps."""
        expected = self.frame_shape(name)
        if tuple(values.shape[1:]) != expected:
            axes = "time, receiver, transmitter" if name == "fmc" else "z, x, channels"
            raise InputError(
                f"{name} must be shaped (batch, {axes}) = (batch, {str(expected)[1:]}, "
                f"not {tuple(values.shape)}"
            )
        return keras.ops.cast(values, "float32")

    def compute_output_shape(self, input_shape: Any) -> tuple[int | None, ...]:
        shape = next(iter(input_shape.values())) if isinstance(input_shape, dict) else input_shape
        return (shape[0], *self.frame_shape(self.output_name))

    def export(self, filepath: Any, *args: Any, **kwargs: Any) -> Any:
        """Keras' own export, with the input signature filled in."""
        shape = (None, *self.frame_shape(self.input_name))
        if len(args) < 3 and kwargs.get("input_signature") is None:
            spec = keras.InputSpec(shape=shape, dtype="float32", name=self.input_name)
            kwargs["input_signature"] = [spec]
        return super().export(filepath, *args, **kwargs)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "engine": self.engine}
