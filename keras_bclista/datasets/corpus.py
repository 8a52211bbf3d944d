"""The corpus as training data: for a solver, for the detector, or frame by frame."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import keras
import numpy as np

from keras_bclista.datasets.echoes import around, back_projections
from keras_bclista.datasets.geometries import NUM_X, NUM_Z
from keras_bclista.datasets.mixed import Batch, batch_of
from keras_bclista.datasets.stocks import Imager
from keras_bclista.detector import corpus_examples as detector_examples
from keras_bclista.detector.dataset import Example
from keras_bclista.errors import InputError, require_count
from keras_bclista.imaging import direct
from keras_bclista.inspection.binding import DEFAULT_PRESET
from keras_bclista.inspection.survey import faults
from keras_bclista.simulation.corpus import cache, instrument
from keras_bclista.simulation.corpus.frames import LabelledFrame, frames_of
from keras_bclista.simulation.corpus.specimens import draw_specimen, split_of

_SPLITS = ("training", "validation", "test")
_RIDGE = 0.1  # of a column's energy; neighbouring pixels on an outline are nearly alike
_ON_OUTLINE_PIXELS = 0.75  # so that the pixels around a slanting crack leave no gap
_CLUTTER_DB = (-30, 0)  # of the sound twin's image, which is added to the flaws'


class _Patch(NamedTuple):
    """Complex (z, x) images around a flaw."""

    flaws: np.ndarray
    sound: np.ndarray
    target: np.ndarray
    gram: np.ndarray
    overlap: float


class CorpusDataset(keras.utils.PyDataset):
    """The full-wave corpus, as batches for `MultiSetup`. `bclista corpus` simulates it first.

    A batch is a patch of 24 x 40 pixels around one of a specimen's flaws, in the direct view. Its
    scenes are that flaw's echoes, each with its own phase, and with more or less of the grain noise
    and the geometry echoes of the sound twin. The target is the fit to the echoes by the pixels on
    the flaws' true outlines, so whatever else echoes must be left out.

    Args:
        split: "training", "validation" or "test".
        folder: Of the corpus; by default that of `bclista corpus`.
        count: Of its seeds, among which the split lies. By default all that it holds.
        start: The first of those seeds.
        batch_size: In scenes.
        seed: A batch depends only on this, on `epoch` and on its number.
    """

    def __init__(
        self,
        split: str = "training",
        folder: str | os.PathLike[str] | None = None,
        count: int | None = None,
        *,
        start: int = 0,
        batch_size: int = 8,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if split not in _SPLITS:
            raise InputError(f"unknown split {split!r}; choose from {', '.join(_SPLITS)}")
        self.split = split
        self.folder = Path(folder) if folder else cache.default_folder()
        seeds: Iterable[int] = cache.held(self.folder)
        if count is not None:
            seeds = range(start + require_count("count", count))
        self.seeds = [each for each in seeds if each >= start and split_of(each) == split]
        if not self.seeds:
            raise InputError(f"{self.folder} holds no {split} specimen; run bclista corpus")
        self.batch_size = require_count("batch_size", batch_size)
        self.seed = seed
        self.epoch = 0
        self._flawed = [each for each in self.seeds if draw_specimen(each).defects]
        self._patches: dict[int, _Patch] = {}

    def frame(self, seed: int, index: int = 0) -> LabelledFrame:
        """A whole frame of one of its `seeds`: its `setup`, its `fmc` and its `truth`.

        Each `index` is another instrument, and 0 is a full matrix.
        """
        if seed not in self.seeds:
            raise InputError(f"specimen {seed} is not among the seeds of this {self.split} split")
        return next(frames_of(self.folder, seed, [index]))

    def detector_examples(
        self,
        folder: str | os.PathLike[str],
        num_frames: int | None = None,
        workers: int = 1,
        model: str = DEFAULT_PRESET,
    ) -> list[Example]:
        """For `train_detector`, from up to two frames of each specimen. `folder` keeps them, and
        each frame takes about 10 s. `model` is the solver, by its preset or its file."""
        is_scored = self.split != "training"
        indices = [0, 2, 0, 3] if is_scored else [0, 2, 1, 3]  # the kinds of firings in turn
        frames = [
            (seed, indices[(seed // 5 + seed // 40 + seed + turn) % 4], is_scored)
            for turn in range(2)
            for seed in self.seeds
        ]
        paths = detector_examples.write_examples(
            self.folder, Path(folder), frames[:num_frames], workers, model
        )
        return detector_examples.loaded(paths)

    def on_epoch_end(self) -> None:
        self.epoch += self.split == "training"

    def __len__(self) -> int:
        return len(self._flawed)

    def __getitem__(self, index: int) -> Batch:
        seed = self._flawed[index]
        if seed not in self._patches:
            self._patches[seed] = _patch(cache.load(self.folder, seed))
        patch, rng = self._patches[seed], np.random.default_rng([self.seed, self.epoch, seed])
        phases = np.exp(2j * np.pi * rng.random((self.batch_size, 1, 1)))
        clutter = 10 ** (rng.uniform(*_CLUTTER_DB, phases.shape) / 20) * patch.sound
        images, targets = phases * (patch.flaws + clutter), phases * patch.target
        return batch_of(list(images), list(targets), patch.gram, patch.overlap)


def _patch(simulated: cache.Simulated) -> _Patch:
    recorded, flawed, sound = instrument.record(simulated, 0)
    specimen, rng = simulated.specimen, np.random.default_rng(simulated.specimen.seed)
    outlines = [
        1e-3 * each.outline_mm(specimen.part, recorded.medium.water_path)
        for each in specimen.defects
    ]
    setup = around(recorded, rng.choice(outlines[rng.integers(len(outlines))]), rng)
    sound, flawed = (faults.without_offsets(each) for each in (sound, flawed))
    muting = direct.muting(sound, setup)
    both = np.array(
        [direct.muted(each, setup, muting) for each in (flawed - sound, sound)], np.float32
    )
    images = back_projections(setup, both)
    images /= np.abs(images[0]).max() or 1

    gram, pixels = Imager(setup).gram, np.ravel(setup.grid.x + 1j * setup.grid.z[:, None])
    distances = np.abs(pixels[:, None] - np.concatenate(outlines)).min(axis=1)
    on = np.flatnonzero(distances < _ON_OUTLINE_PIXELS * setup.grid.z_step)
    target = np.zeros(len(pixels), complex)
    target[on] = np.linalg.solve(
        gram[np.ix_(on, on)] + _RIDGE * np.eye(len(on)), images[0].flat[on]
    )
    overlap = float(np.linalg.eigvalsh(gram)[-1])
    return _Patch(images[0], images[1], target.reshape(NUM_Z, NUM_X), gram, overlap)
