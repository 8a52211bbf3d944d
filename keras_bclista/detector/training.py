"""Trains a `FlawDetector` with `fit`, and calibrates its probabilities."""

from collections.abc import Iterator, Sequence
from typing import Any

import keras
import numpy as np
from scipy import optimize, special

from keras_bclista.detector.dataset import DetectorExamples, Example, can_be_listed
from keras_bclista.inspection.frame.grouping import grouped
from keras_bclista.models.detector import IGNORED, FlawDetector

_LEARNING_RATE = 3e-3  # for a new detector, after a short warm-up
_WEIGHT_DECAY = 0.1  # the corpus holds only some hundred different flaws
_MIN_CALIBRATED = 0.03  # noise lies below, and would outnumber all that could be listed


def train_detector(
    training: Sequence[Example],
    validation: Sequence[Example],
    epochs: int = 16,
    start: FlawDetector | None = None,
    learning_rate: float = _LEARNING_RATE,
    **config: Any,
) -> FlawDetector:
    """A new detector, trained as the presets were.

    Args:
        training: From `CorpusDataset.detector_examples` or `examples_from_sound`.
        validation: Others, on whose real flaws its probabilities are calibrated.
        epochs: Of `fit`.
        start: A trained detector to carry on from. It may have fewer features.
        learning_rate: The highest. A lower one keeps more of what `start` knew.
        **config: Further arguments of `FlawDetector`.

    Returns:
        A `FlawDetector` of all the features that the examples hold.
    """
    keras.utils.set_random_seed(0)
    features, pair_features = (
        [name.removeprefix(prefix) for name in training[0] if name.startswith(prefix)]
        for prefix in ("own/", "pair/")
    )
    detector = FlawDetector(features, pair_features, **config)
    frames = DetectorExamples(training, detector).frames
    detector.scale.adapt(np.concatenate([each["features"] for each in frames]))
    pairs = [each["pair_features"] for each in frames[::5]]
    detector.scale_pairs.adapt(
        np.concatenate([each.reshape(-1, each.shape[2]) for each in pairs], dtype="float32")
    )
    if start:
        _carry_over(start, detector)
    train(detector, training, epochs, learning_rate, validation)
    calibrate(detector, [each for each in validation if each.get("origin") != "virtual"])
    return detector


def _carry_over(old: FlawDetector, new: FlawDetector) -> None:
    """The `new` one then decides as the `old` did, and gives its further features no weight."""
    for scale, names, first in [
        ("scale", "features", lambda detector: detector.hidden),
        ("scale_pairs", "pair_features", lambda detector: detector.rounds[0].of_pair),
    ]:
        rows = [getattr(new, names).index(name) for name in getattr(old, names)]
        kernel, bias = first(old).get_weights()
        widened = np.zeros(first(new).kernel.shape, np.float32)
        widened[rows] = kernel
        first(new).set_weights([widened, bias])
        low, high, mean, deviation = getattr(new, scale).get_weights()
        mean[rows], deviation[rows] = getattr(old, scale).get_weights()[2:]
        getattr(new, scale).set_weights([low, high, mean, deviation])
    for source, target in zip(old.trainable_weights, new.trainable_weights, strict=True):
        if source.shape == target.shape:
            target.assign(source)


def train(
    detector: FlawDetector,
    examples: Sequence[Example],
    epochs: int,
    learning_rate: float = _LEARNING_RATE,
    validation: Sequence[Example] = (),
) -> None:
    batches = DetectorExamples(examples, detector)
    steps = epochs * len(batches)
    schedule = keras.optimizers.schedules.CosineDecay(
        0.0, steps - steps // 20, warmup_target=learning_rate, warmup_steps=steps // 20
    )
    optimizer = keras.optimizers.AdamW(schedule, _WEIGHT_DECAY, global_clipnorm=5.0)
    detector.compile(optimizer, jit_compile=False)  # each batch has another shape
    detector.fit(
        batches,
        epochs=epochs,
        validation_data=DetectorExamples(validation, detector) if validation else None,
        validation_freq=5,
        verbose=2,
    )


def rows(detector: FlawDetector, example: Example) -> Iterator[tuple[float, int, int]]:
    """For each flaw that could be listed: its probability, its leader, and its true flaw or -1."""
    if not len(example["class"]):
        return
    predicted = detector.predict_on_batch(DetectorExamples([example], detector)[0][0])
    probability = predicted["probability"][0] * can_be_listed(example)
    probability *= 10 ** example["own/over_around"] >= detector.min_significance  # as in `Listing`
    groups = grouped(probability, special.expit(predicted["link"][0]), example["amplitude"])
    leaders, of_groups = map(np.asarray, groups)
    for leader in np.flatnonzero((of_groups > 0) & (example["class"] != IGNORED)):
        likeliest = np.argmax(probability * (leaders == leader))
        yield (
            float(of_groups[leader]),
            int(leader),
            int(example["owner"][[leader, likeliest]].max()),
        )


def calibrate(detector: FlawDetector, examples: Sequence[Example]) -> None:
    """Platt scaling, on frames that training has not seen."""
    detector.calibration.assign([1.0, 0.0])
    table = np.array([row for example in examples for row in rows(detector, example)])
    table = table[table[:, 0] > _MIN_CALIBRATED]
    logits, signs = special.logit(table[:, 0].clip(max=1 - 1e-6)), np.sign(table[:, 2] + 0.5)

    def entropy(line: np.ndarray) -> float:
        return -float(special.log_expit(signs * (line[0] * logits + line[1])).sum())

    detector.calibration.assign(optimize.minimize(entropy, [1.0, 0.0]).x)
