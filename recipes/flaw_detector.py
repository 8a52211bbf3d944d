"""Trains the preset flaw_detector on the corpus. Run `bclista corpus` first.

The examples take about 90 minutes of one core, and are kept. Training takes ten minutes.
"""

import argparse
import pickle
from pathlib import Path

import keras
import numpy as np
from detector_examples import write_examples

import keras_bclista as kb
from keras_bclista.corpus import cache
from keras_bclista.corpus.specimens import split_of
from keras_bclista.inspection.detector.dataset import DetectorExamples, Example
from keras_bclista.inspection.detector.training import calibrate, train
from keras_bclista.models.detector import CLASSES, IGNORED

_NUM_SPECIMENS = 423  # those from 400 on only add to the training split
_NUM_FRAMES = {"training": 360, "validation": 110}  # one or two of each specimen
_EPOCHS = 16
_WEIGHTS = {"corpus": 1.5, "sound": 1.0, "weakened": 1.0, "virtual": 0.4}  # in the loss


def frames(split: str) -> list[tuple[int, int, bool]]:
    """Each specimen gets the kinds of firings in turn. Validation takes those that are scored."""
    is_scored = split == "validation"
    indices, count = ([0, 2, 0, 3], 400) if is_scored else ([0, 2, 1, 3], _NUM_SPECIMENS)
    return [
        (seed, indices[(seed // 5 + seed // 40 + seed + turn) % 4], is_scored)
        for turn in range(2)
        for seed in range(count)
        if split_of(seed) == split
    ][: _NUM_FRAMES[split]]


def loaded(paths: list[Path]) -> list[Example]:
    examples = [each for path in paths for each in pickle.loads(path.read_bytes())]
    for each in examples:
        # With no drawing, a bead's echo is like a root crack's, and must not teach to reject one.
        is_unknown = (each["own/is_angled"] > each["own/has_weld"]) & (each["own/significance"] > 1)
        each["class"][is_unknown & (each["class"] == CLASSES.index("geometry"))] = IGNORED
    return [{**each, "weight": _WEIGHTS[each["origin"]]} for each in examples]


def trained(training: list[Example], validation: list[Example], epochs: int) -> kb.FlawDetector:
    keras.utils.set_random_seed(0)
    detector = kb.FlawDetector(
        *(
            [name.removeprefix(prefix) for name in training[0] if name.startswith(prefix)]
            for prefix in ("own/", "pair/")
        )
    )
    frames = DetectorExamples(training, detector).frames
    detector.scale.adapt(np.concatenate([each["features"] for each in frames]))
    pairs = [each["pair_features"] for each in frames[::5]]
    detector.scale_pairs.adapt(
        np.concatenate([each.reshape(-1, each.shape[2]) for each in pairs], dtype="float32")
    )
    train(detector, training, epochs, validation=validation)
    calibrate(detector, [each for each in validation if each["origin"] != "virtual"])
    return detector


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache", type=Path, default=cache.default_folder())
    parser.add_argument("--examples", type=Path, default=Path("out/detector_examples"))
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("saved_models/flaw_detector"))
    given = parser.parse_args()
    training, validation = (
        loaded(write_examples(given.cache, given.examples, frames(split), given.workers))
        for split in ("training", "validation")
    )
    description = "Says which indications are flaws, for any probe, view and part"
    kb.save_preset(trained(training, validation, _EPOCHS), given.out, description)


if __name__ == "__main__":
    main()
