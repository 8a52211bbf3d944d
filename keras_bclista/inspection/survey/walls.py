"""The walls that the sampled frames find for themselves, and the usual one among them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from keras_bclista.imaging.echoes import folded
from keras_bclista.inspection.frame.surveyed import WallSearch
from keras_bclista.inspection.frame.table import FAR_AWAY
from keras_bclista.inspection.frame.wall import WallGauge
from keras_bclista.inspection.settings import Range, Settings
from keras_bclista.layers.compiled import eager
from keras_bclista.physics.wall import Wall


class Reading(NamedTuple):
    """One frame's, as in a `WallSearch`."""

    wall: Wall | None = None
    doubted: Wall | None = None
    open_side: tuple[int, float] | None = None

    @classmethod
    def of(cls, gauge: WallGauge, fmc: np.ndarray) -> "Reading":
        traces = folded(fmc, gauge.setup, gauge.pairs)
        found = eager(gauge)(traces[None] / (np.abs(traces).max() or 1))
        depth, slope, curvature, amplitude, left, right = (float(each[0]) for each in found.plane)
        wall = Wall(depth=depth, slope=slope, curvature=curvature)
        if amplitude:
            ends = (each for each in [(-1, left), (1, right)] if abs(each[1]) < FAR_AWAY)
            return cls(wall, open_side=next(ends, None))
        return cls(doubted=wall if found.doubted_depth else None)


def stated_depths(options: Settings, top: float) -> Range | None:
    """The least and the greatest z of a sound wall, as the user or the file gives them."""
    limits = options.thickness_range or (options.thickness, options.thickness)
    return (top + limits[0], top + limits[1]) if limits[0] and limits[1] else None


def search_for(readings: Sequence[Reading], options: Settings, top: float) -> WallSearch:
    """Metal is lost and never gained, so of two middle walls the thicker is the usual one. A part
    may well be thicker than its drawing, unless a range is stated."""
    walls = sorted((each.wall for each in readings if each.wall), key=lambda wall: wall.depth)
    usual = walls[len(walls) // 2] if walls else None
    depths = stated_depths(options, top)
    is_stated = bool(depths)
    if usual and not options.thickness_range:
        least, greatest = depths or (usual.depth, usual.depth)
        depths = least, max(greatest, usual.depth)
    first = next(iter(readings), Reading())
    return WallSearch(
        is_on=bool(readings),
        wall=usual,
        depths=depths,
        is_stated=is_stated,
        open_side=first.open_side,
        doubted=first.doubted,
    )
