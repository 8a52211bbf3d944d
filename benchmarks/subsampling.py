"""Compares 4 learned transmitters of 32 with uniform and random ones, for docs/results.md.

Each choice gets its own BC-LISTA, from the same start and with as many steps.
"""

import argparse

import keras
import numpy as np
from scoring import table

import keras_bclista as kb

DEMO = kb.Setup.demo()
SETUP = DEMO.replace(
    grid=kb.Grid(x_start=-4.5e-3, x_step=0.6e-3, num_x=16, z_start=20e-3, z_step=0.3e-3, num_z=12),
    sampling=kb.Sampling(rate=20e6, num_samples=70, start_time=6.2e-6),
)
NUM_KEPT, NUM_LAYERS, BATCH_SIZE = 4, 5, 4
NUM_TRAINING_SCENES, NUM_TEST_SCENES = 400, 400


def scenes(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    return kb.SyntheticDataset(SETUP, scenes_per_epoch=count, batch_size=count, seed=seed)[0]


def fitted(model: keras.Model, inputs: object, maps: np.ndarray, epochs: int) -> keras.Model:
    rate = keras.optimizers.schedules.CosineDecay(
        0.03, epochs * len(maps) // BATCH_SIZE, alpha=0.02
    )
    optimizer = keras.optimizers.Adam(rate, beta_2=0.98, global_clipnorm=1.0)
    model.compile(optimizer, kb.NMSELoss(0.5), metrics=[kb.NMSE()])
    model.fit(inputs, maps, BATCH_SIZE, epochs, verbose=0)
    return model


def learned_transmitters(seed: int, training: tuple, epochs: int) -> list[int]:
    fmc, choose = keras.Input(SETUP.fmc_shape), kb.layers.Subsample(SETUP, NUM_KEPT, seed=seed)
    solver = kb.BCLISTA(SETUP, NUM_LAYERS, "spectral", variant="plus")
    fitted(keras.Model(fmc, solver(choose(fmc))), *training, epochs)
    return choose.selected()["transmitters"]


def nmse_with(transmitters: list[int], training: tuple, test: tuple, epochs: int) -> float:
    """Of a solver that is built for these firings, as an instrument would record them."""
    firings = [kb.Firing.of_element(SETUP.probe, each) for each in transmitters]
    solver = kb.BCLISTA(SETUP.replace(firings=firings), NUM_LAYERS, "gram", variant="plus")
    adjoint = kb.AdjointModel(solver.setup)
    (images, maps), (test_images, test_maps) = (
        ({"backprojection": adjoint.predict(fmc[..., transmitters], verbose=0)}, truth)
        for fmc, truth in (training, test)
    )
    fitted(solver, images, maps, epochs)
    return solver.evaluate(test_images, test_maps, verbose=0, return_dict=True)["nmse_db"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--epochs", type=int, default=3)
    given = parser.parse_args()
    test, count, rows = scenes(NUM_TEST_SCENES, 1000), SETUP.probe.num_elements, []
    for seed in given.seeds:
        keras.utils.set_random_seed(seed)
        training = scenes(NUM_TRAINING_SCENES, seed)
        choices = {
            "learned": learned_transmitters(seed, training, given.epochs),
            "uniform, from end to end": np.linspace(0, count - 1, NUM_KEPT).round(),
            "uniform, one in each quarter": (np.arange(NUM_KEPT) + 0.5) * count // NUM_KEPT,
            "random": np.sort(np.random.default_rng(seed).choice(count, NUM_KEPT, replace=False)),
        }
        for name, chosen in choices.items():
            elements = [int(each) for each in chosen]
            nmse = nmse_with(elements, training, test, given.epochs)
            rows.append([name, str(seed), " ".join(map(str, elements)), f"{nmse:.2f}"])
            print(*rows[-1], flush=True)
    table(["transmitters", "seed", "elements", "NMSE (dB)"], sorted(rows))


if __name__ == "__main__":
    main()
