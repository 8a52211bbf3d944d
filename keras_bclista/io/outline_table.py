"""A part's outline, from a table whose headings may say its units, its order and its sign."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from keras_bclista.errors import InputError, Notice
from keras_bclista.io.text_table import read_table

_UNITS_MM = {
    r"mm|millimet(er|re)s?": 1.0,
    r"cm|centimet(er|re)s?": 10.0,
    r"[uµμ]m|microns?|micromet(er|re)s?": 1e-3,
    r"nm": 1e-6,
    r"m|met(er|re)s?": 1e3,
    r"inch(es)?": 25.4,
    r"mils?|thou": 0.0254,
    r"ft|feet|foot": 304.8,
}
_ACROSS = {"x", "distance", "position", "pos", "along", "across", "lateral", "length", "scan"}
_DOWN = {"depth", "z", "down"}
_UP = {"height", "elevation", "h", "up"}
_MAX_POINTS = 200_000
_MAX_CORNERS = 5_000  # of a closed outline, whose cost goes with their square
_STEP_MM = 1e-6  # between two points of a surface with one x


class _Column(NamedTuple):
    words: frozenset[str]
    unit_mm: float | None


def read_outline(path: Path) -> list[list[float]]:
    """(x, depth) in mm. A top surface comes back with x rising."""
    table = read_table(path)
    values = table.values[:, ~table.empty]
    if values.shape[1] != 2 or not np.isfinite(values).all():
        raise InputError(f"{path} is no outline, which has two columns of numbers: x and depth")
    headings = [
        name for name, empty in zip(table.column_names, table.empty, strict=True) if not empty
    ]
    across, down = (
        _column(each, path) for each in (headings if any(headings) else _in_remark(table.remarks))
    )
    vertical = _DOWN | _UP
    if (down.words & _ACROSS and not across.words & _ACROSS) or (
        across.words & vertical and not down.words & vertical
    ):
        across, down, values = down, across, values[:, ::-1]
    if down.words and not down.words & vertical:
        text = f"{path.name} does not say depth or height, so its values are taken as depths"
        warnings.warn(text, Notice, stacklevel=2)
    stated = (_unit_mm(remark) for remark in table.remarks if re.search(r"(?i)\bunits?\b", remark))
    usual = next(filter(None, [*stated, across.unit_mm, down.unit_mm]), 1.0)
    sign = -1 if down.words & _UP and not down.words & {"depth", "down"} else 1
    points = _ordered(values * [across.unit_mm or usual, sign * (down.unit_mm or usual)])
    limit = _MAX_POINTS if np.all(np.diff(points[:, 0]) > 0) else _MAX_CORNERS
    if len(points) > limit:
        raise InputError(
            f"the outline {path.name} has {len(points):,} points; give at most "
            f"{_MAX_POINTS:,} of a top surface, sorted by x, or {_MAX_CORNERS:,} corners of "
            "the whole part"
        )
    return list(points.tolist())


def _in_remark(remarks: list[str]) -> list[str]:
    """NumPy writes its headings as a comment."""
    last = remarks[-1].lstrip(" #%") if remarks else ""
    for separator in (r"[,;\t]", r"\s+(?![\s(\[])"):
        headings = re.split(separator, last.strip())
        if len(headings) == 2 and _words(last) & (_ACROSS | _DOWN | _UP):
            return headings
    return ["", ""]


def _words(text: str) -> frozenset[str]:
    return frozenset(re.findall(r"[^\W\d_]+", text.lower()))


def _unit_mm(text: str) -> float | None:
    # "in" is a unit only where no other follows it, as one does in "x in mm".
    words = _words(re.sub(r"(?i)(?<![a-z])in(?=\W*$|[)\]])", "inch", text))
    known = (size for name, size in _UNITS_MM.items() if any(re.fullmatch(name, w) for w in words))
    return next(known, None)


def _column(heading: str, path: Path) -> _Column:
    column = _Column(_words(heading), _unit_mm(heading))
    bracketed = re.search(r"[(\[]\s*(\w+)\s*[)\]]", heading)
    if bracketed and not column.unit_mm and bracketed[1].lower() not in _DOWN | _UP:
        raise InputError(f"the outline {path.name} is in {bracketed[1]!r}; give it in mm")
    return column


def _ordered(points: np.ndarray) -> np.ndarray:
    """A surface may be measured from right to left, and repeat an x. Points that start or end
    with a steep side of the part are its corners instead."""
    steps = np.diff(points, axis=0)
    if not len(steps) or (np.any(steps[:, 0] > 0) and np.any(steps[:, 0] < 0)):
        return points
    run, rise = np.abs(steps[[0, -1]]).T
    if np.any((rise > run) & (rise >= np.ptp(points[:, 1]) / 2)) and len(points) > 2:
        return points
    x, depth = (points if points[0, 0] <= points[-1, 0] else points[::-1]).T
    spread = _STEP_MM * np.arange(len(x))
    is_rising = np.all(np.diff(x) > 0)
    return np.transpose([x if is_rising else np.maximum.accumulate(x - spread) + spread, depth])
