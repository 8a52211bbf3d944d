"""One set of weights, trained across many setups."""

from collections.abc import Callable, Mapping
from typing import Any

import keras
from keras import ops

from keras_bclista.errors import InputError
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.threshold import frame_max, magnitude
from keras_bclista.models.bclista import BCLISTA
from keras_bclista.models.distributed import MultiWorkerFit


@keras.saving.register_keras_serializable("keras_bclista")
class MultiSetup(MultiWorkerFit):
    """Trains a BC-LISTA's layers on any number of setups, as the universal presets were.

    The operator arrives with each batch, as its Gram matrix, so nothing is built or traced again
    for another setup. `MixedDataset` and `CorpusDataset` give such batches. Afterwards,
    `solver.bound_to(setup)` runs on any setup.

    Args:
        solver: A `BCLISTA` whose steps and thresholds train, in place. Its own setup is not used.

    Input:
        A dict, for an operator whose columns have unit norm.

        - `image`: (batch, z, x, channel), the back-projection.
        - `gram`: (1, n, n), the Gram matrix of flat maps in C order. For I/Q maps it may instead be
          (1, 2, pixel, pixel), the real and the imaginary part of the complex one.
        - `overlap`: (1,), its largest eigenvalue.
        - `support`: optionally (batch, z, x, 1), which is 0 where the map must stay zero.

    Output:
        (batch, z, x, channel), in the units of the `image`.
    """

    def __init__(self, solver: BCLISTA, **kwargs: Any) -> None:
        if not (isinstance(solver, BCLISTA) and solver.takes_backprojection):
            raise InputError("MultiSetup takes a BCLISTA whose kernels and physics do not train")
        super().__init__(**{**kwargs, "dtype": "float32"})
        self.solver = solver
        self.built = True

    def call(self, inputs: Mapping[str, Tensor]) -> Tensor:
        if not (isinstance(inputs, Mapping) and inputs.keys() >= {"image", "gram", "overlap"}):
            raise InputError("MultiSetup takes a dict of image, gram and overlap; see MixedDataset")
        peak, support = frame_max(magnitude(inputs["image"])), inputs.get("support")
        image, normal = inputs["image"] / peak, _normal(inputs["gram"][0])

        def residual(maps: Tensor, _: Tensor) -> Tensor:
            return image - (normal(maps) if support is None else support * normal(maps))

        return peak * self.solver.update.run(image, residual, inputs["overlap"][0], True, support)

    def get_config(self) -> dict[str, Any]:
        return {"name": self.name, "solver": keras.saving.serialize_keras_object(self.solver)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "MultiSetup":
        return cls(**{**config, "solver": keras.saving.deserialize_keras_object(config["solver"])})


def _normal(gram: Tensor) -> Callable[[Tensor], Tensor]:
    def of_real(maps: Tensor) -> Tensor:
        rows = ops.matmul(ops.reshape(maps, (-1, gram.shape[0])), gram)
        return ops.reshape(rows, (-1, *maps.shape[1:]))

    def of_complex(maps: Tensor) -> Tensor:
        rows = ops.reshape(ops.transpose(maps, (3, 0, 1, 2)), (2, -1, gram.shape[1]))
        turned = ops.stack([rows[1], -rows[0]])
        product = ops.matmul(rows, gram[0]) + ops.matmul(turned, gram[1])
        return ops.transpose(ops.reshape(product, (2, -1, *maps.shape[1:3])), (1, 2, 3, 0))

    return of_real if len(gram.shape) == 2 else of_complex
