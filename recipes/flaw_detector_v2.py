"""Carries flaw_detector on to crowded parts, as flaw_detector_v2. A run that is killed resumes.

The specimens and their examples take about 100 minutes of one core, and are kept.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import keras_bclista as kb

# For each split: the first seed and the count of the crowded parts, and of the lone holes.
_SEEDS = {"training": [(10_000, 220), (20_000, 40)], "validation": [(10_000, 110), (20_000, 30)]}
_DESCRIPTION = "Says which indications are flaws, also where they crowd each other."


def examples(split: str, folder: Path, workers: int) -> list[dict]:
    every = []
    for start, count in _SEEDS[split]:
        flags = f"corpus --start {start} --count {count} --split {split} --workers {workers}"
        subprocess.run([sys.executable, "-m", "keras_bclista", *flags.split()], check=True)
        corpus = kb.CorpusDataset(split, count=count, start=start)
        every += corpus.detector_examples(folder, workers=workers, model="bclista_universal_v3")
    return every


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--examples", type=Path, default=Path("out/detector_examples"))
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("saved_models/flaw_detector_v2"))
    given = parser.parse_args()
    training, validation = (examples(split, given.examples, given.workers) for split in _SEEDS)
    detector = kb.train_detector(training, validation, start=kb.from_preset("flaw_detector"))
    kb.save_preset(detector, given.out, _DESCRIPTION)


if __name__ == "__main__":
    main()
