"""Train BC-LISTA with `model.fit`, on a GPU if TensorFlow sees one."""

import argparse
from pathlib import Path

import keras

import keras_bclista as kb

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--elements", type=int, default=32)
parser.add_argument("--epochs", type=int, default=10)
arguments = parser.parse_args()

setup = kb.Setup.paper(arguments.elements)
model = kb.BCLISTA(setup, num_layers=8, variant="plus")
model.compile(optimizer=keras.optimizers.Adam(0.02), loss=kb.NMSELoss(), metrics=[kb.NMSE()])

# Only scalars train here, so the scenes can skip their captures.
data = kb.SyntheticDataset(setup, scenes_per_epoch=800, batch_size=16).backprojected(model)
validation = kb.SyntheticDataset(setup, scenes_per_epoch=32, seed=1, fixed=True)
keep_best = keras.callbacks.EarlyStopping(patience=5, restore_best_weights=True)
model.fit(
    data, validation_data=validation, epochs=arguments.epochs, callbacks=[keep_best], verbose=2
)

Path("out").mkdir(exist_ok=True)
model.save("out/trained.keras")
print("Saved out/trained.keras")
