"""The paper's model as Keras layers, for use in your own networks."""

from typing import Any

from keras_bclista import _runtime
from keras_bclista.layers.ista_step import ISTAStep
from keras_bclista.layers.slice_conv import SliceConv1D, SliceConv1DTranspose
from keras_bclista.layers.slicing import AssembleCapture, SliceCapture
from keras_bclista.layers.subsample import Subsample
from keras_bclista.layers.threshold import SoftThreshold
from keras_bclista.layers.weighted_sum import WeightedSum

__all__ = [
    "AssembleCapture",
    "Condition",
    "ISTAStep",
    "SliceCapture",
    "SliceConv1D",
    "SliceConv1DTranspose",
    "SoftThreshold",
    "Subsample",
    "WeightedSum",
]


def __getattr__(name: str) -> Any:
    if name == "Condition":  # it surveys captures, so it lives above the layers
        return _runtime.load("inspection.condition").Condition
    raise AttributeError(f"module 'keras_bclista.layers' has no attribute {name!r}")
