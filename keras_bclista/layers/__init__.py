"""The paper's model as Keras layers, for use in your own networks."""

from keras_bclista.layers.slice_conv import SliceConv1D, SliceConv1DTranspose
from keras_bclista.layers.slicing import AssembleCapture, SliceCapture
from keras_bclista.layers.threshold import SoftThreshold
from keras_bclista.layers.weighted_sum import WeightedSum

__all__ = [
    "AssembleCapture",
    "SliceCapture",
    "SliceConv1D",
    "SliceConv1DTranspose",
    "SoftThreshold",
    "WeightedSum",
]
