"""Targets that would broadcast or be cast into something else."""

from typing import Any

import keras
import numpy as np

from keras_bclista.errors import InputError
from keras_bclista.layers.base import Tensor


def require_real(y_true: Any) -> None:
    if any("complex" in str(getattr(each, "dtype", "")) for each in keras.tree.flatten(y_true)):
        raise InputError(
            "targets must be real; give a complex map as np.stack([map.real, map.imag], axis=-1)"
        )


def require_like(y_true: Tensor, y_pred: Tensor, any_channels: bool = False) -> None:
    require_real(y_true)
    y_true, y_pred = (
        each if hasattr(each, "shape") else np.array(each) for each in (y_true, y_pred)
    )
    axes = slice(1, -1 if any_channels else None)
    wanted, given = tuple(y_pred.shape), tuple(y_true.shape)
    differ = (None not in pair and pair[0] != pair[1] for pair in zip(wanted[axes], given[axes]))  # noqa: B905
    if len(wanted) != len(given) or any(differ):
        raise InputError(
            f"targets must be shaped like the model's output, (batch, {str(wanted[1:])[1:]}, not "
            f"{given}; an I/Q map has two channels, and only FlawLoss takes its magnitude"
        )
