"""Each frame's flaws and indications as rows, and then those of the whole capture."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from keras_bclista.imaging.peaks import Peak, size_at_half_height
from keras_bclista.inspection.frame.table import FLAW_COLUMNS
from keras_bclista.inspection.scan.frame import Echo, Frame, Kind
from keras_bclista.inspection.scan.profile import Loss, thinning, wall_profile
from keras_bclista.inspection.scan.rows import SPARSE, TFM_ONLY, Flaw, Indication
from keras_bclista.physics.views import DIRECT_VIEW
from keras_bclista.physics.wall import Wall, thickness_above

# A row's kind and the surface that it breaks, for each of the detector's kinds.
_KINDS: tuple[tuple[Kind, str], ...] = (
    ("point", ""),
    ("planar", ""),
    ("planar", "top"),
    ("planar", "back"),
    ("wall_loss", "back"),
)


@dataclass(frozen=True)
class FlawFinding:
    """A flaw and its evidence, before the capture's flaws are ranked and numbered."""

    flaw: Flaw
    amplitude: float
    indications: list[Indication]


@dataclass(frozen=True)
class Findings:
    """`wall_mm` is the metal above the wall at each x of the grid, or NaN. `rejected` are the clear
    echoes that the detector took for geometry or artefacts; `held_back` are all others."""

    flaws: list[FlawFinding]
    held_back: list[Indication]
    wall_mm: np.ndarray
    rejected: list[Indication]


def frame_findings(
    frames: Mapping[str, Frame],
    table: np.ndarray,
    index: int,
    probe: np.ndarray,
    brightness: np.ndarray,
    usual: Wall | None,
) -> Findings:
    """`table` holds the `Inspector`'s flaws. `usual` is the surveyed wall, and `brightness` its
    `wall_brightness`."""
    first = frames.get(DIRECT_VIEW) or next(iter(frames.values()))
    listed = [echo for frame in frames.values() for echo in frame.echoes]

    def rows(echoes: Iterable[Echo]) -> list[Indication]:
        ordered = sorted(echoes, key=lambda echo: -echo.amplitude)
        return [_indication(frames[echo.view], echo, index, probe) for echo in ordered]

    flaws = [dict(zip(FLAW_COLUMNS, values, strict=True)) for values in table.tolist()]

    def owner(echo: Echo) -> int:
        """The first row of its group; a close pair has two. A hole may have taken in a group."""

        def remoteness(at: int) -> float:
            place = 1e-3 * complex(flaws[at]["x_mm"], flaws[at]["z_mm"])
            return 0 if flaws[at]["group"] == echo.group else abs(place - echo.position)

        return min(range(len(flaws)), key=remoteness)

    owners = {echo: owner(echo) for echo in listed}
    surface, losses = wall_profile(first, brightness)
    found = {}
    for at, row in enumerate(flaws):
        echoes = [echo for echo in listed if owners[echo] == at]
        own = {echo.view for echo in listed if echo.group == row["group"]}
        flaw = _flaw(row, index, [view for view in frames if view in own])
        found[at] = FlawFinding(_unless_walled(flaw, first), row["amplitude"], rows(echoes))

    # The detector takes some pits for holes and some holes for pits. The wall's own image shows
    # whether the wall is gone, and the graph has only the image without it.
    measured = []
    for loss in losses:
        groups = {echo.group for echo in loss.echoes}
        parts = [found.pop(at) for at in list(found) if flaws[at]["group"] in groups]
        if parts or not loss.echoes:
            surface = np.fmin(surface, loss.surface)
            probability = max((each.flaw.probability for each in parts), default=1)
            evidence = [row for each in parts for row in each.indications]
            flaw = _of_loss(first, loss, first.wall, index, probability)
            measured.append(FlawFinding(flaw, loss.amplitude, evidence))
    if thinned := thinning(first, usual, surface):
        measured.append(
            FlawFinding(_of_loss(first, thinned, usual, index, 1), thinned.amplitude, [])
        )

    others = [echo for frame in frames.values() for echo in frame.held_back]
    return Findings(
        flaws=measured + list(found.values()),
        held_back=rows(echo for echo in others if not echo.is_rejected),
        wall_mm=1e3 * thickness_above(first.setup, surface),
        rejected=rows(echo for echo in others if echo.is_rejected),
    )


