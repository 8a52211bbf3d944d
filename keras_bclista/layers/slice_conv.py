"""The paper's convolutional model: one Conv1D per slice, and one Conv1DTranspose back.

The paper strides by Nz over the flattened map. A stride of 1 over cells with Nz channels is
the same operation, and runs faster.
"""

from collections.abc import Sequence
from typing import Any

import keras
from keras import ops

from keras_bclista.layers.base import SetupLayer, Tensor
from keras_bclista.layers.slicing import require_slices
from keras_bclista.layers.wide_conv import (
    FixedConv1D,
    FixedConv1DTranspose,
    WideConv1D,
    WideConv1DTranspose,
)
from keras_bclista.physics import kernels
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.shapes import (
    MAP_AXES,
    require_batch,
)


def _convolution(kind: type, setup: Setup, index: int, inputs: int, filters: int) -> Any:
    layer = kind(
        filters,
        kernel_size=kernels.kernel_shape(setup, index)[0],
        use_bias=False,
        data_format="channels_last",
        kernel_initializer=lambda shape, dtype: kernels.slice_kernel(setup, index),
        dtype="float32",
        name=f"slice_{index}",
    )
    layer.build((None, None, inputs))
    return layer


def _to_cells(setup: Setup, maps: Tensor) -> Tensor:
    """(batch, z, x, channel) to (batch, cell, channel), with empty cells between wide pixels."""
    (columns, elements), (cells, channels) = setup.lateral_period, kernels.cell_shape(setup)
    padding = [(0, 0), (0, -setup.grid.num_x % columns), (0, 0), (0, 0)]
    filled = ops.pad(ops.transpose(maps, (0, 2, 1, 3)), padding)
    filled = ops.reshape(filled, (-1, (cells - 1) // elements + 1, 1, channels))
    spread = ops.pad(filled, [(0, 0), (0, 0), (0, elements - 1), (0, 0)])
    return ops.reshape(spread, (-1, cells + elements - 1, channels))[:, :cells]


def _from_cells(setup: Setup, cells: Tensor) -> Tensor:
    (columns, elements), (num_z, num_x, channels) = setup.lateral_period, setup.map_shape
    padded_x = num_x + -num_x % columns
    maps = ops.reshape(cells[:, ::elements], (-1, padded_x, num_z, channels))
    return ops.transpose(maps[:, :num_x], (0, 2, 1, 3))


@keras.saving.register_keras_serializable("keras_bclista")
class SliceConv1D(SetupLayer):
    """The forward model f. `convolutions[s]` is the `keras.layers.Conv1D` of slice s.

    Args:
        setup: The probe, pulse, medium, time axis and image grid.
        learn_kernels: Whether they train. They start as the setup's physics.

    Input:
        (batch, z, x, channel), the reflectivity. It has two channels for I/Q, and one otherwise.

    Output:
        A list with a tensor for each slice s, of shape (batch, elements - s, time).
    """

    def __init__(self, setup: Setup, learn_kernels: bool = False, **kwargs: Any) -> None:
        super().__init__(setup, **kwargs)
        kernels.require_convolution(setup, type(self).__name__)
        self.learn_kernels = learn_kernels
        kind = WideConv1D if learn_kernels else FixedConv1D
        _, channels, num_samples = kernels.kernel_shape(setup, 0)
        self.convolutions = [
            _convolution(kind, setup, index, channels, num_samples)
            for index in range(setup.probe.num_elements)
        ]

    def call(self, maps: Tensor) -> list[Tensor]:
        require_batch(maps, "maps", MAP_AXES, self.setup.map_shape)
        cells = _to_cells(self.setup, maps)
        slices = []
        for index, convolution in enumerate(self.convolutions):
            padding = self.setup.probe.num_elements - index - 1
            padded = ops.pad(cells, [(0, 0), (padding, padding), (0, 0)])
            slices.append(convolution(padded))
        return slices

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "learn_kernels": self.learn_kernels}


@keras.saving.register_keras_serializable("keras_bclista")
class SliceConv1DTranspose(SetupLayer):
    """The adjoint, with one map from each slice. `convolutions[s]` is a `Conv1DTranspose`.

    Args:
        setup: The probe, pulse, medium, time axis and image grid.
        learn_kernels: Whether they train. They start as the exact transpose of `SliceConv1D`.

    Input:
        A list with a tensor for each slice s, of shape (batch, elements - s, time).

    Output:
        (batch, slice, z, x, channel).
    """

    def __init__(self, setup: Setup, learn_kernels: bool = False, **kwargs: Any) -> None:
        super().__init__(setup, **kwargs)
        kernels.require_convolution(setup, type(self).__name__)
        self.learn_kernels = learn_kernels
        kind = WideConv1DTranspose if learn_kernels else FixedConv1DTranspose
        _, channels, num_samples = kernels.kernel_shape(setup, 0)
        self.convolutions = [
            _convolution(kind, setup, index, num_samples, channels)
            for index in range(setup.probe.num_elements)
        ]

    def call(self, slices: Sequence[Tensor]) -> Tensor:
        require_slices(slices, self.setup)
        num_cells, channels = kernels.cell_shape(self.setup)
        images = []
        for index, (convolution, traces) in enumerate(zip(self.convolutions, slices, strict=True)):
            padding = self.setup.probe.num_elements - index - 1
            images.append(convolution(traces)[:, padding : padding + num_cells])
        cells = ops.reshape(ops.stack(images, axis=1), (-1, num_cells, channels))
        return ops.reshape(_from_cells(self.setup, cells), (-1, len(images), *self.setup.map_shape))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "learn_kernels": self.learn_kernels}
