"""TFM through a specimen's true top surface. It shares no rays with `reconstruct`."""

import math

import numba
import numpy as np

from keras_bclista.imaging.tfm import analytic_traces
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.views import paths
from keras_bclista.simulation.corpus.specimens import Specimen

_PIXEL_WAVELENGTHS = 0.25
_BEYOND_WAVELENGTHS = 1.5  # outside the part, since a corner's echo lies in its surface
_SURFACE_STEP_WAVELENGTHS = 0.08  # between the points at which a ray may enter
_SAMPLES_PER_PERIOD = 24


class TrueTFM:
    """`points` are (z, x), as x + 1j z in m. Skips are off the nominal back wall."""

    def __init__(self, specimen: Specimen) -> None:
        setup, part = specimen.setup, specimen.part
        surface, spare = setup.medium.water_path, _BEYOND_WAVELENGTHS * specimen.wavelength
        half = setup.probe.aperture / 2 + specimen.thickness / 4
        left, right = -half, half
        if weld := part.weld:
            half = weld.cap_width / 2 + specimen.thickness / 3
            left, right = weld.centre - half, weld.centre + half
        pixel = _PIXEL_WAVELENGTHS * setup.wavelength
        x = np.arange(left, right, pixel)
        self.top, self.back = surface + part.top(x), surface + part.back(x)
        z = np.arange(
            np.nanmin(self.top) - spare * setup.is_angled, np.nanmax(self.back) + spare, pixel
        )
        self.points = x + 1j * z[:, None]
        names = {path for view in setup.views for path in paths(view)}
        self._flights = {path: _flights(specimen, self.points.ravel(), path) for path in names}

    def __call__(self, setup: Setup, fmc: np.ndarray) -> np.ndarray:
        """(view, z, x): the complex images of a frame."""
        upsampling = math.ceil(_SAMPLES_PER_PERIOD * setup.pulse.frequency / setup.sampling.rate)
        traces = np.ascontiguousarray(analytic_traces(fmc.T, setup, upsampling))
        rate, images = upsampling * setup.sampling.rate, []
        laws = [np.where(each.weights, each.delays, np.inf)[:, None] for each in setup.firings]
        for view in setup.views:
            ways = dict.fromkeys([paths(view), paths(view)[::-1]] if not laws else [paths(view)])
            image = np.zeros(self.points.size, np.complex64)
            for out, back in ((self._flights[one], self._flights[other]) for one, other in ways):
                out = np.array([np.min(out + law, axis=0) for law in laws]) if laws else out
                _add_up(traces, (out - setup.sampling.start_time) * rate + 0.5, back * rate, image)
            images.append(image / (len(ways) * fmc[0].size))
        return np.reshape(images, (-1, *self.points.shape))


def _flights(specimen: Specimen, points: np.ndarray, path: str) -> np.ndarray:
    """(element, point): the least time of flight."""
    probe, medium = specimen.setup.probe, specimen.setup.medium
    elements = probe.element_x + 1j * probe.element_z
    if len(path) == 2:
        points = points.conj() + 2j * (medium.water_path + specimen.thickness)
    if not medium.water_path:
        return np.asarray(np.abs(points - elements[:, None]) / medium.speed(path[0]))
    ends = np.append(elements.real, points.real)
    x = np.arange(ends.min(), ends.max(), _SURFACE_STEP_WAVELENGTHS * specimen.wavelength)
    # A wedge stands on the flat beside the cap.
    entries = x + 1j * (medium.water_path + specimen.part.top(x) * (not specimen.part.weld))
    entries = entries[np.isfinite(entries)]
    above = np.abs(entries - elements[:, None]) / medium.couplant_velocity
    below = np.abs(points - entries[:, None]) / medium.speed(path[0])
    return _least_sums(above.astype(np.float32), below.astype(np.float32)).astype(float)


@numba.njit(nogil=True, cache=True, fastmath=True)
def _least_sums(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A matrix product with min for its sum, and + for its product."""
    least = first[:, :1] + second[:1]
    for row in range(len(first)):
        for inner in range(len(second)):
            for column in range(second.shape[1]):
                least[row, column] = min(
                    least[row, column], first[row, inner] + second[inner, column]
                )
    return least


@numba.njit(nogil=True, cache=True)
def _add_up(traces: np.ndarray, out: np.ndarray, back: np.ndarray, image: np.ndarray) -> None:
    """`traces` are (firing, receiver, time); `out` and `back` are their delays in samples."""
    for firing in range(len(out)):
        for receiver in range(len(back)):
            for pixel in range(len(image)):
                sample = int(out[firing, pixel] + back[receiver, pixel])
                if 0 <= sample < traces.shape[2]:
                    image[pixel] += traces[firing, receiver, sample]
