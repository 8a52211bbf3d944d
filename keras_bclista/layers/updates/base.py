"""The unrolled iteration, whatever its update."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import keras
import numpy as np
from keras import ops
from numpy.typing import ArrayLike

from keras_bclista.layers.base import TableLayer, Tensor


class Iterate(NamedTuple):
    maps: Tensor
    previous_maps: Tensor
    previous_residual: Tensor
    memory: Tensor


class Update(TableLayer):
    """All layers' values, each stacked on a first axis so that a loop can run the layers.

    Updates work in units that are the same for every setup and gain: the back-projection's
    peak is 1, and so is a lone reflector's response at its own pixel. `overlap` is the
    Lipschitz constant in these units: about the number of pixels that see one reflector.
    """

    memory_size = 1  # values per pixel that pass from layer to layer

    def __init__(
        self, num_layers: int, channels: int, regularization: float, train: Collection[str]
    ) -> None:
        super().__init__(name="update")
        self.num_layers = num_layers
        self._train = frozenset(train)
        self.make_weights(channels, regularization)
        self.build()

    def make_weights(self, channels: int, regularization: float) -> None:
        raise NotImplementedError

    def step(
        self, layer: Tensor, state: Iterate, residual: Tensor, overlap: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The next maps, and the memory to hand to the next layer."""
        raise NotImplementedError

    def add_values(self, name: str, part: str, values: np.ndarray) -> keras.Variable:
        return self.add_table(name, values, learned=part in self._train, saved=True)

    def add_per_layer(self, name: str, part: str, initial: ArrayLike) -> keras.Variable:
        return self.add_values(name, part, np.stack([np.asarray(initial, float)] * self.num_layers))

    def run(
        self,
        image: Tensor,
        residual_of: Callable[[Tensor, Tensor], Tensor],
        overlap: Tensor,
        unroll: bool,
    ) -> Tensor:
        """From zero through all layers. `residual_of(maps, layer)` is g(y - f(x)).

        A loop keeps the graph small; unrolled, it differentiates faster.
        """

        def advance(
            layer: Tensor, state: tuple[Tensor, ...], residual: Tensor = None
        ) -> tuple[Tensor, ...]:
            residual = residual_of(state[0], layer) if residual is None else residual
            maps, memory = self.step(layer, Iterate(*state), residual, overlap)
            return maps, state[0], residual, memory

        zeros = ops.zeros_like(image)
        blank_memory = zeros[..., :1] * np.zeros(self.memory_size, "float32")
        # The residual of an empty map is the image itself, so the first layer needs no operator.
        state = advance(0, (zeros, zeros, image, blank_memory), image)
        if not unroll and self.num_layers > 1:
            return ops.fori_loop(1, self.num_layers, advance, state)[0]
        for layer in range(1, self.num_layers):
            state = advance(layer, state)
        return state[0]
