"""Between a capture and its diagonal slices."""

import itertools
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_bclista.errors import InputError
from keras_bclista.layers.base import SetupLayer, Tensor
from keras_bclista.physics import kernels
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.shapes import (
    FMC_AXES,
    require_batch,
)


def _pairs(num_elements: int) -> tuple[np.ndarray, np.ndarray]:
    """The receiver and the transmitter of every A-scan of slice 0, then slice 1, and so on."""
    transmitters, receivers = np.triu_indices(num_elements)
    order = np.argsort(receivers - transmitters, kind="stable")
    return receivers[order], transmitters[order]


def require_slices(slices: Sequence[Tensor], setup: Setup) -> None:
    num_samples, count, _ = setup.fmc_shape
    if not isinstance(slices, list | tuple) or len(slices) != count:
        raise InputError(f"slices must be a list of {count} tensors, as SliceCapture returns")
    for index, traces in enumerate(slices):
        require_batch(traces, f"slices[{index}]", "pair, time", (count - index, num_samples))


@keras.saving.register_keras_serializable("keras_bclista")
class SliceCapture(SetupLayer):
    """Cuts a capture into slices: slice s holds the pairs whose elements lie s apart.

    Reciprocal traces are averaged. Dead and missing pairs become zero.

    Args:
        setup: The probe, pulse, medium, time axis and image grid.

    Input:
        (batch, time, receiver, transmitter).

    Output:
        A list with a tensor for each slice s, of shape (batch, elements - s, time).
    """

    def __init__(self, setup: Setup, **kwargs: Any) -> None:
        super().__init__(setup, **kwargs)
        kernels.require_convolution(setup, type(self).__name__)
        count = setup.probe.num_elements
        receivers, transmitters = _pairs(count)
        self.pairs = self.add_table("pairs", receivers * count + transmitters)
        self.mirrors = self.add_table("mirrors", transmitters * count + receivers)
        self.halves = self.add_table("halves", setup.pair_mask[receivers, transmitters, None] / 2)

    def call(self, fmc: Tensor) -> list[Tensor]:
        require_batch(fmc, "fmc", FMC_AXES, self.setup.fmc_shape)
        num_samples, count, _ = self.setup.fmc_shape
        traces = ops.transpose(ops.reshape(fmc, (-1, num_samples, count**2)), (0, 2, 1))
        both = ops.take(traces, self.pairs, axis=1) + ops.take(traces, self.mirrors, axis=1)
        averaged = both * self.halves
        bounds = np.cumsum([0, *range(count, 0, -1)]).tolist()
        return [averaged[:, start:stop] for start, stop in itertools.pairwise(bounds)]


@keras.saving.register_keras_serializable("keras_bclista")
class AssembleCapture(SetupLayer):
    """Puts each slice on its two diagonals of a capture. Dead and missing pairs become zero.

    Args:
        setup: The probe, pulse, medium, time axis and image grid.

    Input:
        A list with a tensor for each slice s, of shape (batch, elements - s, time).

    Output:
        (batch, time, receiver, transmitter).
    """

    def __init__(self, setup: Setup, **kwargs: Any) -> None:
        super().__init__(setup, **kwargs)
        kernels.require_convolution(setup, type(self).__name__)
        receivers, transmitters = _pairs(setup.probe.num_elements)
        places = np.empty(setup.pair_mask.shape, int)
        places[receivers, transmitters] = places[transmitters, receivers] = range(len(receivers))
        self.places = self.add_table("places", places)
        self.recorded = self.add_table("recorded", setup.pair_mask)

    def call(self, slices: Sequence[Tensor]) -> Tensor:
        require_slices(slices, self.setup)
        traces = ops.take(ops.concatenate(slices, axis=1), self.places, axis=1)
        return ops.transpose(traces, (0, 3, 1, 2)) * self.recorded
