"""Endless simulated training data."""

import copy
import math
from typing import Any

import keras
import numpy as np

from keras_bclista.errors import InputError, require_count
from keras_bclista.models.arrays import EchoOperator
from keras_bclista.models.solver import Solver
from keras_bclista.physics.setup import Setup, require_setup
from keras_bclista.simulation import scenes as scene_makers
from keras_bclista.simulation.scenes import Scene

_NOISE_POOL = 32


class SyntheticDataset(keras.utils.PyDataset):
    """Batches of (capture, map) for `fit`, simulated as they are needed and new in every epoch.

    A capture is (batch, time, receiver, transmitter), and a map (batch, z, x, channel).

    Args:
        setup: The probe, pulse, medium, time axis and image grid.
        scenes: "paper", "huddled" or "realistic", which is the default for an I/Q setup.
        scenes_per_epoch: In all of its batches.
        batch_size: In scenes.
        snr_db: The signal-to-noise ratio. For paper and huddled scenes it is taken over the whole
            capture, and is 20 by default. For realistic ones it is that of the strongest flaw in
            the image, and is drawn from 25 to 70 by default.
        seed: A scene depends only on this, on `epoch` and on its number.
        fixed: Repeat the first epoch, as validation should.
    """

    def __init__(
        self,
        setup: Setup,
        scenes: str | None = None,
        *,
        scenes_per_epoch: int = 20,
        batch_size: int = 4,
        snr_db: float | None = None,
        seed: int = 0,
        fixed: bool = False,
    ) -> None:
        super().__init__()
        require_setup(setup, "SyntheticDataset")
        self.setup = setup
        self.scenes = scenes or ("realistic" if setup.quadrature else "paper")
        if self.scenes not in scene_makers.KINDS:
            raise InputError(
                f"unknown scenes {scenes!r}; choose from {', '.join(scene_makers.KINDS)}"
            )
        if seed < 0 or (snr_db is not None and math.isnan(snr_db)):
            raise InputError("seed must not be negative, and snr_db must be a number")
        self.scenes_per_epoch = require_count("scenes_per_epoch", scenes_per_epoch)
        self.batch_size = require_count("batch_size", batch_size)
        self.snr_db = snr_db
        self.seed = seed
        self.fixed = fixed
        self.epoch = 0
        self._operator: EchoOperator | None = None

    @property
    def on_grid(self) -> bool:
        return self.scenes != "realistic"

    def __len__(self) -> int:
        return math.ceil(self.scenes_per_epoch / self.batch_size)

    def on_epoch_end(self) -> None:
        self.epoch += not self.fixed

    def follower(self) -> keras.callbacks.Callback:
        """Skips the scenes of the epochs that a resumed `fit` skips. Our models add it."""
        before, ahead = self.epoch, 0

        def begin(logs: Any) -> None:
            nonlocal ahead
            ahead = self.epoch - before  # Keras ends an epoch before it starts the first

        def catch_up(epoch: int, logs: Any) -> None:
            self.epoch = self.epoch if self.fixed else max(self.epoch, epoch + ahead)

        return keras.callbacks.LambdaCallback(on_train_begin=begin, on_epoch_begin=catch_up)

    def __getitem__(self, index: int) -> tuple[Any, np.ndarray]:
        return self.batch(index)[:2]

    def batch(self, index: int) -> tuple[Any, np.ndarray, list[Scene]]:
        """Inputs, true maps, and the scenes behind them."""
        if not 0 <= index < len(self):
            raise IndexError(index)
        numbers = range(self.scenes_per_epoch)[index * self.batch_size :][: self.batch_size]
        rngs = [np.random.default_rng([self.seed, self.epoch, number]) for number in numbers]
        drawn = [scene_makers.KINDS[self.scenes](self.setup, rng) for rng in rngs]
        maps = np.stack([scene.target(self.setup) for scene in drawn])
        if self._operator:
            images = self._backprojections(self._operator, drawn, maps, rngs)
            return {"backprojection": images}, maps, drawn
        fmc = self._captures(drawn)
        for frame, rng in zip(fmc, rngs, strict=True):
            level = self._noise_level(float(np.vdot(frame, frame)), rng)
            frame += level * rng.standard_normal(frame.shape, np.float32)
        return fmc, maps, drawn

    def backprojected(self, model: Solver) -> "SyntheticDataset":
        """The same scenes as back-projections, for a model whose transpose does not train.

        Paper scenes then need no capture at all. The noise is mixed from a pool of
        back-projected white noise, so it has the right level and correlation.
        """
        if not (
            isinstance(model, Solver) and model.takes_backprojection and model.setup == self.setup
        ):
            raise InputError(
                "back-projections need a BCLISTA or a BCFISTA of this setup, whose transpose does "
                "not train"
            )
        view = copy.copy(self)
        view._operator = EchoOperator(model.operator)
        rng, shape = np.random.default_rng(self.seed), (1, *self.setup.fmc_shape)
        white = (rng.standard_normal(shape, np.float32) for _ in range(_NOISE_POOL))
        view._noise_pool = np.concatenate([view._operator.backproject(fmc) for fmc in white])
        return view

    def _captures(self, drawn: list[Scene]) -> np.ndarray:
        return np.stack([scene.capture(self.setup) for scene in drawn])

    def _backprojections(
        self,
        operator: EchoOperator,
        drawn: list[Scene],
        maps: np.ndarray,
        rngs: list[np.random.Generator],
    ) -> np.ndarray:
        images = (
            operator.normal(maps) if self.on_grid else operator.backproject(self._captures(drawn))
        )
        energies = np.sum(images * maps, axis=(1, 2, 3))  # |A x|^2 = <x, A^T A x>
        noise = [
            self._noise_level(max(energy, 0), rng) * scene_makers.mixed_noise(self._noise_pool, rng)
            for energy, rng in zip(energies, rngs, strict=True)
        ]
        return np.asarray(images + noise, np.float32)

    def _noise_level(self, energy: float, rng: np.random.Generator) -> float:
        if self.on_grid:
            snr_db = scene_makers.PAPER_SNR_DB if self.snr_db is None else self.snr_db
            return float(math.sqrt(energy / math.prod(self.setup.fmc_shape)) * 10 ** (-snr_db / 20))
        snr_db = rng.uniform(*scene_makers.REALISTIC_SNR_DB) if self.snr_db is None else self.snr_db
        return scene_makers.image_noise_level(self.setup, snr_db)
