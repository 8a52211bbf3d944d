"""One frame's sparse image turned into a list, and checked against its TFM image."""

import math
from dataclasses import dataclass

import numpy as np

from keras_bclista.imaging import peaks
from keras_bclista.imaging.peaks import Peak
from keras_bclista.inspection.survey.wall import Wall
from keras_bclista.physics.setup import Setup

SPARSE, TFM_ONLY = "sparse", "tfm_only"
_SAME_REFLECTOR_WAVELENGTHS = 0.75
_UNEXPLAINED_SHARE = 0.6


@dataclass(frozen=True)
class Indication:
    """One reflector. Its fields are the columns of `indications.csv`.

    `amplitude` is the size of its echo in the capture's units, and `amplitude_db` is relative
    to the capture's strongest. `width_mm` and `height_mm` are -6 dB sizes on the TFM envelope.
    `found_by` is "tfm_only" for a clear TFM peak that the sparse image lacks.
    """

    frame: int
    x_mm: float
    z_mm: float
    amplitude_db: float
    amplitude: float
    width_mm: float
    height_mm: float
    found_by: str
    probe_x_mm: float = math.nan
    probe_y_mm: float = math.nan
    probe_z_mm: float = math.nan


def split_at_wall(
    found: list[Peak], wall: Wall | None, setup: Setup
) -> tuple[list[Peak], list[Peak]]:
    """The peaks above the wall, and those in or behind it, where only its own echoes appear."""
    margin = setup.wavelength / 4
    behind = [peak for peak in found if wall and peak.z > wall.depth_at(peak.x) - margin]
    return [peak for peak in found if peak not in behind], behind


def missed_by_fit(
    candidates: list[Peak], found: list[Peak], image: np.ndarray, residual: np.ndarray, setup: Setup
) -> list[Peak]:
    """The TFM peaks that no listed reflector accounts for.

    Side and grating lobes of a listed reflector leave the back-projection `image` when its
    echoes are subtracted. A reflector that the fit has missed stays in the `residual`.
    """
    reach = _SAME_REFLECTOR_WAVELENGTHS * setup.wavelength
    missed = []
    for peak in candidates:
        pixel = peaks.nearest_pixel(setup, peak)
        size, left = math.hypot(*image[pixel]), math.hypot(*residual[pixel])
        stays = left > _UNEXPLAINED_SHARE * max(size, peak.amplitude / 2)
        if stays and all(math.dist(peak[:2], other[:2]) > reach for other in found):
            # TFM counts the pairs that hardly hear a reflector, so it reads lower than the fit.
            missed.append(peak._replace(amplitude=max(size, peak.amplitude)))
    return missed


def near(found: list[Peak], setup: Setup) -> np.ndarray:
    """(z, x, 1): the pixels that belong to the listed reflectors."""
    mask = np.zeros(setup.map_shape[:2], bool)
    for peak in found:
        distance = np.hypot(setup.grid.z[:, None] - peak.z, setup.grid.x - peak.x)
        mask |= distance <= _SAME_REFLECTOR_WAVELENGTHS * setup.wavelength
    return mask[..., None]


def describe(
    peak: Peak, found_by: str, frame: int, envelope: np.ndarray, setup: Setup, position: np.ndarray
) -> Indication:
    width, height = peaks.size_at_half_height(envelope, setup, peak)
    return Indication(
        frame,
        1e3 * peak.x,
        1e3 * peak.z,
        0.0,
        peak.amplitude,
        1e3 * width,
        1e3 * height,
        found_by,
        *(1e3 * position).tolist(),
    )
