"""The paper's layers inside your own Keras model: back-project, then clean up with a CNN."""

import keras
import numpy as np

import keras_bclista as kb

setup = kb.Setup.paper(8)
fmc = keras.Input(setup.fmc_shape)
slices = kb.layers.SliceCapture(setup)(fmc)
images = kb.layers.SliceConv1DTranspose(setup)(slices)
image = kb.layers.WeightedSum(setup.probe.num_elements)(images)

energy = float(np.sum(kb.simulate(setup, 0, setup.grid.z.mean()) ** 2))  # of one unit reflector
features = keras.layers.Conv2D(16, 5, padding="same", activation="relu")(image / energy)
maps = kb.layers.SoftThreshold(0.01)(keras.layers.Conv2D(1, 3, padding="same")(features))

model = keras.Model(fmc, maps)
model.compile(optimizer=keras.optimizers.Adam(0.01), loss="mse", metrics=[kb.NMSE()])
model.fit(kb.SyntheticDataset(setup, scenes_per_epoch=200), epochs=3, verbose=2)
