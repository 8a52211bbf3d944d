"""Weights that follow from the setup. They are rebuilt on loading, and never saved."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import keras
import tensorflow as tf

from keras_bclista.errors import InputError


class Derivation(NamedTuple):
    """A weight's values are `derive(*arrays)`, in operations that export."""

    derive: Callable[..., Any]
    arrays: tuple[Any, ...]

    @classmethod
    def of(cls, weight: keras.Variable) -> "Derivation":
        return getattr(weight, "derivation", None) or cls(lambda values: values, (weight,))


def add_physics(
    add_weight: Callable[..., keras.Variable], initializer: Callable[..., Any], **kwargs: Any
) -> keras.Variable:
    """A fixed weight that remembers a checksum of its first values."""
    checksums: list[bytes] = []

    def initial(shape: tuple[int, ...], dtype: str) -> Any:
        with tf.init_scope():
            values = keras.ops.cast(initializer(shape, dtype), dtype)
            checksums.append(_checksum(values))
        return values

    weight = add_weight(initializer=initial, **{**kwargs, "trainable": False})
    weight.physics_checksums = checksums
    return weight


def is_physics(weight: keras.Variable) -> bool:
    """Whether the setup fixes this weight, so that it is neither saved nor overwritten."""
    return hasattr(weight, "physics_checksums")


def require_unchanged(weights: Iterable[keras.Variable]) -> None:
    """Whatever was assigned to physics would be missing from a file or a copy."""
    for weight in filter(is_physics, weights):
        if _checksum(keras.ops.convert_to_tensor(weight)) not in weight.physics_checksums:
            raise InputError(
                f"{weight.path} was changed, but it is rebuilt from the setup and the change "
                "would be lost; build the model so that this weight trains, or change the setup"
            )


def _checksum(values: Any) -> bytes:
    """In TensorFlow, since a table may be too large to copy to NumPy."""
    return bytes(tf.fingerprint(tf.reshape(values, (1, -1))).numpy())
