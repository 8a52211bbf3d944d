"""The operator of one call, in which each frame has its own recorded pairs."""

import numpy as np
from keras import ops

from keras_bclista.layers.base import Tensor
from keras_bclista.operators.base import Engine
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup


class MaskedOperator:
    """Any engine with a (batch, receiver, firing) mask on its captures. It saves no work."""

    def __init__(self, engine: Engine, mask: Tensor) -> None:
        self._engine = engine
        self.mask = mask * engine.setup.pair_mask.astype("float32")

    def forward(self, maps: Tensor) -> Tensor:
        return self._engine.forward(maps) * self.mask[:, None]

    def adjoint(self, fmc: Tensor, transpose: int = 0) -> Tensor:
        return self._engine.adjoint(fmc * self.mask[:, None], transpose)

    def normal(self, maps: Tensor, transpose: int = 0) -> Tensor:
        return self.adjoint(self._engine.forward(maps), transpose)

    def energy_share(self) -> Tensor:
        """(batch, 1, 1, 1): a typical column's squared norm, over that in the engine's setup."""
        total = ops.sum(self.mask, axis=(1, 2)) / float(self._engine.setup.pair_mask.sum())
        return ops.reshape(total, (-1, 1, 1, 1))

    def loudness(self) -> Tensor:
        """(batch, z, x, 1): the mean square of each pixel's echoes, over that in the setup."""
        setup = self._engine.setup
        out, back = (np.float32(np.abs(each) ** 2) for each in one_way_gains(setup))
        return relative_loudness(setup, self.mask, (out, back), (out, back))


def one_way_gains(setup: Setup) -> tuple[np.ndarray, np.ndarray]:
    """(firing, pixel) out and (receiver, pixel) back, for the pixels of each view in turn."""
    routes = rays.grid_routes(setup)
    out, back = (np.concatenate([route[side] for route in routes]) for side in (1, 3))
    return out.reshape(-1, out.shape[-1]).T, back.reshape(-1, back.shape[-1]).T


def relative_loudness(
    setup: Setup, mask: Tensor, powers: tuple[Tensor, Tensor], in_setup: tuple[Tensor, Tensor]
) -> Tensor:
    """(batch, z, x, 1), from the squares of `one_way_gains` as they are and as they were."""

    def mean_square(mask: Tensor, out: Tensor, back: Tensor) -> Tensor:
        shares = mask / ops.maximum(ops.sum(mask, axis=(1, 2), keepdims=True), 1e-6)
        return ops.sum(ops.matmul(shares, out) * back, axis=1)

    usual = mean_square(ops.convert_to_tensor(setup.pair_mask[None], "float32"), *in_setup)
    # As in `rays.sensitivity`, a pixel that nothing hears is not amplified without bound.
    floor = 1e-8 * ops.max(usual)
    ratio = ops.maximum(mean_square(mask, *powers), floor) / ops.maximum(usual, floor)
    return ops.reshape(ratio, (-1, *setup.map_shape[:2], 1))
