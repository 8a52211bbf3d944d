"""One solver images frames that each recorded other transmitters."""

import numpy as np

import keras_bclista as kb

setup = kb.Setup.paper(8)
fmc, truth = kb.SyntheticDataset(setup, batch_size=3)[0]
mask = np.zeros((3, 8, 8), "float32")  # (frame, receiver, transmitter)
for frame, transmitters in enumerate([range(8), [0, 2, 5, 7], [1, 6]]):
    mask[frame, :, transmitters] = 1

maps = kb.BCFISTA(setup, 100, engine="spectral").predict({"fmc": fmc, "mask": mask}, verbose=0)
for kept, true, found in zip(mask, truth, maps, strict=True):
    print(f"{kept.sum():.0f} pairs: {float(kb.NMSE()(true[None], found[None])):.1f} dB")
