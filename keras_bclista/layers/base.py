"""What the layers share: float32 arithmetic, and physics that is rebuilt rather than saved."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self, TypeAlias

import keras
import numpy as np

from keras_bclista._runtime import WRONG_BACKEND, keep_full_precision
from keras_bclista.errors import InputError
from keras_bclista.layers.physics_weights import (
    Derivation,
    add_physics,
    is_physics,
    require_unchanged,
)
from keras_bclista.physics.setup import Setup, require_setup, stored_setup

if keras.backend.backend() != "tensorflow":
    raise ImportError(WRONG_BACKEND)
keep_full_precision()

Tensor: TypeAlias = Any


@contextlib.contextmanager
def float32_policy() -> Iterator[None]:
    """Keras' own layers that are made inside compute in float32, whatever the global policy."""
    policy = keras.config.dtype_policy()
    keras.config.set_dtype_policy("float32")
    try:
        yield
    finally:
        keras.config.set_dtype_policy(policy)


class TableLayer(keras.layers.Layer):
    """Holds physics as weights, so that it exports, but saves all weights except those.

    It computes in float32 under any global policy: half precision drowns weak echoes.
    """

    def __init__(self, dtype: Any = "float32", **kwargs: Any) -> None:
        if keras.dtype_policies.get(dtype or "float32").name != "float32":
            raise InputError(f"{type(self).__name__} computes in float32 only; leave dtype unset")
        super().__init__(dtype="float32", **kwargs)
        self._table_names: set[str] = set()
        # Calling `build` here would lock the layer against a subclass's own weights.
        self.built = type(self).build is TableLayer.build

    def build(self, input_shape: Any = None) -> None:
        """Nothing depends on the input, so constructors make all weights."""

    def add_table(
        self, name: str, values: Tensor, learned: bool = False, saved: bool = False
    ) -> keras.Variable:
        """Make a weight, which is physics unless it is `learned` or `saved`."""
        self._table_names.add(name)
        # The variable keeps its initializer, which must not keep a second copy of the table.
        pending = [values]
        make = functools.partial(
            self.add_weight,
            name=name,
            shape=values.shape,
            # TensorFlow keeps int32 variables on the host, where XLA on a GPU cannot read them.
            dtype="int64" if keras.backend.is_int_dtype(values.dtype) else "float32",
        )

        def initializer(shape: tuple[int, ...], dtype: str) -> Tensor:
            return keras.ops.cast(pending.pop(), dtype)

        if learned or saved:
            return make(initializer=initializer, trainable=learned)
        return add_physics(make, initializer)

    def add_derived(
        self, name: str, derive: Callable[..., Tensor], arrays: Sequence[np.ndarray]
    ) -> keras.Variable:
        """Make a large table from small `arrays`, which an ONNX file then holds in its place."""
        weight = self.add_table(name, derive(*map(keras.ops.convert_to_tensor, arrays)))
        weight.derivation = Derivation(derive, tuple(arrays))
        return weight

    def _own_variables(self) -> list[keras.Variable]:
        """Without those of its layers."""
        own: dict[str, keras.Variable] = {}
        keras.layers.Layer.save_own_variables(self, own)
        return list(own.values())

    def _stored_variables(self) -> dict[str, keras.Variable]:
        """Tables go by their names. Other weights go by their order, as Keras may invent names."""
        kept = [weight for weight in self._own_variables() if not is_physics(weight)]
        others = [weight for weight in kept if weight.name not in self._table_names]
        tables = {weight.name: weight for weight in kept if weight.name in self._table_names}
        return tables | {str(place): weight for place, weight in enumerate(others)}

    def save_own_variables(self, store: Any) -> None:
        require_unchanged(self._own_variables())
        for key, weight in self._stored_variables().items():
            store[key] = weight.numpy()

    def load_own_variables(self, store: Any) -> None:
        own = self._stored_variables()
        if differing := {*store.keys()} ^ own.keys():
            raise InputError(
                f"the file and the layer {self.name} do not both hold {sorted(differing)}; "
                "build the model as the saved one was built"
            )
        for key, weight in own.items():
            weight.assign(np.asarray(store[key]))

    def set_weights(self, weights: Sequence[np.ndarray]) -> None:
        """Takes the list of `get_weights`, and keeps its own physics."""
        if len(weights) != len(self.weights):
            raise InputError(
                f"{self.name} has {len(self.weights)} weights, not {len(weights)}; "
                "for another setup or engine use bound_to, or the weights of model.update"
            )
        pairs = [
            pair for pair in zip(self.weights, weights, strict=True) if not is_physics(pair[0])
        ]
        for weight, values in pairs:
            if weight.shape != np.shape(values):
                raise InputError(f"{weight.path} is shaped {weight.shape}, not {np.shape(values)}")
        for weight, values in pairs:
            weight.assign(values)


class SetupLayer(TableLayer):
    """A layer that is rebuilt from its `Setup`."""

    def __init__(self, setup: Setup, **kwargs: Any) -> None:
        require_setup(setup, type(self).__name__)
        super().__init__(**kwargs)
        self.setup = setup

    def get_config(self) -> dict[str, Any]:
        return {"name": self.name, "trainable": self.trainable, "setup": self.setup.to_stored()}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**{**config, "setup": stored_setup(config["setup"])})
