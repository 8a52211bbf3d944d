"""Trains one update on many setups at once. A run that is killed resumes from its folder."""

from pathlib import Path

import keras

import keras_bclista as kb


def first_data(seed: int, folder: Path) -> kb.MixedDataset:
    return kb.MixedDataset(40, "captures", seed=seed, folder=folder)


def second_data(seed: int, folder: Path) -> kb.MixedDataset:
    return kb.MixedDataset(96, "rays", seed=seed, folder=folder)


def third_data(seed: int, folder: Path) -> kb.MixedDataset:
    return kb.MixedDataset(96, "echoes", seed=seed, folder=folder)


def train_universal(seed: int, epochs: int, folder: Path) -> kb.BCLISTA:
    model = kb.BCLISTA(kb.Setup.demo(), 16, "factored", variant="gated")
    return _trained(model, first_data(seed, folder), epochs, 0.025, kb.FlawLoss(), folder, "auto")


def train_universal_v2(seed: int, epochs: int, folder: Path) -> kb.BCLISTA:
    """Carries the first on to more geometries and flaws, and to the way that it is run."""
    model = kb.from_preset("bclista_universal", engine="factored")
    loss = kb.FlawLoss(floor=0.01)  # as far down as `reconstruct` lists
    return _trained(model, second_data(seed, folder), epochs, 0.01, loss, folder, True)


def train_universal_v3(seed: int, epochs: int, folder: Path) -> kb.BCLISTA:
    """Carries the second on to huddles of full-wave echoes."""
    model = kb.from_preset("bclista_universal_v2", engine="factored")
    loss = kb.FlawLoss(floor=0.01)
    return _trained(model, third_data(seed, folder), epochs, 0.006, loss, folder, True)


def _trained(
    model: kb.BCLISTA,
    data: kb.MixedDataset,
    epochs: int,
    rate: float,
    loss: keras.losses.Loss,
    folder: Path,
    jit_compile: bool | str,
) -> kb.BCLISTA:
    schedule = keras.optimizers.schedules.CosineDecay(rate, epochs * len(data), alpha=0.02)
    optimizer = keras.optimizers.Adam(schedule, beta_2=0.98, global_clipnorm=1.0)
    trainer = kb.MultiSetup(model)
    trainer.compile(optimizer, loss, jit_compile=jit_compile)
    backup = keras.callbacks.BackupAndRestore(folder / "backup", delete_checkpoint=False)
    trainer.fit(data, epochs=epochs, shuffle=False, verbose=2, callbacks=[backup, data.follower()])
    return model.bound_to(model.setup)
