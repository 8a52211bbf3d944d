"""The paper's convolution kernels: the unique blocks of each slice's Block-Toeplitz matrix.

A convolution steps one pitch at a time, so the map is cut into cells one pitch wide. Its
channels are the (sub-pitch column, depth, I/Q) values inside a cell.
"""

import math

import numpy as np

from keras_bclista.errors import InputError
from keras_bclista.physics import rays, scattering
from keras_bclista.physics.setup import Setup


def require_convolution(setup: Setup, user: str) -> None:
    if cause := setup.breaks_convolution:
        raise InputError(
            f"{user} needs the paper's convolution, which does not hold with {cause}; "
            "use the auto or the tiled engine"
        )


def cell_shape(setup: Setup) -> tuple[int, int]:
    """(cells, channels) of the map as the convolutions see it."""
    columns, elements = setup.lateral_period
    cells = (math.ceil(setup.grid.num_x / columns) - 1) * elements + 1
    return cells, columns * setup.grid.num_z * setup.channels


def kernel_shape(setup: Setup, slice_index: int) -> tuple[int, int, int]:
    """(unique blocks, channels, time)"""
    cells, channels = cell_shape(setup)
    num_pairs = setup.probe.num_elements - slice_index
    return cells + num_pairs - 1, channels, setup.sampling.num_samples


def slice_kernel(setup: Setup, slice_index: int) -> np.ndarray:
    """The kernel of the slice whose receivers are `slice_index` elements past its transmitters."""
    probe, grid, sampling = setup.probe, setup.grid, setup.sampling
    shape = kernel_shape(setup, slice_index)
    cells_from_transmitter = np.arange(shape[0]) - (probe.num_elements - slice_index - 1)
    within_cell = grid.x_start + np.arange(setup.lateral_period[0]) * grid.x_step
    lateral = cells_from_transmitter[:, None] * probe.pitch + within_cell - probe.element_x[0]
    lateral = lateral[..., None]
    arrival, amplitude = rays.echo(setup, lateral, lateral - slice_index * probe.pitch, grid.z)

    samples, inside = samples_around(setup, arrival.ravel(), setup.pulse.half_duration())
    values = setup.pulse.waveform(samples / sampling.rate - arrival.reshape(-1, 1), setup.channels)
    values = scattering.scaled(values, amplitude.reshape(-1, 1))
    kernel = np.zeros((arrival.size, setup.channels, sampling.num_samples), np.float32)
    kernel[np.nonzero(inside)[0], :, samples[inside]] = values[inside]
    return kernel.reshape(shape)


def samples_around(
    setup: Setup, arrival: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Sample numbers within `reach` of each arrival, on a new last axis, and which exist."""
    half = math.ceil(reach * setup.sampling.rate)
    nearest = np.rint(arrival * setup.sampling.rate).astype(int)
    samples = nearest[..., None] + np.arange(-half, half + 1)
    return samples, (samples >= 0) & (samples < setup.sampling.num_samples)
