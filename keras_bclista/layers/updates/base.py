"""The unrolled iteration, whatever its update."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import keras
import numpy as np
from keras import ops
from numpy.typing import ArrayLike

from keras_bclista.layers.base import TableLayer, Tensor, float32_policy
from keras_bclista.layers.loops import repeat


class Iterate(NamedTuple):
    """What a layer is handed. Each is (batch, z, x, channels); `memory` has `memory_size`."""

    maps: Tensor
    previous_maps: Tensor
    previous_residual: Tensor
    memory: Tensor


class Update(TableLayer):
    """What the layers of a BC-LISTA do. Subclass it, and pass the class as `variant`.

    `make_weights` makes all layers' values, each stacked on a first axis: `layer` may be a tensor,
    so index weights with it, and not Python lists.

    Updates work in units that are the same for every setup and gain: the back-projection's peak is
    1, and so is a lone reflector's response at its own pixel. `overlap` is the Lipschitz constant
    in these units: about the number of pixels that see one reflector.

    Args:
        num_layers: Of the network.
        channels: Of a (batch, z, x, channel) map: 2 for I/Q, and 1 otherwise.
        regularization: The first threshold, as a fraction of the back-projection's peak.
        train: Which of "steps" and "thresholds" train.
    """

    memory_size = 1  # values per pixel that pass from layer to layer

    def __init__(
        self, num_layers: int, channels: int, regularization: float, train: Collection[str]
    ) -> None:
        super().__init__(name="update")
        self.num_layers = num_layers
        self._train = frozenset(train)
        with float32_policy():
            self.make_weights(channels, regularization)

    def build_layers(self, map_shape: tuple[int, int, int]) -> None:
        """Keras' layers make their weights on the first call, which must come before loading."""
        image = ops.ones((1, *map_shape), "float32")
        with float32_policy():
            self.run(image, lambda maps, _: image - maps, 1.0, unroll=True)

    def make_weights(self, channels: int, regularization: float) -> None:
        raise NotImplementedError

    def step(
        self, layer: Tensor, state: Iterate, residual: Tensor, overlap: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The next maps from the back-projected `residual`, and the next layer's memory."""
        raise NotImplementedError

    def add_values(self, name: str, part: str, values: np.ndarray) -> keras.Variable:
        return self.add_table(name, values, learned=part in self._train, saved=True)

    def add_per_layer(self, name: str, part: str, initial: ArrayLike) -> keras.Variable:
        """A weight with `initial` for each layer. It trains if `part` is in `train`."""
        return self.add_values(name, part, np.stack([np.asarray(initial, float)] * self.num_layers))

    def run(
        self,
        image: Tensor,
        residual_of: Callable[[Tensor, Tensor], Tensor],
        overlap: Tensor,
        unroll: bool,
        support: Tensor = None,
        iterates: list[Tensor] | None = None,
    ) -> Tensor:
        """From zero through all layers. `residual_of(maps, layer)` is g(y - f(x)).

        The maps stay zero where `support` is. Each layer's are appended to `iterates`.
        """

        def advance(
            layer: Tensor, state: tuple[Tensor, ...], residual: Tensor = None
        ) -> tuple[Tensor, ...]:
            residual = residual_of(state[0], layer) if residual is None else residual
            maps, memory = self.step(layer, Iterate(*state), residual, overlap)
            maps = maps if support is None else maps * support
            if iterates is not None:
                iterates.append(maps)
            return maps, state[0], residual, memory

        zeros = ops.zeros_like(image)
        blank_memory = zeros[..., :1] * np.zeros(self.memory_size, "float32")
        # The residual of an empty map is the image itself, so the first layer needs no operator.
        state = advance(0, (zeros, zeros, image, blank_memory), image)
        return repeat(1, self.num_layers, advance, state, unroll or iterates is not None)[0]
