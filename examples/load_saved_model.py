"""Run the SavedModel in this repository with TensorFlow alone."""

import json
from pathlib import Path

import numpy as np
import tensorflow as tf

folder = Path(__file__).parents[1] / "export" / "example_model"
model = tf.saved_model.load(str(folder))
description = json.loads((folder / "assets" / "bclista.json").read_text())
setup, x_mm, z_mm = (description[key] for key in ("setup", "x_mm", "z_mm"))

# One reflector's echoes, by equations (1) and (3) of the paper.
count, pulse = setup["probe"]["num_elements"], setup["pulse"]
elements = (np.arange(count) - (count - 1) / 2) * setup["probe"]["pitch"]
one_way = np.hypot(1e-3 * x_mm[4] - elements, 1e-3 * z_mm[9]) / setup["medium"]["velocity"]
time = np.arange(setup["sampling"]["num_samples"]) / setup["sampling"]["rate"]
periods = (time[:, None, None] - one_way[:, None] - one_way) * pulse["frequency"]
fmc = np.exp(-((np.pi * pulse["bandwidth"] * periods) ** 2) / np.log(16)) * np.cos(
    2 * np.pi * periods
)

maps = model.signatures["serving_default"](fmc=fmc[None].astype("float32"))["reflectivity"]
_, row, column, _ = np.unravel_index(np.argmax(maps), maps.shape)
print(f"placed at ({x_mm[4]}, {z_mm[9]}) mm, found at ({x_mm[column]}, {z_mm[row]}) mm")
