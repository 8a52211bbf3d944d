"""Makes `fit` work on several devices, and on several workers (Keras issue 20585)."""

from typing import Any

import keras
from keras import ops

_MULTI_WORKER = ("CollectiveAllReduceStrategy", "MultiWorkerMirroredStrategy")


class MultiWorkerFit(keras.Model):
    def _maybe_symbolic_build(self, *args: Any, **kwargs: Any) -> None:
        """Keras' version fails on several workers, and only builds what is built on first use.

        It is private, but there is no public way to skip it.
        """
        if not self.built:
            super()._maybe_symbolic_build(*args, **kwargs)

    def train_step(self, data: Any) -> dict[str, Any]:
        return self._reducible(super().train_step(data))

    def test_step(self, data: Any) -> dict[str, Any]:
        return self._reducible(super().test_step(data))

    def _reducible(self, logs: dict[str, Any]) -> dict[str, Any]:
        # Workers average their logs along axis 0, which a scalar does not have.
        if type(self.distribute_strategy).__name__ not in _MULTI_WORKER:
            return logs
        return {name: ops.reshape(value, (1,)) for name, value in logs.items()}


class _Mean(keras.losses.Loss):
    def call(self, y_true: Any, y_pred: Any) -> Any:
        return y_pred


def batch_mean(losses: Any, sample_weight: Any = None) -> Any:
    """Of each frame's loss, over all devices. Keras scales a `Loss` for them, but no plain mean."""
    return _Mean(name="batch_mean", dtype="float32")(losses, losses, sample_weight)
