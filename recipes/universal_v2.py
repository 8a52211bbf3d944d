"""Carries `bclista_universal` on to more geometries and flaws, and to the way that it is run.

`reconstruct` solves only around the echoes, with a rough norm of the operator, so most batches do
too. Scenes are new mixtures of each geometry's stock of single flaws.
"""

from pathlib import Path
from typing import Any

import keras
import numpy as np
from geometries import random_geometry
from keras import ops
from scipy import ndimage
from stocks import NUM_FLAWS, Stock, make_stock
from universal import Mixtures, fit_resumably

import keras_bclista as kb
from keras_bclista.files import new_file
from keras_bclista.inspection.inspector.table import BELOW_WALL_DB
from keras_bclista.layers.threshold import frame_max, magnitude
from keras_bclista.training import scenes
from keras_bclista.training.trainer import adam

NUM_GEOMETRIES = 96
BATCH_SIZE = 8
_FOCUSED_SHARE = 0.6


def load_stocks(seed: int, folder: Path) -> list[Stock]:
    """Make every geometry's stock, or take it from an interrupted run's `folder`."""
    stocks = []
    for number in range(NUM_GEOMETRIES):
        path, rng = folder / f"stock_{seed}_{number}.npz", np.random.default_rng([seed, number])
        if not path.exists():
            with new_file(path) as partial:
                np.savez(partial, **make_stock(random_geometry(rng), rng)._asdict())
        stocks.append(Stock(**np.load(path)))
    return stocks


class FocusedMixtures(Mixtures):
    """Each batch holds new scenes of one geometry, most of them solved only around their echoes."""

    def __getitem__(self, index: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
        rng = np.random.default_rng([self.seed, self.epoch, index])
        stock = self.stocks[rng.integers(len(self.stocks))]
        is_focused = rng.random() < _FOCUSED_SHARE
        drawn = [_scene(stock, is_focused, rng) for _ in range(BATCH_SIZE)]
        image, target, support = (np.array(part)[..., None] for part in zip(*drawn, strict=True))
        inputs = {
            "image": image.astype(np.complex64).view(np.float32),
            "support": support.astype(np.float32),
            "real": stock.gram.real[None],
            "imaginary": stock.gram.imag[None],
            "overlap": np.float32(
                [stock.overlap * np.exp(rng.uniform(-0.2, 0.8 if is_focused else 0.3))]
            ),
        }
        return inputs, target.astype(np.complex64).view(np.float32)


def _scene(stock: Stock, is_focused: bool, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    room = max(2, round(24 / stock.spot))
    levels = scenes.flaw_levels(rng, BELOW_WALL_DB)[:room]
    weights = levels * np.exp(2j * np.pi * rng.random(len(levels)))
    chosen = rng.choice(NUM_FLAWS, len(levels), replace=False)
    clutter = 10 ** (-rng.uniform(*scenes.REALISTIC_SNR_DB) / 20)
    image = np.tensordot(weights, stock.images[chosen], 1) + clutter * scenes.mixed_noise(
        stock.noise, rng
    )
    target, size = np.tensordot(weights, stock.targets[chosen], 1), np.abs(image)
    if not is_focused:
        return image, target, np.ones(size.shape, bool)
    # As `ActiveSetSolver` picks them. Side lobes raise the clutter level that it measures.
    speckle = max(clutter, rng.uniform(0.3, 1) * np.quantile(size, 0.3))
    in_spot = ndimage.maximum_filter(size, (5, 2 * round(float(stock.spot)) + 1))
    support = (ndimage.maximum_filter(size, 3) > 2.2 * speckle) & (size > in_spot / 4)
    support &= in_spot > 0.012 * size.max()
    return image * np.maximum(support, np.minimum(speckle / size, 1)), target, support


class DeepFlawLoss(kb.FlawLoss):
    _FLOOR = 10 ** (-BELOW_WALL_DB / 20)  # as far down as `reconstruct` lists


class AnyGeometry(keras.Model):
    """An update whose operator arrives with the batch."""

    def __init__(self, update: Any) -> None:
        super().__init__()
        self.update = update

    def build(self, input_shape: Any) -> None:
        """The update is built already."""

    def call(self, inputs: dict[str, Any]) -> Any:
        peak, support = frame_max(magnitude(inputs["image"])), inputs["support"]
        image, real, imaginary = inputs["image"] / peak, inputs["real"][0], inputs["imaginary"][0]

        def residual(maps: Any, _: Any) -> Any:
            rows = ops.reshape(ops.transpose(maps, (3, 0, 1, 2)), (2 * BATCH_SIZE, -1))
            turned = ops.concatenate([rows[BATCH_SIZE:], -rows[:BATCH_SIZE]])
            product = ops.matmul(rows, real) + ops.matmul(turned, imaginary)
            product = ops.reshape(product, (2, BATCH_SIZE, *maps.shape[1:3]))
            return image - support * ops.transpose(product, (1, 2, 3, 0))

        return peak * self.update.run(image, residual, inputs["overlap"][0], True, support)


def train_universal_v2(seed: int, epochs: int, folder: Path) -> kb.BCLISTA:
    """Resumes from `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    data = FocusedMixtures(load_stocks(seed, folder), seed)
    model = kb.from_preset("bclista_universal", engine="factored")
    trainer = AnyGeometry(model.update)
    trainer.build(None)
    trainer.compile(adam(0.01, epochs * len(data)), DeepFlawLoss(), jit_compile=True)
    fit_resumably(trainer, data, epochs, folder)
    return model.rebuilt(engine="auto")
