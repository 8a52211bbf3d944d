"""The linear model and its transpose."""

from typing import Any

import keras

from keras_bclista.layers.base import Tensor
from keras_bclista.layers.engines import Transposes, choose_engine, exact_engine, make_engine
from keras_bclista.models.base import SetupModel, marked
from keras_bclista.physics.setup import Setup


def _single_pass_engine(setup: Setup, engine: str) -> str:
    # The Gram matrix plays no part in one pass between map and capture.
    name = choose_engine(setup, engine, num_steps=0)
    return exact_engine(setup) if name == "gram" else name


@keras.saving.register_keras_serializable("keras_bclista")
class ForwardModel(SetupModel):
    """`y = A x`: equation (2) of the paper, without its noise.

    Args:
        setup: The probe, pulse, medium, time axis and image grid.
        engine: How the operator is computed: "conv" (the paper's convolutions), "factored", "gram",
            "tiled", "coarse", or "auto" for the fastest exact one.

    Input:
        (batch, z, x, channel), the reflectivity. It has two channels for I/Q, and one otherwise.

    Output:
        (batch, time, receiver, transmitter or firing), A-scans in the map's units.
    """

    input_name = "reflectivity"
    output_name = "fmc"

    def __init__(self, setup: Setup, engine: str = "auto", **kwargs: Any) -> None:
        super().__init__(setup, engine, **kwargs)
        self.operator = make_engine(setup, _single_pass_engine(setup, engine), Transposes(count=0))

    def call(self, maps: Tensor) -> Tensor:
        return marked(self.operator.forward(self._checked(maps, "reflectivity")), maps)


@keras.saving.register_keras_serializable("keras_bclista")
class AdjointModel(SetupModel):
    """The back-projection `A^T y`: the exact, unscaled transpose of `ForwardModel`.

    Args:
        setup: The probe, pulse, medium, time axis and image grid.
        engine: How the operator is computed: "conv" (the paper's convolutions), "factored", "gram",
            "tiled", "coarse", or "auto" for the fastest exact one.

    Input:
        (batch, time, receiver, transmitter or firing), A-scans in any unit.

    Output:
        (batch, z, x, channel).
    """

    def __init__(self, setup: Setup, engine: str = "auto", **kwargs: Any) -> None:
        super().__init__(setup, engine, **kwargs)
        name = _single_pass_engine(setup, engine)
        self.operator = make_engine(setup, name, Transposes(), with_forward=False)

    def call(self, fmc: Tensor) -> Tensor:
        return marked(self.operator.adjoint(self._checked(fmc, "fmc")), fmc)
