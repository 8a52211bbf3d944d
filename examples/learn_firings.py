"""Learn which two of six transmitters to fire, together with the solver."""

import keras

import keras_bclista as kb

setup = kb.Setup.paper(6)
fmc, choose = keras.Input(setup.fmc_shape), kb.layers.Subsample(setup, transmitters=2)
model = keras.Model(fmc, kb.BCLISTA(setup, 3, "spectral")(choose(fmc)))
model.compile(keras.optimizers.Adam(0.03), kb.NMSELoss())
model.fit(kb.SyntheticDataset(setup, scenes_per_epoch=160), epochs=3, verbose=2)

print("Fire elements", choose.selected()["transmitters"])
sparse = setup.replace(firings=choose.firings())  # what the instrument then records
print("A frame shrinks from", setup.fmc_shape, "to", sparse.fmc_shape)
