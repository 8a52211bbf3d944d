"""What `calibrate` and `SelfSupervised` learn without labels, for docs/results.md."""

import argparse
from pathlib import Path

import keras
import numpy as np
from measured import cases
from scoring import table
from subsampling import BATCH_SIZE, NUM_LAYERS, SETUP, scenes

import keras_bclista as kb

MEASURED = (
    "hole_5mhz",
    "hole_15mhz",
    "reflector_v7",
    "aluminium_notch",
    "deep_holes",
    "steel_pins",
)


def opened(folder: Path, name: str) -> tuple[kb.Capture, dict]:
    (case,) = (each for each in cases() if Path(each["file"]).stem == name)
    return kb.read_capture(folder / case["file"], **case["settings"]), case


def calibration(folder: Path | None) -> None:
    stated, rows = kb.Setup.demo(), []
    for seed in range(6):
        rng, along = np.random.default_rng(seed), stated.probe.along
        delays = rng.normal(0, 0.08 / stated.pulse.frequency, len(along))
        delays -= np.polyval(np.polyfit(along, delays, 1), along)  # a trend only shifts the image
        true = stated.replace(
            medium=stated.medium.replace(velocity=stated.medium.velocity * [0.98, 1.02][seed % 2]),
            probe=stated.probe.replace(delays=delays.tolist()),
        )
        places = rng.uniform([[-8e-3], [9e-3]], [[8e-3], [25e-3]], (4, 2, 3))
        sizes = rng.uniform(0.4, 1, (4, 3)) * np.exp(2j * np.pi * rng.random((4, 3)))
        frames = np.array(
            [kb.simulate(true, *at, size) for at, size in zip(places, sizes, strict=True)]
        )
        frames += rng.normal(0, 0.1 * np.abs(frames).max(), frames.shape)
        learned = kb.calibrate(frames, stated, ("velocity", "delays"), report=None)
        velocity_error = 100 * abs(learned.medium.velocity / true.medium.velocity - 1)
        rows.append([velocity_error, np.std(learned.probe.delays - delays) / delays.std()])
    table(
        ["over 6 trials", "error of the velocity (%)", "error of the delays, over their spread"],
        [
            [name, *(f"{each:.2f}" for each in pool(rows, axis=0))]
            for name, pool in [("mean", np.mean), ("worst", np.max)]
        ],
    )
    rows = []
    for name in MEASURED if folder else ():
        scores = []
        kb.calibrate(opened(folder, name)[0], report=scores.append)
        rows.append([f"`{name}`", *(f"{each:.2f}" for each in scores[0])])
    table(["capture", "explained before", "after"], rows)


def optimizer(rate: float, num_steps: int) -> keras.optimizers.Optimizer:
    schedule = keras.optimizers.schedules.CosineDecay(rate, num_steps, alpha=0.02)
    return keras.optimizers.Adam(schedule, beta_2=0.98, global_clipnorm=1.0)


def simulated(epochs: int) -> None:
    (fmc, maps), (test_fmc, test_maps), rows = scenes(400, 0), scenes(400, 1000), []
    for name in ("untrained", "SelfSupervised", "supervised"):
        keras.utils.set_random_seed(0)
        solver = kb.BCLISTA(SETUP, NUM_LAYERS, "spectral", variant="plus")
        adam = optimizer(0.03, epochs * len(fmc) // BATCH_SIZE)
        if name == "SelfSupervised":
            trainer = kb.SelfSupervised(solver)
            trainer.compile(adam)
            trainer.fit(fmc, batch_size=BATCH_SIZE, epochs=epochs, verbose=0)
        elif name == "supervised":
            solver.compile(adam, kb.NMSELoss(0.5))
            solver.fit(fmc, maps, BATCH_SIZE, epochs, verbose=0)
        rows.append(
            [name, f"{float(kb.NMSE()(test_maps, solver.predict(test_fmc, verbose=0))):.2f}"]
        )
        print(*rows[-1], flush=True)
    table(["training", "NMSE (dB)"], rows)


def measured(folder: Path, num_steps: int = 40) -> None:
    """The default preset around one measured hole. A quarter of the pairs never trains it."""
    capture, case = opened(folder, "hole_5mhz")
    x, z = (case["flaws"][0][axis] for axis in "xz")
    condition = kb.layers.Condition.for_capture(
        capture, x_range_mm=(x - 4, x + 4), z_range_mm=(z - 3, z + 3)
    )
    setup, fmc = condition.output_setup, np.asarray(condition(capture.fmc()[None]))
    draws = np.triu(np.random.default_rng(0).random(setup.pair_mask.shape))
    is_kept = np.float32(np.maximum(draws, draws.T) > 0.25)[None]
    solver, forward, rows = (
        kb.from_preset("bclista_universal_v2", setup, "factored"),
        kb.ForwardModel(setup),
        [],
    )
    trainer = kb.SelfSupervised(solver)
    trainer.compile(optimizer(0.003, num_steps))
    for name in ("as it ships", "after SelfSupervised"):
        maps = solver.predict({"fmc": fmc, "mask": is_kept}, verbose=0)
        if not rows:  # the samples of the hole's echo
            arrival = np.abs(kb.simulate(setup, 1e-3 * x, 1e-3 * z)).argmax(axis=0)
            periods = (
                np.abs(np.arange(len(fmc[0]))[:, None, None] - arrival)
                * setup.pulse.frequency
                / setup.sampling.rate
            )
            scored = (periods < 3) * (1 - is_kept) * setup.pair_mask
        misfit = np.sum(scored * (fmc - np.asarray(forward(maps))) ** 2) / np.sum(scored * fmc**2)
        size = np.linalg.norm(maps[0], axis=-1)
        rows.append([name, f"{1 - misfit:.3f}", str(np.sum(size > 0.05 * size.max()))])
        if len(rows) == 1:
            trainer.fit({"fmc": fmc, "mask": is_kept}, epochs=num_steps, verbose=0)
    table(
        ["`bclista_universal_v2` on `hole_5mhz`", "held-out echo explained", "pixels within 26 dB"],
        rows,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("calibration", "simulated", "measured"))
    parser.add_argument("folder", type=Path, nargs="?", help="of the measured captures")
    parser.add_argument("--epochs", type=int, default=3)
    given = parser.parse_args()
    if given.what == "calibration":
        calibration(given.folder)
    elif given.what == "simulated":
        simulated(given.epochs)
    else:
        measured(given.folder)


if __name__ == "__main__":
    main()
