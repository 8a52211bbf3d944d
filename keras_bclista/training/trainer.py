"""A training run that can be killed and started again."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

import keras

from keras_bclista import files
from keras_bclista.errors import InputError
from keras_bclista.models.bclista import BCLISTA
from keras_bclista.training.checkpoint import Checkpoint, learning_curve
from keras_bclista.training.dataset import SyntheticDataset
from keras_bclista.training.losses import NMSE, FlawLoss, NMSELoss

_VALIDATION_SCENES = 64
# Far from the seeds that people pick, so that no run trains on another's validation scenes.
_VALIDATION_SEED = 2**32
_SCALAR_RATE, _KERNEL_RATE = 0.03, 1e-3
_FINE_TUNING_SHARE = 0.1


@dataclass(frozen=True)
class Plan:
    """A run of `train`. Whatever is None is chosen to suit the model.

    Args:
        scenes: As in `SyntheticDataset`, as are `scenes_per_epoch`, `batch_size` and `snr_db`.
        epochs: Over which the learning rate decays.
        scenes_per_epoch: New ones in each.
        batch_size: In scenes.
        learning_rate: Adam's first.
        loss: `NMSELoss`, `FlawLoss` or the mean squared error.
        snr_db: Of the scenes.
        seed: Of the scenes.
    """

    scenes: str | None = None
    epochs: int = 20
    scenes_per_epoch: int = 800
    batch_size: int = 16
    learning_rate: float | None = None
    loss: Literal["nmse", "flaw", "mse"] | None = None
    snr_db: float | None = None
    seed: int = 0


def adam(rate: float, num_steps: int) -> keras.optimizers.Optimizer:
    """Adam with a cosine decay, and a short memory because the gradients' size changes fast."""
    schedule = keras.optimizers.schedules.CosineDecay(rate, num_steps, alpha=0.02)
    return keras.optimizers.Adam(schedule, beta_2=0.98, global_clipnorm=1.0)


def train(
    model: BCLISTA,
    plan: Plan,
    folder: Path,
    progress: Callable[[int, int, str], None] = print,
    *,
    fine_tune: bool = False,
    jit_compile: bool | str = "auto",
) -> BCLISTA:
    """Train on simulated scenes, or go on with the same run if `folder` holds its checkpoint.

    This is what `bclista train` runs.

    Args:
        model: It trains in place.
        plan: The scenes, the loss and the length of the run.
        folder: For the checkpoint, `model.keras`, `learning_curve.png` and `history.json`.
        progress: Gets (epochs done, epochs, a few words).
        fine_tune: Start gently, and end with the weights that validated best, which may be the
            first ones.
        jit_compile: As in `compile`.

    Returns:
        The model.
    """
    folder = Path(folder)
    if plan.epochs < 1 or not (plan.learning_rate is None or 0 < plan.learning_rate < math.inf):
        raise InputError("epochs and the learning rate must be positive")
    if not model.trainable_weights:
        raise InputError("the model has nothing to train; name at least one part to train")
    files.require_writable(folder, folder=True)
    shared: dict[str, Any] = {"batch_size": plan.batch_size, "snr_db": plan.snr_db}
    data = SyntheticDataset(
        model.setup, plan.scenes, scenes_per_epoch=plan.scenes_per_epoch, seed=plan.seed, **shared
    )
    validation = SyntheticDataset(
        model.setup,
        plan.scenes,
        scenes_per_epoch=_VALIDATION_SCENES,
        seed=_VALIDATION_SEED + plan.seed,
        fixed=True,
        **shared,
    )
    if model.takes_backprojection:
        data, validation = data.backprojected(model), validation.backprojected(model)

    rate = _SCALAR_RATE if model.takes_backprojection else _KERNEL_RATE
    rate = plan.learning_rate or rate * (_FINE_TUNING_SHARE if fine_tune else 1)
    model.compile(
        optimizer=adam(rate, plan.epochs * len(data)),
        loss=_loss(model, plan, data),
        metrics=[NMSE()],
        jit_compile=jit_compile,
    )
    model.optimizer.build(model.trainable_variables)
    run = {"plan": asdict(plan), "model": {**model.get_config(), "name": None}}
    checkpoint = Checkpoint(folder, run)
    data.epoch = checkpoint.restore(model, len(data))
    if fine_tune and not data.epoch:
        checkpoint.start_from(
            model, model.evaluate(validation, verbose=0, return_dict=True)["loss"]
        )

    def report(epoch: int, logs: dict[str, float]) -> None:
        figures = f"validation loss {logs['val_loss']:.4g}, NMSE {logs['val_nmse_db']:.1f} dB"
        progress(epoch + 1, plan.epochs, figures)

    if data.epoch < plan.epochs:
        model.fit(
            data,
            validation_data=validation,
            initial_epoch=data.epoch,
            epochs=plan.epochs,
            shuffle=False,
            verbose=0,
            callbacks=[checkpoint, keras.callbacks.LambdaCallback(on_epoch_end=report)],
        )
    checkpoint.take_best(model)
    with files.new_files(folder) as scratch:
        model.save(scratch / "model.keras")
        learning_curve(checkpoint.history).savefig(scratch / "learning_curve.png")
    return model


def _loss(model: BCLISTA, plan: Plan, data: SyntheticDataset) -> Any:
    name = plan.loss or ("nmse" if data.on_grid else "flaw")
    if name == "flaw":
        return FlawLoss(model.setup)
    # The paper's update leaves an error in every frame, so there the plain mean does best.
    return NMSELoss(1.0 if model.variant == "paper" else 0.25) if name == "nmse" else name
