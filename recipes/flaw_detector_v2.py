"""Carries flaw_detector on to crowded parts, as flaw_detector_v2. A run that is killed resumes.

The specimens and their examples take about two hours of one core, and are kept.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import keras_bclista as kb

# For each split: the first seed, the count of seeds, and the frames, which are one or two of each
# specimen. The crowded parts come first, and then the lone holes.
_SIZES = {"training": [(10_000, 110, 66), (20_000, 40, 48)], "validation": [(10_000, 110, 44)]}
_SOLVER = "bclista_universal_v3"
_DESCRIPTION = f"Says which indications are flaws where they crowd each other, with {_SOLVER}"


def examples(split: str, folder: Path, workers: int) -> list[dict]:
    every = []
    for start, count, num_frames in _SIZES[split]:
        flags = f"corpus --start {start} --count {count} --split {split} --workers {workers}"
        subprocess.run([sys.executable, "-m", "keras_bclista", *flags.split()], check=True)
        corpus = kb.CorpusDataset(split, count=count, start=start)
        every += corpus.detector_examples(folder, num_frames, workers, _SOLVER)
    return every


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--examples", type=Path, default=Path("out/detector_examples"))
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("saved_models/flaw_detector_v2"))
    given = parser.parse_args()
    training, validation = (examples(split, given.examples, given.workers) for split in _SIZES)
    detector = kb.train_detector(
        training,
        validation,
        epochs=6,
        start=kb.from_preset("flaw_detector"),
        learning_rate=1e-3,
        min_significance=0.0,
    )
    kb.save_preset(detector, given.out, _DESCRIPTION)


if __name__ == "__main__":
    main()
