"""Places in the images, each with what the cursor reads there."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from keras_bclista.inspection.report.store import Images
from keras_bclista.physics.setup import Setup

_REACH_WAVELENGTHS = 0.3  # the next pixel, where a peak between two may show best


class Pixel(NamedTuple):
    """A pixel of the TFM image. `row` counts the result's frames, and x is from its probe."""

    row: int
    x_mm: float
    z_mm: float
    amplitude: float


def brightest_near(
    setup: Setup,
    views: Mapping[str, Images],
    row: int,
    x_mm: ArrayLike,
    z_mm: ArrayLike,
    unit: np.ndarray | None = None,
) -> Pixel | None:
    """Of all `views`, over their `unit`; a view that does not cover these places counts only if
    none does. None outside the region."""
    grid = setup.grid

    def near(axis: np.ndarray, step: float, places: ArrayLike) -> np.ndarray:
        reach = max(_REACH_WAVELENGTHS * setup.wavelength, step)
        return np.asarray(np.abs(axis[:, None] - 1e-3 * np.ravel(places)) < reach, float)

    rows, columns = np.nonzero(near(grid.z, grid.z_step, z_mm) @ near(grid.x, grid.x_step, x_mm).T)
    values = np.array([view.tfm[row][rows, columns] for view in views.values()])
    seen = np.array([view.seen[rows, columns] for view in views.values()])
    values = np.nan_to_num(values / (1 if unit is None else unit[:, rows, columns]))
    values = (values * seen if seen.any() else values).max(axis=0)
    if not values.any():
        return None
    best = values.argmax()
    return Pixel(row, 1e3 * grid.x[columns[best]], 1e3 * grid.z[rows[best]], float(values[best]))
