"""A run's record on disk: its weights after each epoch, and its learning curve."""

import json
import math
from pathlib import Path
from typing import Any

import keras
from matplotlib.figure import Figure

from keras_bclista import files
from keras_bclista.errors import InputError


class Checkpoint(keras.callbacks.Callback):
    """Saves after every epoch. The history goes first: the weights say how much of it counts."""

    def __init__(self, folder: Path, run: dict[str, Any]) -> None:
        super().__init__()
        self._weights, self._record = folder / "checkpoint.weights.h5", folder / "history.json"
        self._run = json.loads(json.dumps(run))
        self._best = folder / "best.weights.h5"
        self.history: list[dict[str, float]] = []
        self.kept: dict[
            str, float
        ] = {}  # when fine-tuning: the first loss, the best, and its epoch

    def start_from(self, model: keras.Model, val_loss: float) -> None:
        """From here on, keep the best weights too."""
        self.kept = {"first_val_loss": val_loss}
        self._keep(model, 0, val_loss)

    def take_best(self, model: keras.Model) -> None:
        if self.kept:
            model.load_weights(self._best)

    def _keep(self, model: keras.Model, epoch: int, val_loss: float) -> None:
        self.kept |= {"val_loss": val_loss, "epoch": epoch}
        with files.new_file(self._best) as path:
            model.save_weights(path)

    def restore(self, model: keras.Model, steps_per_epoch: int) -> int:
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
        num_epochs = int(model.optimizer.iterations.numpy()) // steps_per_epoch
        self.history, self.kept = record["epochs"][:num_epochs], record.get("kept", {})
        return len(self.history)

    def on_epoch_end(self, epoch: int, logs: dict[str, float]) -> None:
        if not math.isfinite(logs["loss"]):
            raise InputError(f"training diverged in epoch {epoch + 1}; lower the learning rate")
        self.history.append({name: float(value) for name, value in logs.items()})
        if self.kept and logs["val_loss"] < self.kept["val_loss"]:
            self._keep(self.model, epoch + 1, float(logs["val_loss"]))
        record = {"run": self._run, "epochs": self.history, "kept": self.kept}
        with files.new_file(self._record) as path:
            path.write_text(json.dumps(record, indent=1), encoding="utf-8")
        with files.new_file(self._weights) as path:
            self.model.save_weights(path)


def learning_curve(history: list[dict[str, float]]) -> Figure:
    figure = Figure(figsize=(10, 4), dpi=120, layout="constrained")
    epochs = range(1, len(history) + 1)
    labels = {"loss": "loss", "nmse_db": "pooled NMSE (dB)"}
    for axes, (key, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        axes.plot(epochs, [row[key] for row in history], ".-", label="training")
        axes.plot(epochs, [row[f"val_{key}"] for row in history], ".-", label="validation")
        axes.set(xlabel="epoch", ylabel=label)
        axes.grid(alpha=0.3)
        axes.legend()
    return figure
