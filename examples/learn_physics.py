"""The velocity as a weight: a forward model learns it from frames of known reflectors."""

import keras

import keras_bclista as kb

stated = kb.Setup.paper(6)
true = stated.replace(medium=stated.medium.replace(velocity=6450))
fmc, maps = kb.SyntheticDataset(true, batch_size=8)[0]

model = kb.ForwardModel(stated, learn=["velocity"])
model.compile(keras.optimizers.Adam(0.02), "mse")
model.fit(maps, fmc, epochs=80, verbose=0)
learned = model.learned_setup()  # for any engine, and any export
print(f"Stated {stated.medium.velocity:.0f} m/s, learned {learned.medium.velocity:.0f} m/s")
