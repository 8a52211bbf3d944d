"""Trains one update on many probes at once.

Back-projection is linear, so each probe needs only a stock of single flaws, simulated at their
true positions. Scenes are new mixtures of them, with new strengths, phases and noise.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import keras
import numpy as np
from keras import ops

import keras_bclista as kb
from keras_bclista.files import new_file
from keras_bclista.layers.engines.gram import multiply
from keras_bclista.layers.threshold import frame_max, magnitude
from keras_bclista.models.arrays import EchoOperator
from keras_bclista.training import probes, scenes
from keras_bclista.training.trainer import adam

NUM_PROBES = 40
FLAWS_PER_PROBE = 128
NOISE_IMAGES_PER_PROBE = 16
BATCH_SIZE = 8
STEPS_PER_EPOCH = 250


@dataclass(frozen=True)
class Stock:
    """One probe's material, in the units of an `Update`. Images are complex (item, z, x)."""

    matrix: np.ndarray
    overlap: float
    images: np.ndarray
    targets: np.ndarray
    noise: np.ndarray


def make_stock(rng: np.random.Generator) -> Stock:
    setup = probes.random_probe(rng)
    solver: Any = kb.BCFISTA(setup, engine="gram")
    operator = EchoOperator(solver.operator)
    gain, energy = solver.gain.numpy(), operator.column_energy

    def image(fmc: np.ndarray) -> np.ndarray:
        return operator.image(operator.backproject(fmc[None]))[0]

    def as_complex(maps: list[np.ndarray]) -> np.ndarray:
        return np.array(maps, np.float32).view(np.complex64)[..., 0]

    flaws = [
        scenes.with_model_errors(scenes.realistic_flaw(setup, rng), setup, rng)
        for _ in range(FLAWS_PER_PROBE)
    ]
    level = scenes.image_noise_level(setup, snr_db=0)
    white = (
        rng.standard_normal(setup.fmc_shape, np.float32) for _ in range(NOISE_IMAGES_PER_PROBE)
    )
    column_gain = np.broadcast_to(gain, setup.map_shape).swapaxes(0, 1).ravel()
    return Stock(
        matrix=solver.operator.matrix.numpy() * np.outer(column_gain, column_gain / energy),
        overlap=solver.lipschitz / energy,
        images=as_complex([image(flaw.capture(setup)) for flaw in flaws]),
        targets=as_complex([operator.strength(flaw.target(setup)) for flaw in flaws]),
        noise=as_complex([image(level * fmc) for fmc in white]),
    )


def load_stocks(seed: int, folder: Path) -> list[Stock]:
    """Make every probe's stock, or take it from an interrupted run's `folder`."""
    stocks = []
    for number in range(NUM_PROBES):
        path = folder / f"probe_{seed}_{number}.npz"
        if not path.exists():
            with new_file(path) as partial:
                np.savez(partial, **vars(make_stock(np.random.default_rng([seed, number]))))
        stocks.append(Stock(**np.load(path)))
    return stocks


class Mixtures(keras.utils.PyDataset):
    """Each batch holds new scenes of one probe."""

    def __init__(self, stocks: list[Stock], seed: int) -> None:
        super().__init__()
        self.stocks, self.seed, self.epoch = stocks, seed, 0

    def __len__(self) -> int:
        return STEPS_PER_EPOCH

    def __getitem__(self, index: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
        rng = np.random.default_rng([self.seed, self.epoch, index])
        stock = self.stocks[rng.integers(len(self.stocks))]
        images, targets = [], []
        for _ in range(BATCH_SIZE):
            levels = scenes.flaw_levels(rng)
            weights = levels * np.exp(2j * np.pi * rng.random(len(levels)))
            chosen = rng.choice(FLAWS_PER_PROBE, len(levels), replace=False)
            noise = scenes.mixed_noise(stock.noise, rng)
            noise *= 10 ** (-rng.uniform(*scenes.REALISTIC_SNR_DB) / 20)
            images.append(np.einsum("n,nzx->zx", weights, stock.images[chosen]) + noise)
            targets.append(np.einsum("n,nzx->zx", weights, stock.targets[chosen]))
        image, target = (
            np.array(maps, np.complex64)[..., None].view(np.float32) for maps in (images, targets)
        )
        inputs = {
            "image": image,
            "matrix": stock.matrix[None],
            "overlap": np.float32([stock.overlap]),
        }
        return inputs, target


class AnyProbe(keras.Model):
    """An update whose operator arrives with the batch."""

    def __init__(self, update: Any) -> None:
        super().__init__()
        self.update = update

    def build(self, input_shape: Any) -> None:
        """The update is built already."""

    def call(self, inputs: dict[str, Any]) -> Any:
        peak = frame_max(magnitude(inputs["image"]))
        image, matrix = inputs["image"] / peak, ops.squeeze(inputs["matrix"], 0)
        maps = self.update.run(
            image, lambda maps, _: image - multiply(matrix, maps), inputs["overlap"][0], unroll=True
        )
        return maps * peak


def train_universal(seed: int, epochs: int, folder: Path) -> kb.BCLISTA:
    """Resumes from `folder`. The model returned is bound to a small stand-in setup."""
    folder.mkdir(parents=True, exist_ok=True)
    data = Mixtures(load_stocks(seed, folder), seed)
    model = kb.BCLISTA(
        probes.random_probe(np.random.default_rng(seed)), 16, "factored", variant="gated"
    )
    trainer = AnyProbe(model.update)
    trainer.build(None)
    trainer.compile(optimizer=adam(0.025, epochs * STEPS_PER_EPOCH), loss=kb.FlawLoss())
    fit_resumably(trainer, data, epochs, folder)
    return model


def fit_resumably(trainer: keras.Model, data: Mixtures, epochs: int, folder: Path) -> None:
    follow_epoch = keras.callbacks.LambdaCallback(
        on_epoch_begin=lambda epoch, _: setattr(data, "epoch", epoch)
    )
    backup = keras.callbacks.BackupAndRestore(folder / "backup", delete_checkpoint=False)
    trainer.fit(data, epochs=epochs, shuffle=False, verbose=2, callbacks=[backup, follow_epoch])