def ranked(
    found: list[FlawFinding], held_back: list[Indication]
) -> tuple[list[Flaw], list[Indication]]:
    """Flaws numbered from 1 and indications, each strongest first; then the rows held back."""
    found = sorted(found, key=lambda finding: -finding.amplitude)
    flaws = [
        replace(finding.flaw, flaw=number, amplitude_db=_db(finding.amplitude, found[0].amplitude))
        for number, finding in enumerate(found, 1)
    ]
    listed = [
        replace(row, flaw=number)
        for number, finding in enumerate(found, 1)
        for row in finding.indications
    ]
    rows = sorted(listed + held_back, key=lambda row: (bool(row.held_back), -row.amplitude))
    return flaws, [replace(row, amplitude_db=_db(row.amplitude, rows[0].amplitude)) for row in rows]


def _db(amplitude: float, reference: float) -> float:
    return 20 * math.log10(amplitude / reference)


def _size_mm(frame: Frame, position: complex) -> tuple[float, float]:
    width, height = size_at_half_height(
        frame.tfm, frame.setup, Peak(position.real, position.imag, 0)
    )
    return 1e3 * width, 1e3 * height


def _indication(frame: Frame, echo: Echo, index: int, probe: np.ndarray) -> Indication:
    width, height = (math.nan, math.nan) if echo.held_back else _size_mm(frame, echo.position)
    x, y, z = (1e3 * probe).tolist()
    return Indication(
        frame=index,
        x_mm=1e3 * echo.position.real,
        z_mm=1e3 * echo.position.imag,
        amplitude_db=0.0,
        amplitude=echo.amplitude,
        width_mm=width,
        height_mm=height,
        found_by=TFM_ONLY if echo.tfm_only else SPARSE,
        probe_x_mm=x,
        probe_y_mm=y,
        probe_z_mm=z,
        view=echo.view,
        significance=echo.significance,
        held_back=echo.held_back.name.lower() if echo.held_back else "",
        probability=echo.probability,
    )


def _flaw(row: Mapping[str, float], index: int, views: list[str]) -> Flaw:
    kind, surface = _KINDS[int(row["kind"])]
    copied = ("x_mm", "z_mm", "depth_mm", "length_mm", "height_mm", "probability")
    sizes: dict[str, Any] = {name: row[name] for name in copied}
    return Flaw(
        flaw=0,
        kind=kind,
        **sizes,
        angle_deg=math.nan if kind == "point" else row["angle_deg"],
        amplitude_db=0.0,
        views=" ".join(views),
        first_frame=index,
        last_frame=index,
        strongest_frame=index,
        breaks_surface=surface,
        diameter_mm=row["diameter_mm"] or math.nan,
    )


def _unless_walled(flaw: Flaw, frame: Frame) -> Flaw:
    """A short loss with no gap under it is a point."""
    width = (
        1e3 * frame.psf_width(1e-3 * complex(flaw.x_mm, flaw.z_mm))
        if flaw.kind == "wall_loss"
        else 0
    )
    if not (frame.wall and flaw.length_mm < 2 * width):
        return flaw
    size = max(width, flaw.length_mm)
    return replace(
        flaw, kind="point", length_mm=size, height_mm=size, angle_deg=math.nan, breaks_surface=""
    )


def _of_loss(frame: Frame, loss: Loss, wall: Wall | None, index: int, probability: float) -> Flaw:
    assert wall
    x, z = loss.top.real, loss.top.imag
    row = dict.fromkeys(FLAW_COLUMNS, 0.0) | {
        "kind": _KINDS.index(("wall_loss", "back")),
        "x_mm": 1e3 * x,
        "z_mm": 1e3 * z,
        "depth_mm": 1e3 * (z - frame.top(x)),
        "length_mm": 1e3 * loss.width,
        "height_mm": 1e3 * float(wall.depth_at(x) - z),
        "probability": probability,
    }
    return _flaw(row, index, [frame.setup.views[0]])
