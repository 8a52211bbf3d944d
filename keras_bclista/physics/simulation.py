"""Captures of point scatterers at their true positions, with no grid involved."""

import numpy as np
from numpy.typing import ArrayLike

from keras_bclista.physics import kernels, rays
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.wall import Wall, mirror_echo


def simulate(setup: Setup, x: ArrayLike, z: ArrayLike, amplitude: ArrayLike = 1.0) -> np.ndarray:
    """Equation (1) without noise, as (time, receiver, transmitter).

    Positions are in metres. A complex amplitude is in-phase + 1j * quadrature.
    """
    receivers, transmitters = np.nonzero(np.triu(setup.pair_mask))
    num_samples, rate = setup.sampling.num_samples, setup.sampling.rate
    traces = np.zeros((len(receivers), num_samples + 1), np.float32)
    rows = np.arange(len(receivers))[:, None]
    for across, depth, size in np.broadcast(x, z, amplitude):
        time, gain = rays.one_way(setup, across - setup.probe.element_x, depth)
        arrival = time[receivers] + time[transmitters] + rays.time_offset(setup)
        samples, inside = kernels.samples_around(setup, arrival, setup.pulse.half_duration(1e-6))
        lag = (samples / rate - arrival[:, None]).astype(np.float32)
        echoes = setup.pulse.waveform(lag, 2) @ np.array([size.real, size.imag], np.float32)
        # Samples outside the recording land in a spare last column.
        columns = np.where(inside, samples, num_samples)
        traces[rows, columns] += echoes * (gain[receivers] * gain[transmitters])[:, None]
    fmc = np.zeros((*setup.pair_mask.shape, num_samples), np.float32)
    fmc[receivers, transmitters] = fmc[transmitters, receivers] = traces[:, :-1]
    return np.ascontiguousarray(fmc.transpose(2, 0, 1))


def simulate_wall(setup: Setup, wall: Wall, amplitude: float = 1.0) -> np.ndarray:
    """The mirror echo of a plane, of `amplitude` at normal incidence."""
    first, second = np.indices(setup.pair_mask.shape).reshape(2, -1)
    arrival, gain = mirror_echo(setup, first, second, wall.depth, wall.slope)
    lag = np.arange(setup.sampling.num_samples)[:, None] / setup.sampling.rate - arrival
    echoes = setup.pulse.waveform(lag.astype(np.float32))[..., 0] * (amplitude * gain / gain.max())
    return np.asarray(echoes.reshape(setup.fmc_shape) * setup.pair_mask, np.float32)
