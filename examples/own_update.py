"""Define an update rule outside the package, then train, save, reload and export it."""

from pathlib import Path

import keras
import numpy as np
from keras import ops

import keras_bclista as kb


@keras.saving.register_keras_serializable("my_lab")
class HeavyBall(kb.Update):
    """A gradient step with momentum, kept at or above zero."""

    def make_weights(self, channels, regularization):
        per_layer = {"shape": (self.num_layers,), "initializer": "zeros"}
        self.log_step = self.add_weight(name="log_step", **per_layer)
        self.momentum = self.add_weight(name="momentum", **per_layer)
        self.threshold = kb.layers.SoftThreshold(regularization, self.num_layers)

    def step(self, layer, state, residual, overlap):
        step = ops.exp(self.log_step[layer]) / overlap
        push = self.momentum[layer] * (state.maps - state.previous_maps)
        moved = ops.relu(state.maps + push + step * residual)
        return self.threshold(moved, scale=step, level=layer), state.memory


setup = kb.Setup.paper(8)
model = kb.BCLISTA(setup, num_layers=4, variant=HeavyBall)
model.compile(optimizer=keras.optimizers.Adam(0.05), loss=kb.NMSELoss(), metrics=[kb.NMSE()])
model.fit(kb.SyntheticDataset(setup, scenes_per_epoch=80), epochs=3, verbose=2)

Path("out").mkdir(exist_ok=True)
model.save("out/heavy_ball.keras")
reloaded = keras.saving.load_model("out/heavy_ball.keras")
fmc = kb.SyntheticDataset(setup, seed=1)[0][0]
print("Largest difference after reloading:", np.abs(reloaded(fmc) - model(fmc)).max())
print("Wrote", kb.export_model(reloaded, "out/heavy_ball.onnx"))
