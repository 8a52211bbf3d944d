"""A whole scan as a C-scan, a side view and a thickness map, over the area that it covers."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from keras_bclista.imaging.echoes import WALL_IMAGE_WAVELENGTHS
from keras_bclista.inspection.report.levels import Levels, decibels
from keras_bclista.inspection.report.outcome import is_covered
from keras_bclista.inspection.report.store import Images, release
from keras_bclista.inspection.scan.path import ScanPath
from keras_bclista.inspection.scan.rows import Flaw
from keras_bclista.physics.setup import Setup

_MAX_COLUMNS = 1200
_MIN_THICKNESS_SPAN = 0.1  # of the nominal wall; a smaller one would colour the noise


class ScanAxis(NamedTuple):
    """The maps' rows: one for each place along the scan, and one for each hop between places.

    A scan without a path has a row for each frame, and counts in frames.
    """

    is_in_mm: bool
    edges: np.ndarray  # (row + 1,)
    places: dict[int, float]  # by frame

    @classmethod
    def of(cls, records: list[dict[str, Any]]) -> "ScanAxis":
        frames = [record["frame"] for record in records]
        places = np.array([record.get("scan_mm", 0.0) for record in records])
        if len((stations := ScanPath(0 * places, places).stations).stretch) == 1:
            edges = np.arange(frames[0], frames[-1] + 2) - 0.5
            return cls(False, edges, {frame: float(frame) for frame in frames})
        along, across = np.array([[each["along_mm"], each["across_mm"]] for each in records]).T
        if not ScanPath(along, across).is_in_plane:
            stations = ScanPath(along, places).stations
        edges = np.unique(np.round([stations.starts_mm, stations.ends_mm], 6))
        return cls(True, edges, dict(zip(frames, places.tolist(), strict=True)))

    @property
    def label(self) -> str:
        return "along the scan (mm)" if self.is_in_mm else "frame"

    def row(self, frame: int) -> int:
        return int(np.searchsorted(self.edges[1:-1], self.places[frame]))

    def extent(self, flaw: Flaw) -> list[float]:
        if self.is_in_mm:
            return [flaw.scan_mm + side * flaw.scan_length_mm / 2 for side in (-1, 1)]
        return [flaw.first_frame, flaw.last_frame]


class ScanMaps(NamedTuple):
    """NaN where nothing was inspected. `x_mm` is from the first frame's probe."""

    axis: ScanAxis
    side: np.ndarray  # (row, z): the largest TFM value, over the report's reference
    plan: np.ndarray  # (row, x): the same, above the back wall
    thickness_mm: np.ndarray  # (row, x)
    thickness_by_frame_mm: np.ndarray  # (frame, x)
    x_mm: np.ndarray
    top_db: float  # of the colours in all of the report's pictures

    def thickness_range(self, report: Mapping[str, Any]) -> tuple[float, float]:
        """For the colours, with the nominal wall in the middle: as stated, or else as usual."""
        stated = report["settings"].get("thickness_mm", {}).get("value")
        nominal = stated or float(np.nanmedian(self.thickness_mm))
        span = max(np.nanmax(np.abs(self.thickness_mm - nominal)), _MIN_THICKNESS_SPAN * nominal)
        return nominal - float(span), nominal + float(span)


def scan_maps(
    setup: Setup,
    records: list[dict[str, Any]],
    views: Mapping[str, Images],
    levels: Levels,
    wall_mm: np.ndarray,
) -> ScanMaps:
    grid, along = setup.grid, np.array([record.get("along_mm", 0.0) for record in records])
    x, axis = 1e3 * grid.x, ScanAxis.of(records)
    left, width = x[0] + along.min(), np.ptp(x) + np.ptp(along)
    step = max(1e3 * grid.x_step, width / (_MAX_COLUMNS - 1))
    x_mm = left + step * np.arange(round(width / step) + 1)
    side = np.full((len(axis.edges) - 1, grid.num_z), np.nan, np.float32)
    plan, thickness = np.full((2, len(side), len(x_mm)), np.nan, np.float32)
    by_frame = np.full((len(records), len(x_mm)), np.nan, np.float32)
    for index, record in enumerate(records):
        if not is_covered(record):
            continue
        heard = [np.where(view.seen, view.tfm[index], np.nan) for view in views.values()]
        image, row = np.fmax.reduce(heard / levels.unit), axis.row(record["frame"])
        release(*(view.tfm for view in views.values()))
        wall = 1e-3 * (record["wall"] or {}).get("depth_mm", np.inf)
        above = grid.z < wall - WALL_IMAGE_WAVELENGTHS * setup.wavelength
        columns = np.rint((x + along[index] - left) / step).astype(int).clip(0, len(x_mm) - 1)
        side[row] = np.fmax(side[row], np.fmax.reduce(image, axis=1))
        np.fmax.at(plan[row], columns, np.fmax.reduce(image[above], axis=0, initial=np.nan))
        np.fmin.at(by_frame[index], columns, wall_mm[index])
        thickness[row] = np.fmin(thickness[row], by_frame[index])
    top = levels.top_db or decibels(np.fmax.reduce(side, None, initial=0) or 1.0)
    return ScanMaps(axis, side, plan, thickness, by_frame, x_mm, float(np.ceil(top)))
