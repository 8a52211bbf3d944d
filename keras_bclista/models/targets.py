"""Targets that would broadcast or be cast into something else."""

import keras
import numpy as np

from keras_bclista.errors import InputError
from keras_bclista.layers.base import Tensor
from keras_bclista.physics.shapes import require_real


def require_like(y_true: Tensor, y_pred: Tensor, any_channels: bool = False) -> None:
    for target in keras.tree.flatten(y_true):
        require_real(target, "targets")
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
