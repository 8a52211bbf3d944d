"""Reflectors in an image: one entry for each, not one for each pixel."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from keras_bclista.imaging.subpixel import vertex
from keras_bclista.physics.setup import Setup

DYNAMIC_RANGE_DB = 30.0
# Noise has a Rayleigh envelope, which passes this many times its rms in one spot of 30 million.
MIN_SIGNIFICANCE = 4.15
# Noise gives a Rayleigh envelope, which passes 5 x its median in one pixel of 30 million.
_NOISE_FACTOR = 5.0


class Peak(NamedTuple):
    x: float
    z: float
    amplitude: float


def _summits(image: np.ndarray, floor: float) -> np.ndarray:
    """(peak, 2): the row and column of each local maximum; a plateau counts once."""
    highest = (image == ndimage.maximum_filter(image, 3, mode="nearest")) & (image > floor)
    labels, _ = ndimage.label(highest, np.ones((3, 3)))
    first = np.unique(labels[highest], return_index=True)[1]
    return np.asarray(np.argwhere(highest)[first])


def strongest_first(peaks: list[Peak], floor: float, dynamic_range_db: float) -> list[Peak]:
    ordered = sorted((peak for peak in peaks if peak.amplitude > floor), key=lambda p: -p.amplitude)
    share = 10 ** (-dynamic_range_db / 20)
    return [peak for peak in ordered if peak.amplitude >= share * ordered[0].amplitude]


def envelope_peaks(
    envelope: np.ndarray,
    setup: Setup,
    dynamic_range_db: float = DYNAMIC_RANGE_DB,
    caution: float = 1.0,
) -> list[Peak]:
    """The local maxima of a TFM image that stand clear of its background."""
    floor = caution * _NOISE_FACTOR * float(np.median(envelope))
    peaks = [
        Peak(
            x=float(setup.grid.x[column] + setup.grid.x_step * _offset(envelope[row], column)),
            z=float(setup.grid.z[row] + setup.grid.z_step * _offset(envelope[:, column], row)),
            amplitude=float(envelope[row, column]),
        )
        for row, column in _summits(envelope, floor)
    ]
    return strongest_first(peaks, floor, dynamic_range_db)


def _offset(line: np.ndarray, index: int) -> float:
    """From a local maximum to the peak between the pixels."""
    return float(vertex(*np.pad(line, 1, "reflect")[index : index + 3].astype(float))[0])


def noise_floor(
    image: np.ndarray, maps: np.ndarray, normal: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The level in each frame that noise in the back-projection `image` does not reach.

    Side lobes would raise it, so the echoes that are beyond doubt are subtracted first. The
    rest of `maps` is not: it may be a fit to the noise.
    """

    def level(values: np.ndarray) -> np.ndarray:
        size = np.linalg.norm(values, axis=-1, keepdims=True)
        return np.asarray(_NOISE_FACTOR * np.median(size, axis=(1, 2), keepdims=True))

    certain = np.linalg.norm(image, axis=-1, keepdims=True) > level(image)
    return np.minimum(level(image), level(image - normal(maps * certain))).ravel()


def size_at_half_height(envelope: np.ndarray, setup: Setup, peak: Peak) -> tuple[float, float]:
    """The -6 dB width and height of the envelope around a point; NaN where the image ends first."""
    row, column = nearest_pixel(setup, peak)
    return (
        _half_height_span(envelope[row], column) * setup.grid.x_step,
        _half_height_span(envelope[:, column], row) * setup.grid.z_step,
    )


def nearest_pixel(setup: Setup, peak: Peak) -> tuple[int, int]:
    grid = setup.grid
    return int(np.abs(grid.z - peak.z).argmin()), int(np.abs(grid.x - peak.x).argmin())


def _half_height_span(line: np.ndarray, index: int) -> float:
    half = line[max(index - 1, 0) : index + 2].max() / 2
    span = 0.0
    for side in (line[index:], line[index::-1]):
        below = np.flatnonzero(side < half)
        if not len(below) or below[0] == 0:
            return float("nan")
        span += below[0] - (half - side[below[0]]) / (side[below[0] - 1] - side[below[0]])
    return float(span)
