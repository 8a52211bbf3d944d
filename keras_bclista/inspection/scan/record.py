"""What `report.json` says of each frame."""

import collections
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple, Self, TypedDict

import numpy as np

from keras_bclista.imaging.echoes import RINGING_PERIODS
from keras_bclista.imaging.peaks import MIN_SIGNIFICANCE
from keras_bclista.inspection.frame.table import (
    BLIND_WAVELENGTHS,
    MAX_CANDIDATES,
    Doubt,
    HeldBack,
    Outcome,
)
from keras_bclista.inspection.scan.findings import Echo, Findings, FlawFinding
from keras_bclista.inspection.scan.rows import TFM_ONLY
from keras_bclista.physics.setup import Setup


class WallRecord(TypedDict):
    depth_mm: float
    tilt_degrees: float
    blind_zone_mm: float
    amplitude: float
    coupling: float
    min_thickness_mm: float | None


class Failure(NamedTuple):
    """A frame that could not be inspected."""

    frame: int
    error: str
    checksum: int | None = None

    def to_report(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if value is not None}


@dataclass(frozen=True)
class FrameRecord:
    """`outcome`, `cause` and `doubts` are the `Inspector`'s, for this frame alone.

    `counts` are of its peaks, by the report's names."""

    frame: int
    checksum: int | None = None
    probe_position_mm: list[float] | None = None
    wall: WallRecord | None = None
    doubted_depth_mm: float | None = None
    explained: float = 0.0
    background: float = 0.0
    outcome: str = "clear"
    cause: list[str] = field(default_factory=list)
    doubts: int = 0
    num_flaws: int = 0
    counts: dict[str, int] = field(default_factory=dict)
    likeliest_in_clutter: dict[str, float] | None = None
    unexplained: list[dict[str, float]] = field(default_factory=list)
    surface_moved_mm: float = 0.0
    is_full: bool = False

    @classmethod
    def of(
        cls, setup: Setup, outputs: Mapping[str, np.ndarray], findings: Findings, **given: Any
    ) -> Self:
        """From one frame's `outputs` of the `Inspector`."""
        held = [echo for echo in findings.echoes if echo.held_back]
        reasons = collections.Counter(echo.held_back for echo in findings.echoes)
        leading = [each.indications[0] for each in findings.flaws if each.indications]
        counts = {
            "num_indications": reasons[HeldBack.NO],
            **{f"num_{reason.name.lower()}": reasons[reason] for reason in list(HeldBack)[1:]},
            "num_tfm_only": sum(map(_is_tfm_only, findings.flaws)),
            "num_cut_off": sum(_is_cut_off(row.x_mm, row.z_mm, setup) for row in leading),
            "num_from_outside": sum(_is_from_outside(echo, setup) for echo in held),
            "num_lost_pairs": int(outputs["num_lost_pairs"]),
            "num_clipped_traces": given.pop("num_clipped_traces"),
        }
        num_clear = sum(echo.significance > MIN_SIGNIFICANCE for echo in findings.echoes)
        return cls(
            wall=_wall(setup, outputs, findings.wall_mm),
            doubted_depth_mm=round(float(outputs["doubted_depth_mm"]), 2) or None,
            explained=round(float(outputs["explained"]), 4),
            background=float(np.median(outputs["tfm"])),
            outcome=Outcome(int(outputs["outcome"])).name.lower(),
            cause=[str(each.name).lower() for each in Doubt(int(outputs["cause"]))],
            doubts=int(outputs["doubts"]),
            num_flaws=len(findings.flaws),
            counts=counts,
            likeliest_in_clutter=_likeliest_in_clutter(held),
            unexplained=[
                {"x_mm": round(x, 2), "z_mm": round(z, 2), "amplitude": amplitude}
                for x, z, amplitude in outputs["unexplained"].tolist()
                if amplitude > 0
            ],
            surface_moved_mm=round(float(outputs["surface_moved_mm"]), 2),
            is_full=num_clear > 0.8 * MAX_CANDIDATES,
            **given,
        )

    def has(self, doubt: Doubt) -> bool:
        return bool(self.doubts & doubt)

    def to_report(self) -> dict[str, Any]:
        values = asdict(self)
        del values["doubts"]
        counts = values.pop("counts")
        return values | counts


def _wall(
    setup: Setup, outputs: Mapping[str, np.ndarray], wall_mm: np.ndarray
) -> WallRecord | None:
    if np.isnan(outputs["wall_depth_mm"]):
        return None
    seen = wall_mm[np.isfinite(wall_mm)]
    return {
        "depth_mm": round(float(outputs["wall_depth_mm"]), 3),
        "tilt_degrees": round(float(np.degrees(np.arctan(outputs["wall_slope"]))), 2),
        "blind_zone_mm": round(1e3 * BLIND_WAVELENGTHS * setup.wavelength, 2),
        "amplitude": float(outputs["wall_amplitude"]),
        "coupling": round(float(outputs["wall_coupling"]), 3),
        "min_thickness_mm": round(float(seen.min()), 3) if len(seen) else None,
    }


def _likeliest_in_clutter(held: list[Echo]) -> dict[str, float] | None:
    faint = (echo for echo in held if echo.held_back == HeldBack.IN_CLUTTER)
    if not (echo := max(faint, key=lambda echo: echo.probability, default=None)):
        return None
    return {
        "x_mm": round(echo.x_mm, 2),
        "z_mm": round(echo.z_mm, 2),
        "probability": round(echo.probability, 3),
    }


def _is_tfm_only(finding: FlawFinding) -> bool:
    main = [row for row in finding.indications if row.amplitude > finding.amplitude / 2]
    return bool(main) and all(row.found_by == TFM_ONLY for row in main)


def _is_from_outside(echo: Echo, setup: Setup) -> bool:
    """An immersed surface always piles on the top edge, which is no news."""
    surface = setup.medium.water_path
    ringing = min(surface + RINGING_PERIODS * setup.wavelength, setup.grid.z[:3].max())
    return echo.held_back == HeldBack.ON_EDGE and not (surface and echo.z_mm < 1e3 * ringing)


def _is_cut_off(x_mm: float, z_mm: float, setup: Setup) -> bool:
    x = 1e3 * setup.grid.x
    z = 1e3 * setup.grid.z
    to_edge = min(x_mm - x[0], x[-1] - x_mm, z_mm - z[0], z[-1] - z_mm)
    return bool(to_edge < 1e3 * setup.wavelength / 8)
