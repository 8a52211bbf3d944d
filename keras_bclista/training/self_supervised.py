"""Training without labels, by hiding pairs and predicting them."""

from collections.abc import Mapping
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_bclista.errors import InputError
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.threshold import magnitude
from keras_bclista.models.distributed import MultiWorkerFit, batch_mean
from keras_bclista.models.solver import Solver, unit_of
from keras_bclista.physics import rays

_FRAME = (1, 2, 3)
_POWER = 0.5  # of each frame's misfit, so that neither the loud frames nor the faint ones decide


@keras.saving.register_keras_serializable("keras_bclista")
class SelfSupervised(MultiWorkerFit):
    """Trains a solver on frames alone: `compile(optimizer)`, and `fit(frames)`.

    In each step, the solver sees only some of each frame's pairs. The loss is how far the forward
    model of its map misses the hidden ones, whose noise it cannot know. A pair and its reverse are
    hidden together. Called or exported, it is the solver on whole frames.

    Args:
        solver: A `BCLISTA`, which trains in place, with its physics if that is in its `train`.
        hidden: The fraction of the pairs that it must predict.
        sparsity: The weight of the map's L1 norm over its L2 norm. No pair tells two close pixels
            apart, so without it a blurred map does as well as a sharp one.
        seed: Of the choice of pairs. Validation always hides the same ones.

    Input:
        (batch, time, receiver, transmitter or firing), or a dict of that `fmc` and its `mask`.
        Measured frames come through `layers.Condition` first. Targets serve only the metrics.

    Output:
        (batch, z, x, channel).
    """

    def __init__(
        self,
        solver: Solver,
        hidden: float = 0.25,
        sparsity: float = 0.02,
        seed: int = 0,
        **kwargs: Any,
    ) -> None:
        if not isinstance(solver, Solver):
            raise InputError(f"SelfSupervised takes a BCLISTA, not a {type(solver).__name__}")
        if not (0 < hidden < 1 and sparsity >= 0):
            raise InputError("hidden must lie between 0 and 1, and sparsity must not be negative")
        super().__init__(**{**kwargs, "dtype": "float32"})
        self.solver = solver
        self.hidden = hidden
        self.sparsity = sparsity
        self.seed = seed
        self.generator = keras.random.SeedGenerator(seed)
        self.built = True

    def call(self, inputs: Tensor, training: bool = False) -> Tensor:
        return self.solver(inputs)

    def compute_loss(
        self,
        x: Any = None,
        y: Any = None,
        y_pred: Any = None,
        sample_weight: Any = None,
        training: bool = True,
    ) -> Tensor:
        setup, inputs = self.solver.setup, x if isinstance(x, Mapping) else {"fmc": x}
        fmc = ops.cast(inputs["fmc"], "float32")
        fmc /= unit_of(fmc)
        recorded = ops.cast(inputs.get("mask", 1.0), "float32") * setup.pair_mask.astype("float32")
        hidden = recorded * self._hidden_pairs(fmc, training)
        maps = self.solver({"fmc": fmc, "mask": recorded - hidden}, training=training)

        operator = self.solver.operator_for({"fmc": fmc, "mask": hidden}, training)
        norms = np.float32(rays.sensitivity(setup)[..., None])
        wanted = fmc * hidden[:, None]
        error = ops.sum(ops.square(operator.forward(maps) - wanted), _FRAME)
        strengths = magnitude(maps * norms)
        misfit = (error / (ops.sum(ops.square(wanted), _FRAME) + 1e-30) + 1e-6) ** _POWER
        spread = ops.sum(strengths, _FRAME) / ops.sqrt(
            ops.sum(ops.square(strengths), _FRAME) + 1e-12
        )
        losses = misfit + self.sparsity * spread
        return batch_mean(losses, sample_weight)

    def _hidden_pairs(self, fmc: Tensor, training: bool) -> Tensor:
        """(batch, receiver, firing)"""
        seed = self.generator if training else self.seed
        draws = keras.random.uniform(ops.shape(fmc[:, 0]), dtype="float32", seed=seed)
        if not self.solver.setup.firings:
            is_upper = np.tri(draws.shape[1], dtype=bool)
            draws = ops.where(is_upper, draws, ops.transpose(draws, (0, 2, 1)))
        return ops.cast(draws < self.hidden, "float32")

    def get_config(self) -> dict[str, Any]:
        config = {name: getattr(self, name) for name in ("name", "hidden", "sparsity", "seed")}
        return {**config, "solver": keras.saving.serialize_keras_object(self.solver)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "SelfSupervised":
        return cls(**{**config, "solver": keras.saving.deserialize_keras_object(config["solver"])})
