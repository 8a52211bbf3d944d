"""The network that says which of a frame's indications are flaws."""

from collections.abc import Mapping, Sequence
from typing import Any

import keras
import numpy as np
from keras import layers, ops

from keras_bclista.errors import InputError
from keras_bclista.imaging.peaks import MIN_SIGNIFICANCE
from keras_bclista.layers.base import Tensor, float32_policy
from keras_bclista.models.distributed import batch_mean
from keras_bclista.physics.shapes import (
    require_batch,
)

CLASSES = ("flaw", "artefact", "geometry", "noise")
KINDS = ("point", "planar", "planar_from_top", "planar_from_back", "wall_loss")
IGNORED = -1  # a label that no loss counts


class Standardise(layers.Layer):
    """Scales each feature, and holds it within the range that training saw."""

    def __init__(self, count: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.low, self.high, self.mean, self.deviation = (
            self.add_weight((count,), keras.initializers.Constant(value), trainable=False)
            for value in (-10.0, 10.0, 0.0, 1.0)
        )

    def adapt(self, rows: np.ndarray) -> None:
        low, high = np.quantile(rows, [0.002, 0.998], axis=0)
        statistics = low, high, rows.mean(axis=0), rows.std(axis=0) + 0.05
        for weight, values in zip(self.weights, statistics, strict=True):
            weight.assign(values)

    def call(self, values: Tensor) -> Tensor:
        return (ops.minimum(ops.maximum(values, self.low), self.high) - self.mean) / self.deviation


class MessagePassing(layers.Layer):
    """Updates each indication from what the others, and its pairs with them, say of it."""

    def __init__(self, width: int, dropout: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.of_row, self.of_column, self.of_pair, self.mix = (
            layers.Dense(width // 2) for _ in range(4)
        )
        self.hidden, self.update = layers.Dense(2 * width, "relu"), layers.Dense(width)
        self.normalise, self.dropout = layers.LayerNormalization(), layers.Dropout(dropout)

    def call(
        self, state: Tensor, pairs: Tensor, others: Tensor, training: bool = False
    ) -> tuple[Tensor, Tensor]:
        own = self.normalise(state)
        pairs = self.of_pair(pairs) + self.of_row(own)[:, :, None] + self.of_column(own)[:, None]
        pairs = ops.relu(self.mix(ops.relu(pairs)))
        # One source explains an artefact, however many other indications the frame holds.
        heard = ops.max(pairs * others, axis=2)
        hidden = self.hidden(ops.concatenate([own, heard], axis=-1))
        return state + self.update(self.dropout(hidden, training=training)), pairs


@keras.saving.register_keras_serializable("keras_bclista")
class FlawDetector(keras.Model):
    """Says of each indication whether it is a flaw, of which kind, and with which others.

    `from_preset("flaw_detector")` gives the trained one. It has its own loss, so `compile` needs
    only an optimizer; `fit` takes `DetectorExamples`.

    Args:
        features: The names of an indication's features, in the input's order.
        pair_features: The same for a pair of indications.
        width: Of each indication's state.
        num_rounds: Of message passing.
        dropout: The fraction of hidden units that training drops.
        min_significance: The ratio of an echo to the noise and grain around it, below which it is
            not listed, whatever its probability.

    Input:
        A dict of `features` (batch, n, feature), `pair_features` (batch, n, n, pair feature), and
        `is_used` (batch, n), which is 0 for padding.

    Output:
        A dict.

        - `class`: (batch, n, 4), logits of flaw, artefact, geometry and noise.
        - `kind`: (batch, n, 5), logits of a flaw's `KINDS`.
        - `link`: (batch, n, n), the logit that two flaws' indications are of one flaw.
        - `probability`: (batch, n), calibrated so that a flaw's highest is its chance to be real.
    """

    def __init__(
        self,
        features: Sequence[str],
        pair_features: Sequence[str],
        width: int = 64,
        num_rounds: int = 2,
        dropout: float = 0.3,
        min_significance: float = MIN_SIGNIFICANCE,
        **kwargs: Any,
    ) -> None:
        super().__init__(**{**kwargs, "dtype": "float32"})
        self.features = tuple(features)
        self.pair_features = tuple(pair_features)
        self.width = width
        self.num_rounds = num_rounds
        self.dropout = dropout
        self.min_significance = min_significance
        with float32_policy():
            self.scale = Standardise(len(features))
            self.scale_pairs = Standardise(len(pair_features))
            self.jitter = layers.GaussianNoise(dropout)
            self.hidden = layers.Dense(2 * width, "relu")
            self.embed = layers.Dense(width)
            self.rounds = [MessagePassing(width, dropout) for _ in range(num_rounds)]
            self.heads = layers.Dense(len(CLASSES) + len(KINDS))
            self.link = layers.Dense(1)
        self.calibration = self.add_weight(  # the slope and the offset of the flaw's logit
            (2,), lambda shape, dtype: ops.array([1, 0], dtype), trainable=False
        )
        shapes = {"features": (len(features),), "pair_features": (1, len(pair_features))}
        self({name: np.zeros((1, 1, *shape)) for name, shape in (shapes | {"is_used": ()}).items()})

    def compile(self, *args: Any, **kwargs: Any) -> None:
        """Without XLA unless it is asked for: that compiles anew for each number of candidates."""
        if kwargs.get("jit_compile", "auto") == "auto":
            kwargs["jit_compile"] = False
        super().compile(*args, **kwargs)

    def _check(self, inputs: Mapping[str, Tensor]) -> None:
        if not isinstance(inputs, Mapping):
            raise InputError("a FlawDetector takes a dict of features, pair_features and is_used")
        require_batch(inputs.get("is_used"), "is_used", "n", (None,))
        count = inputs["is_used"].shape[1]
        for name, axes, shape in [
            ("features", "n, feature", (count, len(self.features))),
            ("pair_features", "n, n, feature", (count, count, len(self.pair_features))),
        ]:
            require_batch(inputs.get(name), name, axes, shape)

    def call(self, inputs: Mapping[str, Tensor], training: bool = False) -> dict[str, Tensor]:
        self._check(inputs)
        state = self.jitter(self.scale(inputs["features"]), training=training)
        state, pairs = self.embed(self.hidden(state)), self.scale_pairs(inputs["pair_features"])
        others = inputs["is_used"][:, None, :, None]
        for passing in self.rounds:
            state, pairs = passing(state, pairs, others, training=training)
        classes, kinds = ops.split(self.heads(ops.relu(state)), [len(CLASSES)], axis=-1)
        link, shares = self.link(pairs)[..., 0], ops.softmax(classes) + 1e-9
        logit = ops.log(shares[..., 0] / ops.sum(shares[..., 1:], axis=-1))
        return {
            "class": classes,
            "kind": kinds,
            "link": (link + ops.transpose(link, (0, 2, 1))) / 2,
            "probability": ops.sigmoid(self.calibration[0] * logit + self.calibration[1]),
        }

    def compute_loss(
        self, x: Any = None, y: Any = None, y_pred: Any = None, *args: Any, **kwargs: Any
    ) -> Tensor:
        """The mean over frames. Why an indication is no flaw matters less than that it is none."""

        def entropy(labels: Tensor, logits: Tensor) -> Tensor:
            truth = ops.cast(ops.equal(labels[..., None], range(logits.shape[-1])), "float32")
            return -ops.sum(truth * ops.log_softmax(logits), axis=-1)

        classes, is_link = y_pred["class"], ops.stack([0 * y_pred["link"], y_pred["link"]], -1)
        flaw_or_not = ops.stack([classes[..., 0], ops.logsumexp(classes[..., 1:], axis=-1)], -1)
        each = entropy(ops.minimum(y["class"], 1), flaw_or_not) + 0.2 * entropy(y["class"], classes)
        each += 0.4 * entropy(y["kind"], y_pred["kind"])
        num_links = ops.sum(ops.cast(y["link"] != IGNORED, "float32"), axis=2)
        each += ops.sum(entropy(y["link"], is_link), axis=2) / ops.maximum(num_links, 1.0)
        return batch_mean(ops.sum(each * y["weight"], axis=1))

    def get_config(self) -> dict[str, Any]:
        names = ("name", "features", "pair_features", "width", "num_rounds", "dropout")
        return {name: getattr(self, name) for name in (*names, "min_significance")}
