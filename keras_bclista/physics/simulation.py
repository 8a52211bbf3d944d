"""Captures of point scatterers at their true positions, with no grid involved."""

import itertools

import numpy as np
from numpy.typing import ArrayLike

from keras_bclista.physics import kernels, rays
from keras_bclista.physics.setup import Setup, require_setup
from keras_bclista.physics.wall import Wall, mirror_echo

_POINTS_AT_ONCE = 256  # bounds the (point, pair) tables


def simulate(
    setup: Setup, x: ArrayLike, z: ArrayLike, amplitude: ArrayLike = 1.0, view: str | None = None
) -> np.ndarray:
    """The capture of point scatterers: equation (1) of the paper, without noise.

    Args:
        setup: The probe, pulse, medium, time axis and image grid.
        x: (scatterer,), in m from the array's centre.
        z: (scatterer,), in m below it.
        amplitude: Each one's reflectivity. A complex one is in-phase + 1j * quadrature.
        view: The one wave path in which they echo; by default all of the setup's.

    Returns:
        (time, receiver, transmitter or firing).
    """
    require_setup(setup, "simulate")
    receivers = setup.distinct_pairs[1]
    num_samples, rate = setup.sampling.num_samples, setup.sampling.rate
    traces = np.zeros((len(receivers), num_samples + 1), np.float32)
    rows = np.arange(len(receivers))[:, None]
    x, z, amplitude = map(np.ravel, np.broadcast_arrays(x, z, amplitude))
    names = [view] if view else setup.views
    blocks = [slice(start, start + _POINTS_AT_ONCE) for start in range(0, len(x), _POINTS_AT_ONCE)]
    for name, block in itertools.product(names, blocks):
        for arrivals, gains in rays.echoes(setup, x[block], z[block], name):
            for size, arrival, gain in zip(amplitude[block], arrivals, gains, strict=True):
                reach = setup.pulse.half_duration(1e-6)
                samples, inside = kernels.samples_around(setup, arrival, reach)
                lag = (samples / rate - arrival[:, None]).astype(np.float32)
                phasor = (size * gain.conj()).astype(np.complex64).view(np.float32)
                # Samples outside the recording land in a spare last column.
                columns = np.where(inside, samples, num_samples)
                echoes = setup.pulse.waveform(lag, 2) @ phasor.reshape(-1, 2, 1)
                traces[rows, columns] += echoes[..., 0]
    return unfolded(setup, traces[:, :-1])


def unfolded(setup: Setup, traces: np.ndarray) -> np.ndarray:
    """From the (pair, time) traces of `distinct_pairs` to a capture."""
    firings, receivers = setup.distinct_pairs
    fmc = np.zeros((*setup.pair_mask.shape, traces.shape[1]), np.float32)
    fmc[receivers, firings] = traces
    if not setup.firings:
        fmc[firings, receivers] = traces
    return np.ascontiguousarray(fmc.transpose(2, 0, 1))


def simulate_wall(setup: Setup, wall: Wall, amplitude: float = 1.0) -> np.ndarray:
    """The mirror echo of a plane, of `amplitude` at normal incidence."""
    firings, receivers = setup.distinct_pairs
    arrival, gain = mirror_echo(setup, firings, receivers, wall)
    lag = np.arange(setup.sampling.num_samples) / setup.sampling.rate - arrival[:, None]
    sizes = amplitude * gain / np.abs(gain).max()
    return unfolded(setup, (setup.pulse.analytic(lag.astype(np.float32)) * sizes[:, None]).real)
