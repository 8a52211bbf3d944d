"""The NMSE of presets on many paper scenes, and which scenes fail. Prints the table of a card."""

import argparse

import numpy as np
from scoring import table

import keras_bclista as kb
from keras_bclista.layers.compiled import compiled

SEED = 2**38  # which training does not use


def has_neighbours(maps: np.ndarray) -> bool:
    """Whether two scatterers lie within one row and three columns of each other."""
    places = np.argwhere(maps[..., 0])
    near = np.all(np.abs(places[:, None] - places) <= [1, 3], axis=-1)
    return bool(near.sum() > len(places))


def row(name: str, count: int) -> list[str]:
    model, figures = kb.from_preset(name), []
    data = kb.SyntheticDataset(model.setup, scenes_per_epoch=count, batch_size=50, seed=SEED)
    solve = compiled(lambda image: model({"backprojection": image}), model.setup.map_shape)
    for inputs, truth in data.backprojected(model):
        for found, true in zip(solve(inputs["backprojection"]), truth, strict=True):
            figures.append([np.sum((found - true) ** 2), np.sum(true**2), has_neighbours(true)])
    errors, energies, close = np.array(figures).T
    draws = np.random.default_rng(0).integers(count, size=(2000, count))
    low, high = 10 * np.log10(
        np.quantile(errors[draws].sum(1) / energies[draws].sum(1), [0.025, 0.975])
    )
    return [
        f"`{name}`",
        f"{10 * np.log10(np.median(errors / energies)):.1f}",
        f"{10 * np.log10(errors.sum() / energies.sum()):.1f} ({low:.1f} to {high:.1f})",
        f"{np.sum(errors / energies > 1e-3)}",
        f"{errors @ close / errors.sum():.0%} of it in {close.mean():.0%} of the scenes",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("presets", nargs="+")
    parser.add_argument("--scenes", type=int, default=2000)
    arguments = parser.parse_args()
    header = ["preset", "median NMSE (dB)", "pooled NMSE (dB), 95 % interval", "scenes over -30 dB"]
    table(
        [*header, "error where two are neighbours"],
        (row(name, arguments.scenes) for name in arguments.presets),
    )
