"""Runs the `FlawDetector` on a frame's candidates."""

import base64
import functools
import os
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_bclista.errors import InputError
from keras_bclista.inspection.frame.features.candidates import Features
from keras_bclista.layers.base import Tensor
from keras_bclista.models.detector import FlawDetector
from keras_bclista.zoo.loading import load_model
from keras_bclista.zoo.presets import build_detector

DEFAULT_DETECTOR = "flaw_detector"
FIRST_DETECTOR = "flaw_detector"  # it decides for what was stored before there were any
DetectorChoice = FlawDetector | str | os.PathLike[str] | None


class FrozenDetector:
    """A detector's weights as they are now, as constants of the graph.

    They go into an `Inspector`'s config, so its weights stay those of earlier releases' files.
    """

    def __init__(self, detector: DetectorChoice | dict[str, Any]) -> None:
        is_named = isinstance(detector, str | os.PathLike | None)
        self.name = str(detector or DEFAULT_DETECTOR) if is_named else "a FlawDetector in memory"
        if isinstance(detector, dict):
            detector = _unpacked(detector)
        if detector is None or isinstance(detector, str | os.PathLike):
            detector = _loaded(detector) if detector else _default()
        self.model = model = detector
        if not isinstance(model, FlawDetector):
            raise InputError(f"`detector` must be a FlawDetector, not a {type(model).__name__}")
        self._weights = model.get_weights()
        self._values = [
            [each.numpy() for each in variables]
            for variables in (model.trainable_variables, model.non_trainable_variables)
        ]

    def __call__(self, features: Features, of_pairs: Features, is_used: Tensor) -> Features:
        """The detector's outputs, without the batch."""
        model = self.model
        inputs = {
            "features": ops.stack([features[name] for name in model.features], -1)[None],
            "pair_features": ops.stack([of_pairs[name] for name in model.pair_features], -1)[None],
            "is_used": is_used[None],
        }
        return {
            name: each[0] for name, each in model.stateless_call(*self._values, inputs)[0].items()
        }

    def get_config(self) -> dict[str, Any]:
        packed = [base64.b64encode(each.astype("<f4").tobytes()).decode() for each in self._weights]
        stored = {"config": {**self.model.get_config(), "name": None}, "weights": packed}
        if type(self.model) is not FlawDetector:
            stored["class_name"] = keras.saving.get_registered_name(type(self.model))
        return stored


def _unpacked(stored: dict[str, Any]) -> FlawDetector:
    name = stored.get("class_name")
    kind = keras.saving.get_registered_object(name) if name else FlawDetector
    if kind is None:
        raise InputError(f"the detector is a {name}; first import the code that registers it")
    detector: FlawDetector = kind.from_config(stored["config"])
    detector.set_weights(
        [
            np.frombuffer(base64.b64decode(text), "<f4").reshape(weight.shape)
            for text, weight in zip(stored["weights"], detector.weights, strict=True)
        ]
    )
    return detector


def _loaded(source: str | os.PathLike[str]) -> Any:
    return load_model(source) if os.path.isfile(source) else build_detector(source)


@functools.cache
def _default() -> FlawDetector:
    return build_detector(DEFAULT_DETECTOR)
