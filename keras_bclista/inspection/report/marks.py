"""What the page marks beside the flaws, so that an inspector can check it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from keras_bclista.inspection.report.cursor import brightest_near
from keras_bclista.inspection.report.drawing import ReportContent
from keras_bclista.inspection.report.levels import decibels
from keras_bclista.inspection.report.store import release
from keras_bclista.physics.wall import wall_z

MAX_ECHOES = 500  # of each kind

_REASONS = {
    "artefact": "caused by another echo, such as its lobe or its multiple",
    "geometry": "from the part's own shape, such as a corner or a bead",
    "below_range": "weaker than the level down to which flaws are listed",
    "in_clutter": "no clearer than the noise and grain around it",
    "on_edge": "from outside the region, and piled up on its edge",
    "behind_wall": "in or behind the back wall",
    "out_of_view": "outside the coverage of its view",
}
_UNEXPLAINED = "strong, and no flaw or wall accounts for it"
_FAINT = "may be a flaw, but is too close to the noise to be listed"


class Mark(NamedTuple):
    """`kind` is doubt, geometry, rejected, thinnest or zero. x is from that frame's probe."""

    name: str
    kind: str
    frame: int
    x_mm: float
    z_mm: float
    view: str = ""
    probability: float = math.nan
    reason: str = ""


def doubts(content: ReportContent) -> list[Mark]:
    """The echoes that make the result inconclusive; first the one that its verdict names."""
    report = content.report
    if not report.get("verdict"):
        return []
    echoes = [
        (record["frame"], echo, _UNEXPLAINED)
        for record in report["frames"]
        for echo in record.get("unexplained", [])
        if record["wall"] or not record.get("lost_coupling")
    ]
    echoes.sort(key=lambda each: -each[1]["amplitude"])
    only, *others = report["frames"]
    if not others and "faint_echo" in only.get("cause", []):
        echoes.append((only["frame"], only["likeliest_in_clutter"], _FAINT))
    return [
        Mark(
            f"E{number}",
            "doubt",
            frame,
            echo["x_mm"],
            echo["z_mm"],
            probability=echo.get("probability", math.nan),
            reason=reason,
        )
        for number, (frame, echo, reason) in enumerate(echoes, 1)
    ]


def rejected(content: ReportContent) -> list[Mark]:
    """Strongest first."""
    rows = (row for row in content.indications if row.held_back)
    return [
        Mark(
            f"R{number}",
            "geometry" if row.held_back == "geometry" else "rejected",
            row.frame,
            row.x_mm,
            row.z_mm,
            row.view,
            row.probability,
            _REASONS[row.held_back],
        )
        for number, row in enumerate(rows, 1)
    ]


def landmarks(content: ReportContent) -> Iterator[Mark]:
    """Where the wall is thinnest, and where the cursor reads 0 dB."""
    records = content.report["frames"]
    if content.report.get("min_thickness_mm") and np.isfinite(content.wall_mm).any():
        row, column = np.unravel_index(np.nanargmin(content.wall_mm), content.wall_mm.shape)
        z = wall_z(content.setup, 1e-3 * content.wall_mm[row])[column]
        x = content.setup.grid.x[column]
        yield Mark("thinnest", "thinnest", records[row]["frame"], 1e3 * x, 1e3 * z)
    if zero := content.levels.zero:
        yield Mark("zero", "zero", records[zero.row]["frame"], zero.x_mm, zero.z_mm)


def echo_cells(content: ReportContent, marks: list[Mark]) -> dict[str, list[str]]:
    """By its title, each column of their table that tells a reader something."""
    setup = content.setup
    records = content.report["frames"]

    def cells(mark: Mark) -> dict[str, str]:
        row = mark.frame - records[0]["frame"]
        own = [index for index, view in enumerate(content.views) if mark.view in (view, "")]
        views = {name: view for name, view in content.views.items() if mark.view in (name, "")}
        pixel = brightest_near(setup, views, row, mark.x_mm, mark.z_mm, content.levels.unit[own])
        release(*(view.tfm for view in views.values()))
        return {
            "echo": mark.name,
            "frame": str(mark.frame) if len(records) > 1 else "",
            "x": f"{mark.x_mm + records[row].get('along_mm', 0):z.2f}",
            "depth": f"{1e3 * setup.depth(1e-3 * mark.z_mm, 1e-3 * mark.x_mm):z.2f}",
            "dB": f"{decibels(pixel.amplitude):z.1f}" if pixel else "",
            "probability": "" if math.isnan(mark.probability) else f"{mark.probability:.2f}",
            "view": mark.view if len(content.views) > 1 else "",
            "reason": mark.reason,
        }

    rows = list(map(cells, marks))
    titles = (title for title in rows[0] if any(row[title] for row in rows)) if rows else ()
    return {title: [row[title] for row in rows] for title in titles}
