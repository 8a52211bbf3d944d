"""The peer on the corpus: a peak picker on TFM with the true geometry, which it is simply given."""

import itertools
from typing import NamedTuple

import numpy as np
import scoring

from keras_bclista.simulation.corpus.frames import LabelledFrame


class Settings(NamedTuple):
    """Distances are in longitudinal wavelengths."""

    above_the_wall: float
    below_the_top: float
    over_the_median_db: float
    under_the_loudest_db: float


_ABOVE_THE_WALL = (-1, 0.5, 1)
_TRIALS = list(itertools.product(_ABOVE_THE_WALL, (-1, 1, 3), range(14, 33, 3), range(3, 43, 3)))


def candidates(frame: LabelledFrame) -> dict:
    """In plain values: the blobs for each distance from the wall, with their depths and levels."""
    tfm, image, wavelength = frame.tfm, frame.image.max(axis=0), frame.truth["wavelength"]
    points, top, back = 1e3 * tfm.points, 1e3 * tfm.top, 1e3 * tfm.back
    # Past a side nothing is metal, and the corner's echo lies on it.
    beside = points.real[0, np.isnan(top)]
    is_metal = np.abs(points.real[..., None] - beside).min(axis=-1, initial=np.inf) > wavelength
    blobs = {}
    for margin in _ABOVE_THE_WALL:
        inside = is_metal & (points.imag < back - margin * wavelength)
        blobs[str(margin)] = [
            (
                row.position.real,
                row.position.imag,
                row.length,
                row.level_db,
                (row.position.imag - np.interp(row.position.real, points.real[0], top))
                / wavelength,
                np.interp(row.position.real, points.real[0], back) - row.position.imag,
            )
            for row in scoring.picked(points, image, inside, image.max(), wavelength)
        ]
    return {"blobs": blobs, "median_db": 20 * np.log10(np.median(image) / image.max())}


def rows(found: dict, settings: Settings) -> list[scoring.Row]:
    floor = max(found["median_db"] + settings.over_the_median_db, -settings.under_the_loudest_db)
    return [
        scoring.Row(complex(x, z), length, level, height)
        for x, z, length, level, depth, height in found["blobs"][str(settings.above_the_wall)]
        if level > floor and depth > settings.below_the_top
    ]


def tuned(cases: list[dict]) -> Settings:
    """The settings with the best F1 score on these frames."""

    def f1(settings: Settings) -> float:
        return scoring.pooled(
            scoring.score(case, rows(case["picker"], settings)) for case in cases
        ).f1

    return max(map(Settings._make, _TRIALS), key=f1)


def tuned_by_part(cases: list[dict]) -> dict[str, Settings]:
    """On these very frames: settings from another split lose it half its flaws in welds."""
    parts = {case["part"] for case in cases}
    return {part: tuned([case for case in cases if case["part"] == part]) for part in parts}
