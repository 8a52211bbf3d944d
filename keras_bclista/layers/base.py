"""What the layers share: float32 arithmetic, and physics that is rebuilt rather than saved."""

from typing import Any, Self, TypeAlias

import keras
import numpy as np

from keras_bclista._runtime import WRONG_BACKEND
from keras_bclista.errors import InputError
from keras_bclista.physics.setup import Setup, stored_setup

if keras.backend.backend() != "tensorflow":
    raise ImportError(WRONG_BACKEND)

Tensor: TypeAlias = Any


class TableLayer(keras.layers.Layer):
    """Holds physics as weights, so that it exports, but saves only what can be learned.

    It computes in float32 under any global policy: half precision drowns weak echoes.
    """

    def __init__(self, dtype: Any = "float32", **kwargs: Any) -> None:
        if keras.dtype_policies.get(dtype or "float32").name != "float32":
            raise InputError(f"{type(self).__name__} computes in float32 only; leave dtype unset")
        super().__init__(dtype="float32", **kwargs)
        self._saved_names: set[str] = set()

    def build(self, input_shape: Any = None) -> None:
        """Nothing depends on the input, so constructors make all weights."""

    def add_table(
        self, name: str, values: Tensor, learned: bool = False, saved: bool = False
    ) -> keras.Variable:
        """Make a weight, to be kept in the attribute `name`."""
        if learned or saved:
            self._saved_names.add(name)
        # The variable keeps its initializer, which must not keep a second copy of the table.
        pending = [values]
        return self.add_weight(
            name=name,
            shape=values.shape,
            dtype="int32" if keras.backend.is_int_dtype(values.dtype) else "float32",
            initializer=lambda shape, dtype: keras.ops.cast(pending.pop(), dtype),
            trainable=learned,
        )

    def save_own_variables(self, store: Any) -> None:
        for name in self._saved_names:
            store[name] = getattr(self, name).numpy()

    def load_own_variables(self, store: Any) -> None:
        for name in self._saved_names:
            getattr(self, name).assign(np.asarray(store[name]))


class SetupLayer(TableLayer):
    """A layer that is rebuilt from its `Setup`."""

    def __init__(self, setup: Setup, **kwargs: Any) -> None:
        if not isinstance(setup, Setup):
            raise InputError(f"{type(self).__name__} needs a Setup, not {type(setup).__name__}")
        super().__init__(**kwargs)
        self.setup = setup

    def get_config(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "trainable": self.trainable,
            "setup": self.setup.model_dump(mode="json"),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**{**config, "setup": stored_setup(config["setup"])})
