"""Rebuild a preset in saved_models/ from its seed. A run that is killed resumes."""

import argparse
import subprocess
import sys
from pathlib import Path

from universal import (
    first_data,
    second_data,
    third_data,
    train_universal,
    train_universal_v2,
    train_universal_v3,
)

import keras_bclista as kb

ROOT = Path(__file__).parents[1]
SEED = 0
LONE_HOLES = "corpus --start 20000 --count 40 --split training"


def bcfista_paper_64(work: Path) -> kb.BCFISTA:
    return kb.BCFISTA(kb.Setup.paper(64), num_iterations=5, regularization=0.1)


def bclista_paper_64(work: Path) -> kb.BCLISTA:
    return kb.train(kb.BCLISTA(kb.Setup.paper(64), 5), kb.Plan(epochs=12, seed=SEED), work)


def bclista_conv_16(work: Path) -> kb.BCLISTA:
    setup = kb.Setup.paper(16)
    scalars = kb.train(kb.BCLISTA(setup, 5), kb.Plan(epochs=10, seed=SEED), work / "scalars")
    model = kb.BCLISTA(setup, 5, "conv", train=("steps", "thresholds", "aggregator", "kernels"))
    model.update.set_weights(scalars.update.get_weights())
    return kb.train(model, kb.Plan(epochs=5, seed=SEED + 1), work / "kernels")


def bclista_plus_64(work: Path) -> kb.BCLISTA:
    # The same scatterers in a quarter of the pixels give four times the close pairs to learn from.
    small = kb.BCLISTA(kb.Setup.paper(32), 10, variant="plus")
    return kb.train(small, kb.Plan(epochs=40, seed=SEED), work / "32").bound_to(kb.Setup.paper(64))


def bclista_plus_128(work: Path) -> kb.BCLISTA:
    # The paper's setups share their f-number and pixel size, so the values carry over.
    return kb.from_preset("bclista_plus_64").bound_to(kb.Setup.paper(128), "factored")


def bclista_universal(work: Path) -> kb.BCLISTA:
    return train_universal(SEED, 24, work)


def bclista_plus_64_v2(work: Path) -> kb.BCLISTA:
    small = kb.BCLISTA(kb.Setup.paper(24), 16, variant="neighbours")
    plan = kb.Plan("huddled", epochs=100, batch_size=8, learning_rate=0.01, seed=SEED)
    return kb.train(small, plan, work, jit_compile=True).bound_to(kb.Setup.paper(64))


def bclista_plus_128_v2(work: Path) -> kb.BCLISTA:
    return kb.from_preset("bclista_plus_64_v2").bound_to(kb.Setup.paper(128), "factored")


def bclista_universal_v2(work: Path) -> kb.BCLISTA:
    return train_universal_v2(SEED, 40, work)


def bclista_universal_v3(work: Path) -> kb.BCLISTA:
    subprocess.run([sys.executable, "-m", "keras_bclista", *LONE_HOLES.split()], check=True)
    return train_universal_v3(SEED, 20, work)


RANGES = {
    bclista_universal: first_data(SEED, ROOT).trained_range,
    bclista_universal_v2: second_data(SEED, ROOT).trained_range,
    bclista_universal_v3: third_data(SEED, ROOT).trained_range,
}
PRESETS = {
    bcfista_paper_64: "The paper's baseline: 5 steps of BC-FISTA at 64 elements.",
    bclista_paper_64: "5 layers of the paper's update at 64 elements.",
    bclista_conv_16: "The paper's network with trained Conv1DTranspose kernels, at 16 elements.",
    bclista_plus_64: "10 layers for the paper's problem at 64 elements.",
    bclista_plus_128: "10 layers for the paper's problem at 128 elements.",
    bclista_universal: "For measured captures: binds to any probe, material and grid.",
    bclista_plus_64_v2: "Our best on the paper's problem at 64 elements.",
    bclista_plus_128_v2: "Our best on the paper's problem at 128 elements.",
    bclista_universal_v2: "The default, for measured captures: any probe, wedge or plane wave.",
    bclista_universal_v3: "For measured captures with close flaws: trained on full-wave echoes.",
}


if __name__ == "__main__":
    recipes = {recipe.__name__: recipe for recipe in PRESETS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=recipes)
    parser.add_argument(
        "--work", type=Path, default=ROOT / "out" / "recipes", help="for checkpoints"
    )
    arguments = parser.parse_args()
    recipe = recipes[arguments.name]
    kb.save_preset(
        recipe(arguments.work / arguments.name),
        ROOT / "saved_models" / arguments.name,
        PRESETS[recipe],
        RANGES.get(recipe),
    )
