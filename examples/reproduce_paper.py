"""The paper's experiment: 5 layers on the conv engine against 5 steps of BC-FISTA.

The recipe is Adam at 1e-4 on the mean squared error, 50 epochs of 20 new maps, one by one,
with the transpose's kernels, the aggregator, the steps and the thresholds all training.
"""

import argparse
import time
from pathlib import Path

import keras
import numpy as np
from matplotlib.figure import Figure

import keras_bclista as kb

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--elements", type=int, default=32)
parser.add_argument("--epochs", type=int, default=50)
parser.add_argument("--maps-per-epoch", type=int, default=20)
parser.add_argument("--batch-size", type=int, default=1)
parser.add_argument("--test-scenes", type=int, default=100)
parser.add_argument("--warm-start", type=int, default=0, help="epochs for the scalars alone")
parser.add_argument("--out", type=Path, default=Path("out/paper.png"))
arguments = parser.parse_args()

keras.utils.set_random_seed(0)
setup = kb.Setup.paper(arguments.elements)
everything = ("steps", "thresholds", "aggregator", "kernels")
lista = kb.BCLISTA(setup, 5, "conv", variant="plain", train=everything)
if arguments.warm_start:
    # At 1e-4 the ten scalars are far from settled after 50 epochs. Alone they train fast.
    scalars = kb.BCLISTA(setup, 5, "gram", variant="plain")
    scalars.compile(optimizer=keras.optimizers.Adam(0.005), loss=kb.NMSELoss(power=1))
    scenes = kb.SyntheticDataset(setup, scenes_per_epoch=320, batch_size=16, seed=2)
    scalars.fit(scenes.backprojected(scalars), epochs=arguments.warm_start, verbose=0)
    lista.update.set_weights(scalars.update.get_weights())

data = kb.SyntheticDataset(
    setup, scenes_per_epoch=arguments.maps_per_epoch, batch_size=arguments.batch_size
)
lista.compile(optimizer=keras.optimizers.Adam(1e-4), loss="mse", metrics=[kb.NMSE()])
start = time.perf_counter()
lista.fit(data, epochs=arguments.epochs, verbose=2)
print(f"{arguments.epochs * len(data)} steps took {time.perf_counter() - start:.0f} s")

test = kb.SyntheticDataset(setup, scenes_per_epoch=arguments.test_scenes, seed=1, fixed=True)
truth = np.concatenate([test[index][1] for index in range(len(test))])


def nmse_db(maps: np.ndarray) -> float:
    return float(kb.NMSE()(truth, maps))


# BC-FISTA is the same on every engine, and gets its best lambda for these very scenes.
fista_maps = min(
    (
        kb.BCFISTA(setup, 5, weight, "factored").predict(test, verbose=0)
        for weight in (0.01, 0.03, 0.1, 0.2)
    ),
    key=nmse_db,
)
lista_maps = lista.predict(test, verbose=0)
panels = {
    "Truth": truth,
    f"BC-LISTA, 5 layers: {nmse_db(lista_maps):.1f} dB": lista_maps,
    f"BC-FISTA, 5 steps: {nmse_db(fista_maps):.1f} dB": fista_maps,
}
print("Pooled NMSE:", *list(panels)[1:], sep="\n  ")

figure = Figure(figsize=(11, 4), dpi=110, layout="constrained")
for axes, (title, maps) in zip(figure.subplots(1, 3, sharey=True), panels.items(), strict=True):
    image = axes.pcolormesh(
        1e3 * setup.grid.x,
        1e3 * setup.grid.z,
        np.abs(maps[0, ..., 0]),
        vmin=0,
        vmax=1,
        cmap="magma",
    )
    axes.set(title=title, xlabel="x (mm)", aspect="equal")
figure.axes[0].set_ylabel("z (mm)")
figure.axes[0].invert_yaxis()
figure.colorbar(image, ax=figure.axes, label="reflectivity")
arguments.out.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(arguments.out)
