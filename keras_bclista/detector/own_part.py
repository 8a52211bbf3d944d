"""Examples from a user's own captures of sound metal, which need no labelling."""

from typing import Any

import numpy as np

from keras_bclista.detector import labels
from keras_bclista.detector.dataset import Example
from keras_bclista.detector.training import train
from keras_bclista.detector.virtual import with_virtual_flaws
from keras_bclista.inspection.pipeline import build_inspector
from keras_bclista.io.capture import Capture
from keras_bclista.layers.compiled import compiled
from keras_bclista.models.detector import FlawDetector
from keras_bclista.zoo.presets import build_detector
from keras_bclista.zoo.records import PathLike

# Few, small steps: virtual flaws cast no shadows and no artefacts, which it must not forget.
_EPOCHS, _LEARNING_RATE = 15, 3e-4


def examples_from_sound(
    capture: Capture, count: int = 64, seed: int = 0, **options: Any
) -> list[Example]:
    """So many examples for `FlawDetector`: the capture's frames in turn, with virtual flaws.

    Args:
        capture: No frame may hold a real flaw, or the detector will learn to reject it.
        count: Of the examples.
        seed: Draws the flaws.
        **options: Those of `build_inspector`.

    Returns:
        Examples for `fine_tune_detector`.
    """
    inspector, rng = build_inspector(capture, **options), np.random.default_rng(seed)
    setup, wall = inspector.setup, inspector.search.wall
    features = compiled(inspector.features, setup.fmc_shape, batch_size=1)
    back = wall.depth if wall else float(setup.back_z(0))

    def from_outline(places: np.ndarray) -> np.ndarray:
        bottom = wall.depth_at(places.real) if wall else setup.back_z(places.real)
        return np.asarray(np.minimum(places.imag - setup.top_z(places.real), bottom - places.imag))

    examples = []
    for index, turns in enumerate(np.array_split(range(count), min(capture.num_frames, count))):
        sound = features((fmc := capture.fmc(index))[None])
        for turn in turns:
            flawed, flaws = with_virtual_flaws(rng, setup, fmc, sound, back, [])
            seen, flaws = (features(flawed[None]), flaws) if turn % 4 else (sound, [])
            wavelength = setup.medium.velocity / setup.pulse.frequency
            examples.append(labels.example(seen, sound, flaws, wavelength, from_outline))
    return examples


def fine_tune_detector(examples: list[Example], preset: PathLike = "flaw_detector") -> FlawDetector:
    """A detector after a short `fit` on examples of one's own part.

    Args:
        examples: From `examples_from_sound`.
        preset: The detector to start from, by its name or its folder.

    Returns:
        A new `FlawDetector`, whose probabilities are not calibrated again.
    """
    detector = build_detector(preset)
    train(detector, examples, _EPOCHS, _LEARNING_RATE)
    return detector
