"""What the pictures and the page draw."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from keras_bclista.inspection.report.levels import Levels
from keras_bclista.inspection.report.maps import ScanMaps
from keras_bclista.inspection.report.store import Images
from keras_bclista.inspection.scan.rows import Flaw, Indication
from keras_bclista.physics.outline import Part
from keras_bclista.physics.setup import Setup


class ReportContent(NamedTuple):
    setup: Setup
    flaws: list[Flaw]
    report: dict[str, Any]
    views: Mapping[str, Images]
    levels: Levels
    maps: ScanMaps
    wall_mm: np.ndarray  # (frame, x)
    indications: list[Indication]

    @property
    def geometry(self) -> list[Indication]:
        return [row for row in self.indications if row.held_back == "geometry"]

    def spans(self) -> dict[int, tuple[float, float]]:
        """By its number, the places along the scan between which each flaw was seen. In a raster,
        the frames between its first and its last lie elsewhere too."""
        places = self.maps.axis.places
        frames = {each.flaw: [each.first_frame, each.last_frame] for each in self.flaws}
        for row in self.indications:
            frames.get(row.flaw or 0, []).append(row.frame)
        seen = {flaw: [places[frame] for frame in own] for flaw, own in frames.items()}
        return {flaw: (min(own), max(own)) for flaw, own in seen.items()}


def ends_of(flaw: Flaw) -> np.ndarray:
    """As x + 1j z, in mm. A point has only one."""
    position = complex(flaw.x_mm, flaw.z_mm)
    if flaw.kind == "point":
        return np.array([position])
    span = flaw.length_mm * np.exp(1j * np.radians(flaw.angle_deg))
    return np.asarray(position + np.array([-0.5, 0.5]) * span)


def part_lines(setup: Setup, along_mm: float = 0.0) -> dict[str, np.ndarray]:
    """By name, x + 1j depth in mm, with NaN between pieces. The array has moved by `along_mm`."""
    part = (setup.part or Part()).seen_from(1e-3 * along_mm)
    if not (part.is_polygon or part.thickness):
        part = part.replace(thickness=setup.medium.thickness)
    if not (setup.part or setup.is_angled):
        return {}
    left, right = setup.grid.x[[0, -1]] + setup.wavelength * np.array([-2, 2])
    deepest = setup.grid.z[-1] - setup.medium.water_path + 2 * setup.wavelength
    if part.span[0] >= right or part.span[1] <= left:
        return {}
    lines = {"outline": part.boundary(left, right, deepest, setup.grid.x_step)}
    if (weld := part.weld) and part.thickness:
        heights = np.unique([0, min(weld.land, part.thickness), part.thickness])
        one, other, centre = (
            part.in_weld(side * weld.half_width(heights), part.thickness - heights)
            for side in (-1, 1, 0)
        )
        lines |= {"bevel": np.concatenate([one, [np.nan], other]), "centre line": centre}
    return {name: 1e3 * line for name, line in lines.items()}
