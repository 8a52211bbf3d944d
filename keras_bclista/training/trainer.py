"""A training run that can be killed and started again."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

import keras
from matplotlib.figure import Figure

from keras_bclista import files
from keras_bclista.errors import InputError
from keras_bclista.models.bclista import BCLISTA
from keras_bclista.training.dataset import SyntheticDataset
from keras_bclista.training.losses import NMSE, FlawLoss, NMSELoss

_VALIDATION_SCENES = 64
# Far from the seeds that people pick, so that no run trains on another's validation scenes.
_VALIDATION_SEED = 2**32
_SCALAR_RATE, _KERNEL_RATE = 0.03, 1e-3


@dataclass(frozen=True)
class Plan:
    """Whatever is None is chosen to suit the model."""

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
    model: BCLISTA, plan: Plan, folder: Path, callbacks: Sequence[keras.callbacks.Callback] = ()
) -> BCLISTA:
    """Train on simulated scenes, or go on with the same run if `folder` holds its checkpoint.

    Writes `model.keras`, `learning_curve.png` and `history.json`.
    """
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

    rate = plan.learning_rate or (_SCALAR_RATE if model.takes_backprojection else _KERNEL_RATE)
    model.compile(
        optimizer=adam(rate, plan.epochs * len(data)),
        loss=_loss(model, plan, data),
        metrics=[NMSE()],
    )
    model.optimizer.build(model.trainable_variables)
    checkpoint = _Checkpoint(
        folder, {"plan": asdict(plan), "model": {**model.get_config(), "name": None}}
    )
    data.epoch = checkpoint.restore(model, len(data))
    if data.epoch < plan.epochs:
        model.fit(
            data,
            validation_data=validation,
            initial_epoch=data.epoch,
            epochs=plan.epochs,
            shuffle=False,
            verbose=0,
            callbacks=[checkpoint, *callbacks],
        )
    with files.new_files(folder) as scratch:
        model.save(scratch / "model.keras")
        learning_curve(checkpoint.history).savefig(scratch / "learning_curve.png")
    return model


def _loss(model: BCLISTA, plan: Plan, data: SyntheticDataset) -> Any:
    name = plan.loss or ("nmse" if data.scenes == "paper" else "flaw")
    if name == "flaw":
        return FlawLoss(model.setup)
    # The paper's update leaves an error in every frame, so there the plain mean does best.
    return NMSELoss(1.0 if model.variant == "paper" else 0.25) if name == "nmse" else name


class _Checkpoint(keras.callbacks.Callback):
    """Saves after every epoch. The history goes first: the weights say how much of it counts."""

    def __init__(self, folder: Path, run: dict[str, Any]) -> None:
        super().__init__()
        self._weights, self._record = folder / "checkpoint.weights.h5", folder / "history.json"
        self._run = json.loads(json.dumps(run))
        self.history: list[dict[str, float]] = []

    def restore(self, model: BCLISTA, steps_per_epoch: int) -> int:
        """The number of epochs already done."""
        if not self._weights.exists():
            return 0
        try:
            record = json.loads(self._record.read_text(encoding="utf-8"))
            same_run = record["run"] == self._run
            if same_run:
                model.load_weights(self._weights)
        except (OSError, ValueError, KeyError) as error:
            raise InputError(
                f"the checkpoint in {self._weights.parent} is damaged; use another --out"
            ) from error
        if not same_run:
            raise InputError(
                f"{self._weights.parent} holds a run with other settings; repeat them to resume, "
                "or use another --out (with --start-from to build on it)"
            )
        self.history = record["epochs"][
            : int(model.optimizer.iterations.numpy()) // steps_per_epoch
        ]
        return len(self.history)

    def on_epoch_end(self, epoch: int, logs: dict[str, float]) -> None:
        if not math.isfinite(logs["loss"]):
            raise InputError(f"training diverged in epoch {epoch + 1}; lower the learning rate")
        self.history.append({name: float(value) for name, value in logs.items()})
        with files.new_file(self._record) as path:
            path.write_text(
                json.dumps({"run": self._run, "epochs": self.history}, indent=1), encoding="utf-8"
            )
        with files.new_file(self._weights) as path:
            self.model.save_weights(path)


def learning_curve(history: list[dict[str, float]]) -> Figure:
    figure = Figure(figsize=(10, 4), dpi=120, layout="constrained")
    epochs = range(1, len(history) + 1)
    for axes, (key, label) in zip(
        figure.subplots(1, 2), [("loss", "loss"), ("nmse_db", "pooled NMSE (dB)")], strict=True
    ):
        axes.plot(epochs, [row[key] for row in history], ".-", label="training")
        axes.plot(epochs, [row[f"val_{key}"] for row in history], ".-", label="validation")
        axes.set(xlabel="epoch", ylabel=label)
        axes.grid(alpha=0.3)
        axes.legend()
    return figure
