"""Other ways to image the paper's problem, each in float32 on all cores."""

import os
from collections.abc import Callable

# PyLops runs on one core unless this is set.
os.environ.setdefault("NUMBA_NUM_THREADS", str(os.cpu_count()))

import numpy as np
import scipy.fft

try:
    import numba
    import pylops
except ImportError as error:
    raise SystemExit(f"{error}; run pip install '.[benchmarks]'") from None

import keras_bclista as kb
from keras_bclista.physics import rays


def kirchhoff(setup: kb.Setup) -> pylops.LinearOperator:
    """From an (x, z) map to (transmitter, receiver, time)."""
    half = round(setup.pulse.half_duration(1e-4) * setup.sampling.rate)
    wavelet = setup.pulse.waveform(np.arange(-half, half + 1) / setup.sampling.rate)[:, 0]
    elements = np.stack([setup.probe.element_x, 0 * setup.probe.element_x])
    return pylops.waveeqprocessing.Kirchhoff(
        setup.grid.z,
        setup.grid.x,
        setup.sampling.times,
        elements,
        elements,
        setup.medium.velocity,
        wavelet.astype("float32"),
        half,
        mode="analytic",
        engine="numba",
        dtype="float32",
    )


def dense(setup: kb.Setup) -> pylops.LinearOperator:
    """The whole matrix, in the same order as `kirchhoff`."""
    columns = np.empty((np.prod(setup.map_shape), np.prod(setup.fmc_shape)), "float32")
    for column, (x, z) in zip(
        columns, ((x, z) for x in setup.grid.x for z in setup.grid.z), strict=True
    ):
        column[:] = kb.simulate(setup, x, z).T.ravel()
    return pylops.MatrixMult(columns.T, dtype="float32")


def fista(
    operator: pylops.LinearOperator, steps: int, data: np.ndarray
) -> Callable[[], np.ndarray]:
    """Lambda and the step are found here, outside the timing."""
    vector = operator.H @ data
    weight = 0.03 * np.abs(vector).max()
    for _ in range(8):
        vector = operator.H @ (operator @ (vector / np.linalg.norm(vector)))
    step = float(0.9 / np.linalg.norm(vector))
    # PyLops' eps is twice lambda.
    return lambda: pylops.optimization.sparsity.fista(
        operator, data, niter=steps, eps=2 * weight, alpha=step, tol=0
    )[0]


@numba.njit(parallel=True, fastmath=True)
def _delay_and_sum(traces, delays, delays_back, transmitters, receivers):
    num_parts = numba.get_num_threads()
    images = np.zeros((num_parts, delays.shape[1]), np.complex64)
    for part in numba.prange(num_parts):
        image = images[part]
        for pair in range(part, len(traces), num_parts):
            trace, out, back = (
                traces[pair],
                delays[transmitters[pair]],
                delays_back[receivers[pair]],
            )
            for pixel in range(len(image)):
                time = out[pixel] + back[pixel]
                below = np.uint32(time)
                late = time - np.float32(below)
                first, second = trace[below], trace[below + np.uint32(1)]
                image[pixel] += complex(
                    first.real + late * (second.real - first.real),
                    first.imag + late * (second.imag - first.imag),
                )
    return images.sum(axis=0)


def tfm_envelope(setup: kb.Setup) -> Callable[[np.ndarray], np.ndarray]:
    """Takes (transmitter, receiver, time), and gives each view's image.

    It folds reciprocal pairs, shares the analytic signal between views, and interpolates linearly.
    """
    transmitters, receivers = np.triu_indices(setup.probe.num_elements)

    def samples(time: np.ndarray) -> np.ndarray:
        rows = (time * setup.sampling.rate).astype("float32").reshape(-1, time.shape[-1]).T
        return np.ascontiguousarray(rows)

    views = [
        [(samples(way.out_time), samples(way.back_time)) for way in rays.both_ways(setup, *pair)]
        for pair in zip(setup.views, rays.grid_routes(setup), strict=True)
    ]
    lead = max(1 - int(min(out.min() + back.min() for ways in views for out, back in ways)), 0)
    views = [[(out + lead, back) for out, back in ways] for ways in views]
    latest = max(out.max() + back.max() for ways in views for out, back in ways)
    longest = max(setup.sampling.num_samples + lead, int(latest) + 1)
    length = scipy.fft.next_fast_len(longest + 2, real=True)

    def image(fmc: np.ndarray) -> np.ndarray:
        traces = fmc[transmitters, receivers] + fmc[receivers, transmitters]
        traces[transmitters == receivers] /= 2
        traces = np.pad(traces, [(0, 0), (lead, 0)]) if lead else traces
        analytic = scipy.fft.ifft(scipy.fft.rfft(traces, length, workers=-1), length, workers=-1)
        images = [
            sum(_delay_and_sum(analytic, *way, transmitters, receivers) for way in ways)
            for ways in views
        ]
        return np.abs(images).reshape(setup.map_shape[:2])

    return image
