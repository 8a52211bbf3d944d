"""Labelled frames in batches, for `FlawDetector.fit`."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np

from keras_bclista.models.detector import IGNORED, FlawDetector

Example = dict[str, Any]
_OF_A_FURTHER_ECHO = 0.3  # in the loss: a flaw is found once its strongest echo is
_OF_THE_UNLISTED = 0.2  # peaks that lie beyond the wall or the region only give context


class DetectorExamples(keras.utils.PyDataset):
    """`examples` come from `labels.example`. A batch holds frames with about as many candidates."""

    def __init__(
        self, examples: Sequence[Example], detector: FlawDetector, batch_size: int = 32
    ) -> None:
        super().__init__()
        self.frames = [_arrays(each, detector) for each in examples if len(each["class"])]
        self.batch_size, self._rng = batch_size, np.random.default_rng(0)
        self.on_epoch_end()

    def on_epoch_end(self) -> None:
        sizes = np.array([len(frame["class"]) for frame in self.frames])
        self._order = np.argsort(sizes * self._rng.uniform(1, 1.3, len(sizes)))

    def __len__(self) -> int:
        return -(-len(self.frames) // self.batch_size)

    def __getitem__(self, index: int) -> tuple[Example, Example]:
        frames = [
            self.frames[at] for at in self._order[index * self.batch_size :][: self.batch_size]
        ]
        count, batch = max(len(frame["class"]) for frame in frames), {}
        for name, first in frames[0].items():
            is_label, axes = first.dtype.kind == "i", 1 + (name in ("pair_features", "link"))
            shape = (len(frames), *[count] * axes, *first.shape[axes:])
            batch[name] = np.full(shape, IGNORED * is_label, "int32" if is_label else "float32")
            for padded, frame in zip(batch[name], frames, strict=True):
                padded[tuple(map(slice, frame[name].shape))] = frame[name]
        inputs = {name: batch.pop(name) for name in ("features", "pair_features", "is_used")}
        return inputs, batch


def _arrays(example: Example, detector: FlawDetector) -> dict[str, np.ndarray]:
    owner, amplitude = example["owner"], example["amplitude"]
    are_flaws = (owner[:, None] >= 0) & (owner >= 0) & ~np.eye(len(owner), dtype=bool)
    are_one = owner[:, None] == owner
    is_further = np.any(are_flaws & are_one & (amplitude > amplitude[:, None]), axis=1)
    weight = np.where(is_further, _OF_A_FURTHER_ECHO, 1) * example.get("weight", 1)
    return {
        "features": np.stack([example[f"own/{name}"] for name in detector.features], -1),
        "pair_features": np.stack([example[f"pair/{name}"] for name in detector.pair_features], -1),
        "is_used": np.ones(len(owner)),
        "class": example["class"],
        "kind": example["kind"],
        "link": np.where(are_flaws, are_one, IGNORED),
        "weight": weight * np.where(can_be_listed(example), 1, _OF_THE_UNLISTED),
    }


def can_be_listed(example: Example) -> np.ndarray:
    is_outside = example["own/is_behind"] + example["own/is_on_edge"]
    return np.asarray(example["own/is_covered"] > is_outside)
