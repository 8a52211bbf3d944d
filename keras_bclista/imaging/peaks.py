"""Reflectors in an image: one entry for each, not one for each pixel."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, spatial

from keras_bclista.physics.setup import Setup

DYNAMIC_RANGE_DB = 30.0
# Noise gives a Rayleigh envelope, which passes 5 x its median in one pixel of 30 million.
_NOISE_FACTOR = 5.0
_SMOOTHING_WAVELENGTHS = 0.2
_REACH_WAVELENGTHS = 0.6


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


def sparse_peaks(
    strength: np.ndarray,
    image: np.ndarray,
    setup: Setup,
    floor: float,
    dynamic_range_db: float = DYNAMIC_RANGE_DB,
) -> list[Peak]:
    """The centroid and the summed magnitude of each cluster of pixels in a sparse map.

    Both `strength` and its back-projection `image` are (z, x, channels). A cluster must pass
    `floor` in the image too, because many small fits to noise can add up to a large one.
    """
    strength, evidence = np.linalg.norm(strength, axis=-1), np.linalg.norm(image, axis=-1)
    grid = setup.grid
    pixel = np.array([grid.z_step, grid.x_step]) / setup.wavelength
    smooth = ndimage.gaussian_filter(strength, _SMOOTHING_WAVELENGTHS / pixel, mode="constant")
    summits, pixels = _summits(smooth, 0), np.argwhere(strength > 0)
    if not len(summits):
        return []
    distance, owner = spatial.KDTree(summits * pixel).query(pixels * pixel)
    weight = strength[tuple(pixels.T)] * (distance <= max(_REACH_WAVELENGTHS, 1.01 * pixel.max()))
    clear = np.bincount(owner, weight * (evidence[tuple(pixels.T)] > floor), len(summits))
    total, x, z = (
        np.bincount(owner, weight * factor, len(summits))
        for factor in (1, grid.x[pixels[:, 1]], grid.z[pixels[:, 0]])
    )
    peaks = [
        Peak(float(x[index] / size), float(z[index] / size), float(size))
        for index, size in enumerate(total)
        if clear[index] > 0
    ]
    return strongest_first(peaks, floor, dynamic_range_db)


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
            x=float(setup.grid.x[column] + setup.grid.x_step * _vertex(envelope[row], column)),
            z=float(setup.grid.z[row] + setup.grid.z_step * _vertex(envelope[:, column], row)),
            amplitude=float(envelope[row, column]),
        )
        for row, column in _summits(envelope, floor)
    ]
    return strongest_first(peaks, floor, dynamic_range_db)


def _vertex(line: np.ndarray, index: int) -> float:
    """How far the top of the parabola through a maximum and its neighbours lies from `index`."""
    if not 0 < index < len(line) - 1:
        return 0.0
    before, top, after = line[index - 1 : index + 2].astype(float)
    curvature = before - 2 * top + after
    return float((before - after) / (2 * curvature)) if curvature else 0.0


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
