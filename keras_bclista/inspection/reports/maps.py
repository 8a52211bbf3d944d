"""A whole scan, from the side and from above, with a row for each frame."""

from typing import Any, NamedTuple

import numpy as np

from keras_bclista.inspection.reports.outcome import is_covered
from keras_bclista.inspection.reports.store import one_by_one
from keras_bclista.physics.setup import Setup

_MOST_COLUMNS = 1200
_CLEAR_OF_THE_WALL_WAVELENGTHS = 2


class ScanMaps(NamedTuple):
    """NaN where nothing was inspected. `x_mm` is from the first frame's probe."""

    side: np.ndarray  # (frame, z): the largest TFM value
    plan: np.ndarray  # (frame, x): the same, above the wall
    thickness_mm: np.ndarray  # (frame, x)
    x_mm: np.ndarray

    @property
    def loudest(self) -> float:
        return float(np.fmax.reduce(self.side, None, initial=0))


def scan_maps(
    setup: Setup,
    records: list[dict[str, Any]],
    tfm: np.ndarray,
    seen: np.ndarray,
    wall_mm: np.ndarray,
) -> ScanMaps:
    grid, along = setup.grid, np.array([record.get("along_mm", 0.0) for record in records])
    x = 1e3 * grid.x
    left, width = x[0] + along.min(), np.ptp(x) + np.ptp(along)
    step = max(1e3 * grid.x_step, width / (_MOST_COLUMNS - 1))
    x_mm = left + step * np.arange(round(width / step) + 1)
    side = np.full((len(records), grid.num_z), np.nan, np.float32)
    plan, thickness = np.full((2, len(records), len(x_mm)), np.nan, np.float32)
    for row, (record, image) in enumerate(zip(records, one_by_one(tfm), strict=True)):
        if not is_covered(record):
            continue
        wall = 1e-3 * (record["wall"] or {}).get("depth_mm", np.inf)
        above = grid.z < wall - _CLEAR_OF_THE_WALL_WAVELENGTHS * setup.wavelength
        image = np.where(seen, image, np.nan)
        columns = np.rint((x + along[row] - left) / step).astype(int).clip(0, len(x_mm) - 1)
        side[row] = np.fmax.reduce(image, axis=1)
        np.fmax.at(plan[row], columns, np.fmax.reduce(image[above], axis=0, initial=np.nan))
        np.fmin.at(thickness[row], columns, wall_mm[row])
    return ScanMaps(side, plan, thickness, x_mm)
