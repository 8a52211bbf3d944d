"""Losses and a metric for sparse maps."""

from typing import Any, Self

import keras
import numpy as np
from keras import ops

from keras_bclista.errors import InputError
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.threshold import magnitude
from keras_bclista.models.targets import require_like
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup, stored_setup

_FRAME = (1, 2, 3)


def _is_per_pixel(sample_weight: Tensor) -> bool:
    return sample_weight is not None and any(size != 1 for size in np.shape(sample_weight)[1:])


def _weighted_by_pixel(y_true: Tensor, y_pred: Tensor, weight: Tensor) -> tuple[Tensor, ...]:
    """Folds weights for each pixel into both maps, and passes on those for each frame."""
    if not _is_per_pixel(weight):
        return y_true, y_pred, weight
    if tuple(weight.shape[1:3]) != tuple(y_pred.shape[1:3]):
        raise InputError(f"sample_weight must be (batch,) or (batch, z, x), not {weight.shape}")
    root = ops.sqrt(ops.cast(weight[..., None] if len(weight.shape) == 3 else weight, "float32"))
    return ops.cast(y_true, "float32") * root, ops.cast(y_pred, "float32") * root, None


@keras.saving.register_keras_serializable("keras_bclista")
class NMSE(keras.metrics.Metric):
    """A metric of (batch, z, x, channel) maps: the pooled normalised mean squared error, in dB.

    That is all squared error over all true energy.

    Args:
        name: In the training log.
        dtype: Of its sums.
    """

    def __init__(self, name: str = "nmse_db", dtype: Any = "float32") -> None:
        super().__init__(name=name, dtype=dtype)
        self._direction = "down"  # how Keras' callbacks learn that less is better
        self.error = self.add_variable((), "zeros", name="error")
        self.energy = self.add_variable((), "zeros", name="energy")

    def update_state(self, y_true: Tensor, y_pred: Tensor, sample_weight: Tensor = None) -> None:
        require_like(y_true, y_pred)
        y_true, y_pred = ops.cast(y_true, self.dtype), ops.cast(y_pred, self.dtype)
        y_true, y_pred, sample_weight = _weighted_by_pixel(y_true, y_pred, sample_weight)
        weight = 1.0 if sample_weight is None else ops.ravel(ops.cast(sample_weight, self.dtype))
        self.error.assign_add(ops.sum(weight * ops.sum(ops.square(y_true - y_pred), _FRAME)))
        self.energy.assign_add(ops.sum(weight * ops.sum(ops.square(y_true), _FRAME)))

    def result(self) -> Tensor:
        return 10 * (ops.log10(self.error + 1e-30) - ops.log10(self.energy + 1e-30))


@keras.saving.register_keras_serializable("keras_bclista")
class NMSELoss(keras.losses.Loss):
    """A loss for reflectors on the grid: `NMSE ** power / power`, for each (z, x, channel) map.

    The division keeps the gradient of one size at any power. So at the default, a map of zeros
    has a loss of 4, not 1.

    Args:
        power: At 1 it sees only the frames that fail, and near 0 only the typical frame.
    """

    def __init__(self, power: float = 0.25, **kwargs: Any) -> None:
        super().__init__(**{"name": "nmse_loss", **kwargs, "dtype": "float32"})
        self.power = power

    def __call__(self, y_true: Tensor, y_pred: Tensor, sample_weight: Tensor = None) -> Tensor:
        require_like(y_true, y_pred)
        return super().__call__(*_weighted_by_pixel(y_true, y_pred, sample_weight))

    def call(self, y_true: Tensor, y_pred: Tensor) -> Tensor:
        energy = ops.sum(ops.square(y_true), _FRAME)
        nmse = ops.sum(ops.square(y_true - y_pred), _FRAME) / ops.where(energy > 0, energy, 1.0)
        return (nmse + 1e-8) ** self.power / self.power

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "power": self.power}


def _blur(image: Tensor) -> Tensor:
    """Weights (1/2, 1, 1/2) along z and x."""
    image = ops.pad(image, [(0, 0), (1, 1), (1, 1), (0, 0)])
    image = image[:, 1:-1] + (image[:, 2:] + image[:, :-2]) / 2
    return image[:, :, 1:-1] + (image[:, :, 2:] + image[:, :, :-2]) / 2


@keras.saving.register_keras_serializable("keras_bclista")
class FlawLoss(keras.losses.Loss):
    """A loss for realistic (z, x, channel) maps, in which every flaw counts alike.

    The strongest flaw of a scene has a strength of 1. Errors in blurred magnitude are taken
    relative to the strongest thing nearby, so a weak flaw matters as much as a strong one, and a
    miss costs twice a false call.

    Args:
        setup: With it, maps are first weighted by the probe's sensitivity.
        floor: Flaws that are weaker than this matter less.
    """

    _SATELLITE_WEIGHT = 0.03
    _POSITION_WEIGHT = 0.4

    def __init__(self, setup: Setup | None = None, floor: float = 0.02, **kwargs: Any) -> None:
        super().__init__(**{"name": "flaw_loss", **kwargs, "dtype": "float32"})
        self.setup = setup
        self.floor = floor
        self._sensitivity = rays.sensitivity(setup)[..., None].astype(np.float32) if setup else 1.0

    def __call__(self, y_true: Tensor, y_pred: Tensor, sample_weight: Tensor = None) -> Tensor:
        require_like(y_true, y_pred, any_channels=True)
        if _is_per_pixel(sample_weight):
            raise InputError("FlawLoss takes one sample_weight for each frame, not for each pixel")
        return super().__call__(y_true, y_pred, sample_weight)

    def call(self, y_true: Tensor, y_pred: Tensor) -> Tensor:
        truth, found = (_blur(magnitude(maps * self._sensitivity)) for maps in (y_true, y_pred))
        larger = ops.stop_gradient(ops.maximum(truth, found))
        nearby = ops.max_pool(larger, 5, 1, "same", data_format="channels_last")
        error = (truth - found) / (nearby + self.floor)
        # A faint ghost beside a strong flaw is small in `error`, but a false call all the same.
        contrast = ops.log(truth + self.floor) - ops.log(found + self.floor)
        per_pixel = ops.where(error > 0, 2.0, 1.0) * error**2 + self._SATELLITE_WEIGHT * contrast**2

        # The slope of the widely blurred error grows with the shift of a flaw's centroid.
        wide = _blur(_blur(error)) / 16
        slopes = (wide[:, 2:] - wide[:, :-2], wide[:, :, 2:] - wide[:, :, :-2])
        shift = sum(ops.sum(ops.sqrt(slope**2 + 1e-4) - 1e-2, _FRAME) for slope in slopes)
        return ops.sum(per_pixel, _FRAME) + self._POSITION_WEIGHT * shift

    def get_config(self) -> dict[str, Any]:
        setup = self.setup and self.setup.to_stored()
        return {**super().get_config(), "setup": setup, "floor": self.floor}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**{**config, "setup": config["setup"] and stored_setup(config["setup"])})
