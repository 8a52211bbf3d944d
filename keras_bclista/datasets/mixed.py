"""Endless scenes of many setups.

Back-projection is linear, so each setup needs only a stock of single flaws. Scenes are new mixtures
of them, with new strengths, phases and noise.
"""

import os
import zlib
from collections.abc import Sequence
from pathlib import Path

import keras
import numpy as np
from scipy import ndimage

from keras_bclista import files, memory
from keras_bclista.datasets import geometries
from keras_bclista.datasets.captures import stock_from_captures
from keras_bclista.datasets.echoes import ECHOES_RANGE, stock_of_echoes
from keras_bclista.datasets.stocks import Stock, make_stock
from keras_bclista.errors import InputError, require_count
from keras_bclista.inspection.frame.table import BELOW_WALL_DB
from keras_bclista.physics.setup import Setup, require_setup
from keras_bclista.simulation import scenes
from keras_bclista.simulation.corpus import cache
from keras_bclista.training import probes

Batch = tuple[dict[str, np.ndarray], np.ndarray]
# How each kind of scenes draws its setups and its stocks, and the range of those setups.
_KINDS = {
    "rays": (geometries.random_geometry, make_stock, geometries.RANGE),
    "echoes": (geometries.random_geometry, make_stock, ECHOES_RANGE),
    "captures": (probes.random_probe, stock_from_captures, probes.TRAINED_RANGE),
}
_HUDDLE_RANGE_DB = 26  # a hole's creeping wave hides weaker neighbours
_ACTIVE_SET_SHARE = 0.6  # of the batches


