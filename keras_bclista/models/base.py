"""What every model shares."""

import functools
import math
from collections.abc import Collection, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, Self

import keras
import numpy as np
from keras import ops

from keras_bclista import files
from keras_bclista.errors import InputError
from keras_bclista.layers.base import SetupLayer, Tensor
from keras_bclista.layers.loops import unrolled_loops
from keras_bclista.layers.physics_weights import is_physics, require_unchanged
from keras_bclista.models import stored, targets
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.shapes import FMC_AXES, MAP_AXES, require_batch

_AXES = {"fmc": FMC_AXES, "reflectivity": MAP_AXES, "backprojection": MAP_AXES}


class SetupModel(SetupLayer, keras.Model):
    """A model that is complete once constructed. Its file holds the setup and learned values.

    A frame with a NaN or infinite value comes back as all NaN, and its batch is not affected.
    """

    input_name = "fmc"
    output_name = "reflectivity"
    further_outputs: tuple[str, ...] = ()  # that an export may add
    flaw_outputs: tuple[str, ...] = ()
    table_columns: Mapping[str, tuple[str, ...]] = MappingProxyType({})  # of those that are tables
    export_tolerance = 1e-3  # runtimes round differently; a wrong op is off by far more

    def __init__(self, setup: Setup, engine: str, **kwargs: Any) -> None:
        super().__init__(setup, **kwargs)
        self.engine = engine

    def frame_shape(self, name: str) -> tuple[int, int, int]:
        return self.setup.fmc_shape if name == "fmc" else self.setup.map_shape

    def _checked(self, values: Tensor, name: str) -> Tensor:
        """`values` as float32, after checking that they are a batch of captures or of maps."""
        require_batch(values, name, _AXES[name], self.frame_shape(name))
        return ops.cast(values, "float32")

    def learned_setup(self) -> Setup:
        return self.setup

    def served(self, batch: Tensor, names: Collection[str] | None = None) -> dict[str, Tensor]:
        """What an export can return, or at least these `names`."""
        return {self.output_name: self(batch)}

    def trial_batch(self) -> np.ndarray | None:
        """Two inputs on which to check an export, if the paper's scenes will not do."""
        return None

    def described_outputs(self) -> dict[str, Any]:
        """What an export's description says of the `further_outputs`."""
        return {}

    def compute_output_shape(self, input_shape: Any) -> tuple[int | None, ...]:
        shape = input_shape
        if isinstance(shape, dict):
            shape = shape.get(self.input_name) or next(iter(shape.values()))
        return (shape[0], *self.frame_shape(self.output_name))

    def fit(self, x: Any = None, y: Any = None, *args: Any, **kwargs: Any) -> Any:
        self._check_arrays(x, y)
        if hasattr(x, "follower") and len(args) < 4:
            kwargs["callbacks"] = [*(kwargs.get("callbacks") or []), x.follower()]
        return super().fit(x, y, *args, **kwargs)

    def evaluate(self, x: Any = None, y: Any = None, *args: Any, **kwargs: Any) -> Any:
        self._check_arrays(x, y)
        return super().evaluate(x, y, *args, **kwargs)

    def predict(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        self._check_arrays(x)
        return super().predict(x, *args, **kwargs)

    def predict_on_batch(self, x: Any) -> Any:
        self._check_arrays(x)
        return super().predict_on_batch(x)

    def _check_arrays(self, x: Any, y: Any = None) -> None:
        # Keras would cut a lone frame into batches along time, and an empty batch into none.
        for name, values in x.items() if isinstance(x, Mapping) else [(self.input_name, x)]:
            if name in _AXES and hasattr(values, "shape"):
                require_batch(values, name, _AXES[name], self.frame_shape(name))
        # A graph that has met two shapes forgets both, and the loss could no longer check them.
        if hasattr(y, "shape") and tuple(y.shape[1:]) != self.frame_shape(self.output_name):
            self.train_function = self.test_function = None

    def compute_loss(
        self, x: Any = None, y: Any = None, y_pred: Any = None, *args: Any, **kwargs: Any
    ) -> Tensor:
        # Keras' own losses would broadcast one channel over two, or drop an imaginary part.
        origin = "keras." if isinstance(self.loss, str) else getattr(self.loss, "__module__", "")
        if origin.startswith("keras.") and ops.is_tensor(y) and ops.is_tensor(y_pred):
            targets.require_like(y, y_pred)
        return super().compute_loss(x, y, y_pred, *args, **kwargs)

    def _census(self) -> np.ndarray:
        operator = getattr(self, "operator", None)
        has_learned = operator is not None and stored.num_learned(operator.weights)
        return stored.census(self.weights, self.setup if has_learned else None)

    def save_own_variables(self, store: Any) -> None:
        super().save_own_variables(store)
        store[stored.CENSUS] = self._census()

    def load_own_variables(self, store: Any) -> None:
        values = {key: np.asarray(store[key]) for key in store.keys()}  # noqa: SIM118 (no dict)
        stored.require_same(values.pop(stored.CENSUS, self._census()), self._census())
        super().load_own_variables(values)

    def load_weights(self, filepath: Any, skip_mismatch: bool = False, **kwargs: Any) -> None:
        count = None if skip_mismatch else stored.num_stored_in_operator(Path(filepath))
        if count and count != stored.num_learned(self.operator.weights):
            raise InputError(
                f"{filepath} holds learned kernels or an aggregator that this model has no place "
                "for; build it with the saved model's engine and train, or use load_model"
            )
        super().load_weights(filepath, skip_mismatch, **kwargs)

    def set_weights(self, weights: Any) -> None:
        if self._census()[1] and len(weights) == len(self.weights):
            physics = (
                pair for pair in zip(self.weights, weights, strict=True) if is_physics(pair[0])
            )
            if not all(_are_close(weight.numpy(), values) for weight, values in physics):
                raise InputError("these kernels or this aggregator were learned for another setup")
        super().set_weights(weights)

    def save(
        self, filepath: Any, overwrite: bool = True, zipped: bool | None = None, **kwargs: Any
    ) -> Any:
        if str(filepath).endswith((".h5", ".hdf5")):
            raise InputError(
                "the legacy HDF5 format cannot hold this model; end the name in .keras"
            )
        is_local_file = str(filepath).endswith(".keras") and "://" not in str(filepath)
        if not (is_local_file and overwrite and zipped is not False):
            return super().save(filepath, overwrite, zipped, **kwargs)
        with files.new_file(Path(filepath)) as partial:  # a failure keeps the earlier file
            return super().save(partial, **kwargs)

    def export(
        self, filepath: Any, format: str = "tf_saved_model", *args: Any, **kwargs: Any
    ) -> Any:
        """Keras' own export, with the input signature filled in."""
        # LiteRT's converter crashes on a loop, and on a batch of unknown size it cannot be told
        # the shapes that it needs.
        is_lite = format == "litert"
        shape = (1 if is_lite else None, *self.frame_shape(self.input_name))
        if len(args) < 2 and kwargs.get("input_signature") is None:
            spec = keras.InputSpec(shape=shape, dtype="float32", name=self.input_name)
            kwargs["input_signature"] = [spec]
        with unrolled_loops(is_lite):
            return super().export(filepath, format, *args, **kwargs)

    def rebuilt(self, **changes: Any) -> Self:
        require_unchanged(self.weights)
        return type(self).from_config({**self.get_config(), **changes})

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "engine": self.engine}


def is_finite(batch: Tensor) -> Tensor:
    """(batch, 1, 1, 1). Exports drop asserts and may turn a NaN into 0, but keep a comparison."""
    total = ops.sum(ops.reshape(batch, (-1, math.prod(batch.shape[1:]))), axis=1)
    return ops.reshape(ops.abs(total) < np.float32(np.inf), (-1, 1, 1, 1))


def marked(outputs: Tensor, inputs: Tensor) -> Tensor:
    """`outputs`, all NaN for each frame whose input is damaged."""
    flags = [is_finite(ops.cast(each, "float32")) for each in keras.tree.flatten(inputs)]
    finite = functools.reduce(ops.logical_and, flags)
    finite = ops.reshape(finite, (-1, *[1] * (len(outputs.shape) - 1)))
    return ops.where(finite, outputs, np.float32(np.nan))


def _are_close(own: np.ndarray, other: np.ndarray) -> bool:
    return own.shape == np.shape(other) and np.allclose(own, other, atol=1e-4 * np.abs(own).max())
