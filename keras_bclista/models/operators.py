"""The linear model and its transpose."""

from collections.abc import Collection
from typing import Any

import keras

from keras_bclista.layers.base import Tensor
from keras_bclista.models.base import marked
from keras_bclista.models.distributed import MultiWorkerFit
from keras_bclista.models.operator_model import OperatorModel
from keras_bclista.operators import Transposes, choose_engine, exact_engine, make_engine
from keras_bclista.physics import parameters
from keras_bclista.physics.setup import Setup


def _single_pass_engine(setup: Setup, engine: str, learn: Collection[str] = ()) -> str:
    # The Gram matrix plays no part in one pass between map and capture.
    name = choose_engine(setup, engine, 0, learn)
    return exact_engine(setup) if name == "gram" else name


@keras.saving.register_keras_serializable("keras_bclista")
class ForwardModel(MultiWorkerFit, OperatorModel):
    """`y = A x`: equation (2) of the paper, without its noise.

    Args:
        setup: The probe, pulse, medium, time axis and image grid.
        engine: How the operator is computed: "conv" (the paper's convolutions), "factored", "gram",
            "tiled", "coarse", "spectral", or "auto" for the fastest exact one.
        learn: The physics that trains, on the spectral engine: any of "pulse", "velocity", "gains",
            "delays", "directivity" and "scattering". `learned_setup()` returns it.

    Input:
        (batch, z, x, channel), the reflectivity. It has two channels for I/Q, and one otherwise.
        Or a dict of that `reflectivity` and a (batch, receiver, firing) `mask`.

    Output:
        (batch, time, receiver, transmitter or firing), A-scans in the map's units.
    """

    input_name = "reflectivity"
    output_name = "fmc"

    def __init__(
        self, setup: Setup, engine: str = "auto", *, learn: Collection[str] = (), **kwargs: Any
    ) -> None:
        super().__init__(setup, engine, **kwargs)
        self.learn = parameters.chosen(learn)
        name = _single_pass_engine(setup, engine, self.learn)
        self.operator = make_engine(setup, name, Transposes(count=0), learn=self.learn)

    def call(self, maps: Tensor, training: bool = False) -> Tensor:
        values = self._values(maps)
        return marked(self.operator_for(maps, training).forward(values), maps)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "learn": list(self.learn)}


@keras.saving.register_keras_serializable("keras_bclista")
class AdjointModel(OperatorModel):
    """The back-projection `A^T y`: the exact, unscaled transpose of `ForwardModel`.

    Args:
        setup: The probe, pulse, medium, time axis and image grid.
        engine: How the operator is computed: "conv" (the paper's convolutions), "factored", "gram",
            "tiled", "coarse", "spectral", or "auto" for the fastest exact one.

    Input:
        (batch, time, receiver, transmitter or firing), A-scans in any unit. Or a dict of that `fmc`
        and a (batch, receiver, firing) `mask`.

    Output:
        (batch, z, x, channel).
    """

    def __init__(self, setup: Setup, engine: str = "auto", **kwargs: Any) -> None:
        super().__init__(setup, engine, **kwargs)
        name = _single_pass_engine(setup, engine)
        self.operator = make_engine(setup, name, Transposes(), with_forward=False)

    def call(self, fmc: Tensor, training: bool = False) -> Tensor:
        values = self._values(fmc)
        return marked(self.operator_for(fmc, training).adjoint(values), fmc)
