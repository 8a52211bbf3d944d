"""Plug and play: a trained denoiser as the proximal step, and each step's iterate."""

import keras
import numpy as np

import keras_bclista as kb

setup = kb.Setup.paper(8)
fmc, maps = kb.SyntheticDataset(setup, batch_size=64)[0]
denoiser = keras.Sequential([keras.layers.Dense(1, "relu", kernel_initializer="ones")])
denoiser.compile(keras.optimizers.Adam(0.003), "mse")
denoiser.fit(maps + np.random.default_rng(0).normal(0, 0.005, maps.shape), maps, verbose=0)

fmc, maps = kb.SyntheticDataset(setup, seed=1)[0]
iterates = kb.BCFISTA(setup, 20, prox=denoiser)(fmc, return_iterates=True)
for step in (1, 5, 20):
    print(f"After step {step}: {float(kb.NMSE()(maps, iterates[:, step - 1])):.1f} dB")