class MixedDataset(keras.utils.PyDataset):
    """Batches for `MultiSetup`, each of new scenes on one of many setups.

    Args:
        setups: I/Q setups of one view, whose grids have one shape of about a thousand pixels. Or
            a number, to draw so many from the family that the universal presets were trained on.
        scenes: "rays" are those of `bclista_universal_v2`: points, pairs and cracks over 40 dB, in
            most batches solved only around their echoes, as `reconstruct` does. "captures" are the
            "realistic" ones of `SyntheticDataset`, and of `bclista_universal`. With "echoes", as
            for `bclista_universal_v3`, every other drawn setup has instead huddles of a hole's
            full-wave echo.
        batches_per_epoch: Of `batch_size` scenes each.
        batch_size: In scenes.
        seed: A batch depends only on this, on `epoch` and on its number.
        folder: Keeps each setup's flaws, which take some seconds to simulate, for a later run.
        corpus: The folder that holds the lone holes for "echoes"; by default that of
            `bclista corpus`.
    """

    def __init__(
        self,
        setups: Sequence[Setup] | int = 96,
        scenes: str = "rays",
        *,
        batches_per_epoch: int = 250,
        batch_size: int = 8,
        seed: int = 0,
        folder: str | os.PathLike[str] | None = None,
        corpus: str | os.PathLike[str] | None = None,
    ) -> None:
        super().__init__()
        if scenes not in _KINDS:
            raise InputError(f"unknown scenes {scenes!r}; choose from {', '.join(_KINDS)}")
        self.setups = None if isinstance(setups, int) else _alike(setups)
        self.num_setups = require_count(
            "setups", setups if isinstance(setups, int) else len(setups)
        )
        self.scenes = scenes
        self.batches_per_epoch = require_count("batches_per_epoch", batches_per_epoch)
        self.batch_size = require_count("batch_size", batch_size)
        self.seed = seed
        self.folder = None if folder is None else Path(folder)
        self.corpus = Path(corpus) if corpus else cache.default_folder()
        self.epoch = 0
        self._stocks: dict[int, Stock] = {}

    @property
    def trained_range(self) -> dict[str, tuple[float, float]]:
        """Of its setups, for `save_preset`."""
        if self.setups is None:
            return dict(_KINDS[self.scenes][2])
        traits = [probes.traits(setup) for setup in self.setups]
        values = {name: [each[name] for each in traits] for name in traits[0]}
        return {name: (float(min(each)), float(max(each))) for name, each in values.items()}

    def follower(self) -> keras.callbacks.Callback:
        """A callback, by which a resumed `fit` skips the scenes of the epochs that it skips."""
        return keras.callbacks.LambdaCallback(
            on_epoch_begin=lambda epoch, _: setattr(self, "epoch", epoch)
        )

    def on_epoch_end(self) -> None:
        self.epoch += 1

    def __len__(self) -> int:
        return self.batches_per_epoch

    def __getitem__(self, index: int) -> Batch:
        if not 0 <= index < len(self):
            raise IndexError(index)
        rng = np.random.default_rng([self.seed, self.epoch, index])
        number = int(rng.integers(self.num_setups))
        stock = self._stock(number)
        if self.scenes == "captures":
            drawn = [_mixture(stock, scenes.flaw_levels(rng), rng) for _ in range(self.batch_size)]
            images, targets, _ = zip(*drawn, strict=True)
            return batch_of(images, targets, stock.gram, stock.overlap)
        is_active_set = rng.random() < _ACTIVE_SET_SHARE
        levels = _huddled_levels if self._has_echoes(number) else _spread_levels
        drawn_levels = (levels(stock, rng) for _ in range(self.batch_size))
        masked = [_scene(stock, each, is_active_set, rng) for each in drawn_levels]
        images, targets, supports = zip(*masked, strict=True)
        # `reconstruct` knows the norm only roughly.
        overlap = stock.overlap * np.exp(rng.uniform(-0.2, 0.8 if is_active_set else 0.3))
        inputs, maps = batch_of(images, targets, stock.gram, overlap)
        return inputs | {"support": np.array(supports, np.float32)[..., None]}, maps

    def _has_echoes(self, number: int) -> bool:
        return self.scenes == "echoes" and not self.setups and number % 2 == 1

    def _stock(self, number: int) -> Stock:
        if number not in self._stocks:
            self._stocks[number] = self._stored(number) if self.folder else self._simulated(number)
        return self._stocks[number]

    def _stored(self, number: int) -> Stock:
        assert self.folder
        own = f"_{zlib.crc32(self.setups[number].to_json().encode()):08x}" if self.setups else ""
        path = self.folder / f"{self.scenes}_{self.seed}_{number}{own}.npz"
        if not path.exists():
            with files.new_file(path) as partial:
                np.savez(partial, **self._simulated(number)._asdict())
        with np.load(path) as stored:
            return Stock(**stored)

    def _simulated(self, number: int) -> Stock:
        draw, simulate, _ = _KINDS[self.scenes]
        rng = np.random.default_rng([self.seed, number])
        if self._has_echoes(number):
            return stock_of_echoes(self.corpus, number // 2, rng)
        return simulate(self.setups[number] if self.setups else draw(rng), rng)


def batch_of(
    images: Sequence[np.ndarray], targets: Sequence[np.ndarray], gram: np.ndarray, overlap: float
) -> Batch:
    """As `MultiSetup` takes it, from complex (z, x) maps."""
    image, target = (
        np.array(each, np.complex64)[..., None].view(np.float32) for each in (images, targets)
    )
    matrix = np.array([[gram.real, gram.imag] if np.iscomplexobj(gram) else gram], np.float32)
    return {"image": image, "gram": matrix, "overlap": np.array([overlap], np.float32)}, target


def _alike(setups: Sequence[Setup]) -> list[Setup]:
    for setup in setups:
        require_setup(setup, "MixedDataset")
        if (
            setup.map_shape != setups[0].map_shape
            or setup.views_shape[0] > 1
            or not setup.quadrature
        ):
            raise InputError(
                "the setups need quadrature=True, one view each, and grids of one shape; "
                f"one has maps of {setup.map_shape}, and the first of {setups[0].map_shape}"
            )
    if setups:
        pixels = setups[0].grid.num_z * setups[0].grid.num_x
        needed = (8 * len(setups) + 500) * float(pixels) ** 2
        memory.require_memory(
            needed, "the setups' Gram matrices", "use grids of about 24 x 40 pixels"
        )
    return list(setups)


def _mixture(
    stock: Stock, levels: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """An image, its target, and the level of its noise."""
    weights = levels * np.exp(2j * np.pi * rng.random(len(levels)))
    chosen = rng.choice(len(stock.images), len(levels), replace=False)
    if np.iscomplexobj(stock.gram):  # each preset's recipe draws these in its own order
        level = 10 ** (-rng.uniform(*scenes.REALISTIC_SNR_DB) / 20)
        noise = scenes.mixed_noise(stock.noise, rng)
    else:
        noise = scenes.mixed_noise(stock.noise, rng)
        level = 10 ** (-rng.uniform(*scenes.REALISTIC_SNR_DB) / 20)
    image = np.tensordot(weights, stock.images[chosen], 1) + level * noise
    return image, np.tensordot(weights, stock.targets[chosen], 1), level


def _spread_levels(stock: Stock, rng: np.random.Generator) -> np.ndarray:
    room = max(2, round(24 / stock.spot))
    return scenes.flaw_levels(rng, BELOW_WALL_DB)[:room]


def _huddled_levels(_: Stock, rng: np.random.Generator) -> np.ndarray:
    return np.append(1, 10 ** (-rng.uniform(0, _HUDDLE_RANGE_DB, rng.integers(5)) / 20))


def _scene(
    stock: Stock, levels: np.ndarray, is_active_set: bool, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """An image, its target, and the pixels that are solved."""
    image, target, level = _mixture(stock, levels, rng)
    size = np.abs(image)
    if not is_active_set:
        return image, target, np.ones(size.shape, bool)
    # As `ActiveSetSolver` picks them. Side lobes raise the clutter level that it measures.
    clutter = max(level, rng.uniform(0.3, 1) * np.quantile(size, 0.3))
    in_psf = ndimage.maximum_filter(size, (5, 2 * round(float(stock.spot)) + 1))
    support = (ndimage.maximum_filter(size, 3) > 2.2 * clutter) & (size > in_psf / 4)
    support &= in_psf > 0.012 * size.max()
    return image * np.maximum(support, np.minimum(clutter / size, 1)), target, support
