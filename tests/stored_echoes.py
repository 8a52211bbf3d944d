"""Full-wave captures that are simulated once. Delete a file to simulate it again."""

from pathlib import Path

import numpy as np

import keras_bclista as kb

FOLDER = Path(__file__).with_name("fixtures") / "full_wave"


def full_wave(name, setup, part, flaws):
    """A full matrix without noise, kept as its upper half in half precision."""
    path, (first, second) = FOLDER / f"{name}.npz", np.triu_indices(setup.probe.num_elements)
    if not path.exists():
        half = kb.simulate_full_wave(setup, part, flaws)[:, first, second]
        unit = np.abs(half).max() / 1e3
        np.savez_compressed(path, half=np.float16(half / unit), unit=unit)
    with np.load(path) as stored:
        assert stored["half"].shape[0] == setup.sampling.num_samples, f"{path} is out of date"
        fmc = np.zeros(setup.fmc_shape, np.float32)
        fmc[:, first, second] = fmc[:, second, first] = stored["half"] * stored["unit"]
    return fmc
