"""Trains the preset flaw_detector on the corpus. Run `bclista corpus --count 423` first.

The examples take about 90 minutes of one core, and are kept. Training takes ten minutes.
"""

import argparse
from pathlib import Path

import keras_bclista as kb

# For each split: the specimens that it draws on, and the frames, which are one or two of each.
_SIZES = {"training": (423, 360), "validation": (400, 110)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache", type=Path)
    parser.add_argument("--examples", type=Path, default=Path("out/detector_examples"))
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("saved_models/flaw_detector"))
    given = parser.parse_args()
    training, validation = (
        kb.CorpusDataset(split, given.cache, count).detector_examples(
            given.examples, num_frames, given.workers, "bclista_universal_v2"
        )
        for split, (count, num_frames) in _SIZES.items()
    )
    description = "Says which indications are flaws, for any probe, view and part"
    kb.save_preset(kb.train_detector(training, validation), given.out, description)


if __name__ == "__main__":
    main()
