"""A coarse image of the whole recording, before any of it is dropped."""

import math

import numpy as np
from scipy import ndimage

from keras_bclista.imaging.peaks import Peak
from keras_bclista.inspection.survey.echoes import Echoes
from keras_bclista.physics import rays

_MAX_PIXELS = 40_000  # about a quarter of a second
_ROWS_AT_ONCE = 32  # bounds the memory
_MAX_PEAKS = 12  # examined on each side of a wall
_MIN_OVER_MEDIAN = 8  # twice what grain noise reaches in so many pixels
_MIN_OVER_NOISE = 1.5  # noise alone gives 1, and grain 2 to 4 as neighbouring pairs hear it alike
_MIN_COHERENCE = 0.4  # the focused fraction of the echoes' energy
_MIN_POINT_OVER_PLANE = 1.3  # in focused amplitude; less, and the aperture cannot tell them apart


class Overview:
    """The envelope under the live aperture, from `top` down, as the close pairs hear it."""

    def __init__(self, close: Echoes, top: float) -> None:
        self._close, setup = close.of_one_firing(), close.setup
        step, (left, right) = setup.wavelength / 3, setup.live_span
        self.z = np.arange(top, max(rays.deepest_recorded(setup), top + step), step)
        count = min(math.ceil((right - left) / step), max(_MAX_PIXELS // len(self.z), 16))
        self.x = np.linspace(left, right, count)
        pieces = np.array_split(self.z, math.ceil(len(self.z) / _ROWS_AT_ONCE))
        self.image = np.concatenate([self._focused(self.x, z[:, None]) for z in pieces])

    def peaks(self, top: float = 0, bottom: float = np.inf) -> list[Peak]:
        """The strongest between two depths that stand clear of the noise, strongest first."""
        is_peak = self.image == ndimage.maximum_filter(self.image, 3)
        is_peak &= self.image > _MIN_OVER_MEDIAN * np.median(self.image)
        rows, columns = np.nonzero(is_peak & ((self.z > top) & (self.z < bottom))[:, None])
        order = np.argsort(-self.image[rows, columns])[:_MAX_PEAKS]
        return [self._refined(self.x[columns[at]], self.z[rows[at]]) for at in order]

    def shows_grain(self) -> bool:
        """Whether the image is brighter than the same A-scans would make it if they were noise."""
        traces = self._close.traces
        as_noise = np.median(np.abs(traces)) / math.sqrt(len(traces))
        return bool(np.median(self.image) > _MIN_OVER_NOISE * as_noise)

    def is_point(self, peak: Peak) -> bool:
        """Whether its echo is curved along the array. That of a wall or of a corner is not."""
        close, setup = self._close, self._close.setup
        arrival = close.from_points(np.array(peak.x), np.array(peak.z))[0]
        if peak.amplitude**2 < _MIN_COHERENCE * np.mean(np.abs(close.at(arrival)) ** 2):
            return False
        x = setup.probe.element_x
        middle = x[close.second] if setup.firings else (x[close.first] + x[close.second]) / 2
        curve = np.polynomial.Polynomial.fit(middle, arrival, 4)
        touching = np.linspace(middle.min(), middle.max(), 33)[:, None]
        tangents = curve(touching) + curve.deriv()(touching) * (middle - touching)
        as_plane = np.abs(close.at(arrival - curve(middle) + tangents).mean(axis=-1)).max()
        return bool(peak.amplitude > _MIN_POINT_OVER_PLANE * as_plane)

    def _focused(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.asarray(np.abs(self._close.at(self._close.from_points(x, z)[0]).mean(axis=-1)))

    def _refined(self, x: float, z: float) -> Peak:
        across = x + np.ptp(self.x[:2]) * np.linspace(-1, 1, 17)
        down = z + self._close.setup.wavelength / 3 * np.linspace(-1, 1, 5)
        image = self._focused(across, down[:, None])
        row, column = np.unravel_index(image.argmax(), image.shape)
        return Peak(float(across[column]), float(down[row]), float(image[row, column]))
