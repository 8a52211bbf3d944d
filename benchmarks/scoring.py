"""Scores a list of flaws against the truth, for the measured captures and the corpus alike.

A case has `flaws`, each with `x` and `z` in mm, and perhaps a `radius`, a `length` and an `angle`,
a `height`, or the points of its `outline`. One that is not `visible` need not be found.
"""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

WITHIN_MM = 0.5


class Row(NamedTuple):
    """In mm. The position is x + 1j z."""

    position: complex
    length: float
    level_db: float
    height: float = np.nan
    probability: float = 1.0


class Score(NamedTuple):
    """`flaws` counts the visible ones, and `found` pairs them with their rows."""

    flaws: int
    found: list[tuple[dict, Row]]
    false_calls: list[Row]

    @property
    def position_errors(self) -> list[float]:
        return [_from_centre(flaw, row) for flaw, row in self.found]

    @property
    def length_errors(self) -> list[float]:
        sized = (pair for pair in self.found if pair[0].get("sized", "length" in pair[0]))
        return [abs(row.length - flaw["length"]) for flaw, row in sized]

    @property
    def height_errors(self) -> list[float]:
        return [abs(row.height - flaw["height"]) for flaw, row in self.found if "height" in flaw]

    @property
    def f1(self) -> float:
        return 2 * len(self.found) / (len(self.found) + self.flaws + len(self.false_calls) + 1e-9)


def score(case: dict, rows: list[Row]) -> Score:
    """A row anywhere on a flaw finds it. A second row on a long one is no false call."""
    flaws = case["flaws"]
    distance = np.array([[_distance(flaw, row) for row in rows] for flaw in flaws])
    near = distance.reshape(len(flaws), len(rows)) <= case.get("within", WITHIN_MM)
    visible = np.array([flaw.get("visible", True) for flaw in flaws], bool)
    cost = np.where(near, 0.5 * ~visible[:, None], 1)
    pairs = [pair for pair in zip(*optimize.linear_sum_assignment(cost), strict=True) if near[pair]]
    is_long = np.array(["length" in flaw or "outline" in flaw for flaw in flaws], bool)
    accounted = {row for _, row in pairs} | set(np.flatnonzero(near[is_long].any(axis=0)))
    return Score(
        int(visible.sum()),
        [(flaws[flaw], rows[row]) for flaw, row in pairs if visible[flaw]],
        [row for at, row in enumerate(rows) if at not in accounted and _is_scored(case, row)],
    )


def pooled(scores: Iterable[Score]) -> Score:
    flaws, *lists = zip(*scores, strict=True)
    return Score(sum(flaws), *([item for part in parts for item in part] for parts in lists))


def _from_centre(flaw: dict, row: Row) -> float:
    return max(abs(row.position - complex(flaw["x"], flaw["z"])) - flaw.get("radius", 0), 0)


def _distance(flaw: dict, row: Row) -> float:
    if "radius" in flaw:
        return _from_centre(flaw, row)
    if "outline" in flaw:
        return float(np.abs(np.dot(flaw["outline"], [1, 1j]) - row.position).min())
    offset = (row.position - complex(flaw["x"], flaw["z"])) / np.exp(
        1j * np.radians(flaw.get("angle", 0))
    )
    return float(np.hypot(max(abs(offset.real) - flaw.get("length", 0) / 2, 0), offset.imag))


def _is_scored(case: dict, row: Row) -> bool:
    """Not where real reflectors lie that have no references."""
    place = row.position
    in_discs = (abs(place - complex(x, z)) < radius for x, z, radius in case.get("unscored", ()))
    is_below = place.imag > case.get("unscored_below", np.inf)
    return not (any(in_discs) or is_below or _on_slope(case, row))


def _on_slope(case: dict, row: Row) -> bool:
    if "slope" not in case:
        return False
    start, end = (complex(*point) for point in case["slope"])
    return abs(((row.position - start) / (end - start)).imag * abs(end - start)) < 2


def picked(
    points: np.ndarray, tfm: np.ndarray, inside: np.ndarray, reference: float, wavelength: float
) -> list[Row]:
    """The peer: one row for each -6 dB blob of a TFM image, sized by the 6 dB drop."""
    summits = (tfm == ndimage.maximum_filter(tfm, 3)) & inside & (tfm > 5 * np.median(tfm))
    rows = []
    for pixel in sorted(map(tuple, np.argwhere(summits)), key=lambda at: -tfm[at])[:200]:
        labels = ndimage.label((tfm > tfm[pixel] / 2) & inside, np.ones((3, 3)))[0]
        blob = labels == labels[pixel]
        if tfm[blob].max() == tfm[pixel]:
            middle = np.average(points[blob], weights=tfm[blob] - tfm[pixel] / 2)
            axis = np.exp(0.5j * np.angle(np.sum((points[blob] - middle) ** 2)))
            length = np.ptp(((points[blob] - middle) / axis).real) + wavelength / 8
            rows.append(Row(middle, length, 20 * np.log10(tfm[pixel] / reference)))
    return rows


def table(header: list[str], rows: Iterable[list[str]]) -> None:
    for line in itertools.chain([header, ["---"] * len(header)], rows):
        print(f"| {' | '.join(line)} |", flush=True)
    print(flush=True)
