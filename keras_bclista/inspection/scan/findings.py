"""Each frame's flaws and indications as rows, and then those of the whole capture."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from keras_bclista.imaging.peaks import Peak, size_at_half_height
from keras_bclista.inspection.frame.table import FLAW_COLUMNS, HeldBack
from keras_bclista.inspection.scan.rows import SPARSE, TFM_ONLY, Flaw, Indication, Kind
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.wall import thickness_above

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


class Echo(NamedTuple):
    """A row of the `Inspector`'s indications, and its decision."""

    x_mm: float
    z_mm: float
    amplitude: float
    significance: float
    tfm_only: float
    held_back: int  # a `HeldBack`
    view: float
    probability: float
    group: float  # the same for all echoes of one flaw


@dataclass(frozen=True)
class Findings:
    """`wall_mm` is the metal above the wall at each x of the grid, or NaN. `rejected` are the clear
    echoes that the detector took for geometry or artefacts; `held_back` are all others."""

    flaws: list[FlawFinding]
    held_back: list[Indication]
    wall_mm: np.ndarray
    rejected: list[Indication]
    echoes: list[Echo]


def frame_findings(
    setup: Setup, outputs: Mapping[str, np.ndarray], index: int, probe: np.ndarray
) -> Findings:
    """One frame's `outputs` of the `Inspector`, as rows. Nothing is decided here."""
    table = np.concatenate([outputs["indications"], outputs["decisions"]], axis=1)
    echoes = [Echo(*row) for row in table.tolist() if row[2] > 0]
    echoes.sort(key=lambda echo: -echo.amplitude)
    listed = [echo for echo in echoes if not echo.held_back]
    flaws = [
        dict(zip(FLAW_COLUMNS, values, strict=True))
        for values in outputs["flaws"][: outputs["num_flaws"]].tolist()
    ]
    images = np.split(outputs["tfm"], len(setup.views))

    def rows(chosen: Iterable[Echo]) -> list[Indication]:
        return [_indication(setup, images[int(echo.view)], echo, index, probe) for echo in chosen]

    def owner(echo: Echo) -> dict[str, float]:
        """The first row of its group; a close pair has two. A hole or a loss may have taken in a
        group."""
        own = (row for row in flaws if row["group"] == echo.group)
        return next(own, None) or min(
            flaws, key=lambda row: math.hypot(row["x_mm"] - echo.x_mm, row["z_mm"] - echo.z_mm)
        )

    def finding(row: dict[str, float]) -> FlawFinding:
        views = {row["view"], *(echo.view for echo in listed if echo.group == row["group"])}
        flaw = _flaw(row, index, [setup.views[int(view)] for view in sorted(views)])
        own = (echo for echo in listed if owner(echo) is row)
        return FlawFinding(flaw, row["amplitude"], rows(own))

    clear = (HeldBack.GEOMETRY, HeldBack.ARTEFACT)
    return Findings(
        flaws=[finding(row) for row in flaws],
        held_back=rows(echo for echo in echoes if echo.held_back not in (HeldBack.NO, *clear)),
        wall_mm=1e3 * thickness_above(setup, 1e-3 * outputs["wall_profile_mm"].astype(float)),
        rejected=rows(echo for echo in echoes if echo.held_back in clear),
        echoes=echoes,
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


def _indication(
    setup: Setup, tfm: np.ndarray, echo: Echo, index: int, probe: np.ndarray
) -> Indication:
    width = height = math.nan
    if not echo.held_back:
        width, height = size_at_half_height(tfm, setup, Peak(1e-3 * echo.x_mm, 1e-3 * echo.z_mm, 0))
    x, y, z = (1e3 * probe).tolist()
    return Indication(
        frame=index,
        x_mm=echo.x_mm,
        z_mm=echo.z_mm,
        amplitude_db=0.0,
        amplitude=echo.amplitude,
        width_mm=1e3 * width,
        height_mm=1e3 * height,
        found_by=TFM_ONLY if echo.tfm_only else SPARSE,
        probe_x_mm=x,
        probe_y_mm=y,
        probe_z_mm=z,
        view=setup.views[int(echo.view)],
        significance=echo.significance,
        held_back=HeldBack(echo.held_back).name.lower() if echo.held_back else "",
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
