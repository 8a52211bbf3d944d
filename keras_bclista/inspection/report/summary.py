"""The content of `report.json`: what was used, what was found, and what to doubt."""

import collections
import datetime
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from keras_bclista import __version__
from keras_bclista.imaging.peaks import DYNAMIC_RANGE_DB
from keras_bclista.inspection.frame.table import (
    BELOW_WALL_DB,
    BLIND_WAVELENGTHS,
    MAX_CANDIDATES,
    MIN_PROBABILITY,
    MIN_SIGNIFICANCE,
    HeldBack,
)
from keras_bclista.inspection.report import surveyed
from keras_bclista.inspection.report.outcome import JsonObject, decide, in_frames, is_covered
from keras_bclista.inspection.scan.findings import Findings, FlawFinding
from keras_bclista.inspection.scan.frame import Echo, Frame
from keras_bclista.inspection.scan.rows import TFM_ONLY
from keras_bclista.inspection.survey.survey import Choices, Survey
from keras_bclista.io.capture import Capture
from keras_bclista.physics.outline import nominal
from keras_bclista.physics.setup import Setup
from keras_bclista.release import release

REPORT_FORMAT = 1
_SURFACE_WAVELENGTHS = 6


def range_choices(survey: Survey, asked: float | None, min_probability: float) -> Choices:
    choices = {"dynamic_range_db": (asked or DYNAMIC_RANGE_DB, "flag" if asked else "default")}
    is_default = min_probability == MIN_PROBABILITY
    choices["min_probability"] = (min_probability, "default" if is_default else "flag")
    if survey.search.wall and not asked:
        choices["below_wall_db"] = (BELOW_WALL_DB, "default")
    return choices


def frame_record(
    index: int,
    probe: np.ndarray,
    frames: Mapping[str, Frame],
    findings: Findings,
    outputs: Mapping[str, np.ndarray],
    num_clipped_traces: int,
) -> JsonObject:
    frame = next(iter(frames.values()))
    listed = [echo for each in frames.values() for echo in each.echoes]
    held = [echo for each in frames.values() for echo in each.held_back]
    seen = findings.wall_mm[np.isfinite(findings.wall_mm)]
    wall = frame.wall and {
        "depth_mm": round(1e3 * frame.wall.depth, 3),
        "tilt_degrees": round(float(np.degrees(np.arctan(frame.wall.slope))), 2),
        "blind_zone_mm": round(1e3 * BLIND_WAVELENGTHS * frame.setup.wavelength, 2),
        "amplitude": frame.wall_amplitude,
        "coupling": round(float(outputs["wall_coupling"]), 3),
        "min_thickness_mm": round(float(seen.min()), 3) if len(seen) else None,
    }
    held_back = collections.Counter(echo.held_back for echo in held)
    leading = [finding.indications[0] for finding in findings.flaws if finding.indications]
    clear = sum(echo.significance > MIN_SIGNIFICANCE for echo in listed + held)
    return {
        "frame": index,
        "probe_position_mm": (1e3 * probe).tolist() if np.isfinite(probe).all() else None,
        "wall": wall,
        "explained": round(float(outputs["explained"]), 4),
        "background": float(np.median(outputs["tfm"])),
        "lost_coupling": False,  # until the other frames are known
        "num_flaws": len(findings.flaws),
        "num_indications": len(listed),
        **{f"num_{reason.name.lower()}": held_back[reason] for reason in list(HeldBack)[1:]},
        "num_tfm_only": sum(_is_tfm_only(finding) for finding in findings.flaws),
        "num_cut_off": sum(_is_cut_off(row.x_mm, row.z_mm, frame) for row in leading),
        "num_from_outside": sum(_is_from_outside(echo, frame) for echo in held),
        "likeliest_in_clutter": _likeliest_in_clutter(held),
        "is_full": clear > 0.8 * MAX_CANDIDATES,
        "num_clipped_traces": num_clipped_traces,
        "num_lost_pairs": int(outputs["num_lost_pairs"]),
    }


def _likeliest_in_clutter(held: list[Echo]) -> JsonObject | None:
    faint = (echo for echo in held if echo.held_back == HeldBack.IN_CLUTTER)
    if not (echo := max(faint, key=lambda echo: echo.probability, default=None)):
        return None
    x, z = 1e3 * echo.position.real, 1e3 * echo.position.imag
    return {"x_mm": round(x, 2), "z_mm": round(z, 2), "probability": round(echo.probability, 3)}


def _is_tfm_only(finding: FlawFinding) -> bool:
    main = [row for row in finding.indications if row.amplitude > finding.amplitude / 2]
    return bool(main) and all(row.found_by == TFM_ONLY for row in main)


def _is_from_outside(echo: Echo, frame: Frame) -> bool:
    """An immersed surface always piles on the top edge, which is no news."""
    surface, reach = frame.setup.medium.water_path, _SURFACE_WAVELENGTHS * frame.setup.wavelength
    is_surface = surface and echo.position.imag < min(surface + reach, frame.setup.grid.z[:3].max())
    return echo.held_back == HeldBack.ON_EDGE and not is_surface


def _is_cut_off(x_mm: float, z_mm: float, frame: Frame) -> bool:
    x, z = 1e3 * frame.setup.grid.x, 1e3 * frame.setup.grid.z
    to_edge = min(x_mm - x[0], x[-1] - x_mm, z_mm - z[0], z[-1] - z_mm)
    return bool(to_edge < 1e3 * frame.setup.wavelength / 8)


def summarise(
    capture: Capture, survey: Survey, records: list[JsonObject], found: list[FlawFinding]
) -> JsonObject:
    imaged = [record for record in records if "error" not in record]
    walls = [record["wall"] for record in imaged if record["wall"]]
    depth = float(np.median([wall["depth_mm"] for wall in walls])) if walls else None
    height = 1e3 * survey.setup.medium.water_path
    least = [wall["min_thickness_mm"] for wall in walls if wall["min_thickness_mm"]]
    outcome = decide(survey, records, len(found), capture.num_frames)
    return {
        "format_version": REPORT_FORMAT,
        "version": __version__,
        "release": release(),
        "date": datetime.datetime.now().astimezone().isoformat(timespec="seconds"),
        "source": capture.source,
        "num_files": len(capture.paths),
        "sha256": capture.sha256,
        "identifiers": {key: name for key, name in capture.identifiers.items() if name},
        "capture_format": capture.format,
        "num_frames": len(records),
        "num_frames_in_file": capture.num_frames,
        "outcome": outcome.name,
        "verdict": outcome.verdict,
        "scope": outcome.scope,
        "strongest_flaw_amplitude": max((each.amplitude for each in found), default=None),
        "wall_depth_mm": depth,
        "thickness_mm": depth and round(depth - 1e3 * float(survey.setup.top_z(0)), 3),
        "min_thickness_mm": min(least, default=None),
        "surface": {
            "height_mm": height,
            "tilt_deg": round(math.degrees(survey.setup.probe.tilt), 3),
            **_shape(survey.setup),
        },
        "best_focus_velocity": survey.best_velocity and round(survey.best_velocity, 1),
        "explained": float(np.mean([record["explained"] for record in imaged])),
        "warnings": [*outcome.warnings, *survey.warnings, *_frame_warnings(survey, records)],
        "settings": {
            name: {"value": _plain(value), "source": source}
            for name, (value, source) in survey.choices.items()
        },
        "setup": survey.setup.to_stored(),
        "survey": surveyed.to_report(survey),
        "frames": records,
    }


def _shape(setup: Setup) -> JsonObject:
    """Of a top surface that is not flat."""
    if not setup.part or nominal(setup.part).is_top_level:
        return {}
    if radius := setup.part.outer_radius:
        return {"outer_radius_mm": round(1e3 * radius, 2)}
    return {"relief_mm": round(1e3 * float(np.ptp(setup.top_z(setup.probe.element_x))), 3)}


def _plain(value: Any) -> Any:
    return value if isinstance(value, str) else np.round(value, 6).tolist()


def _frame_warnings(survey: Survey, records: list[JsonObject]) -> list[str]:
    usual = 1e3 * survey.search.wall.depth if survey.search.wall else np.inf

    def wall_moved(record: JsonObject) -> bool:
        depth = record["wall"]["depth_mm"] if record["wall"] else np.inf
        return bool(
            is_covered(record)
            and depth != usual
            and abs(depth - usual) > 1e3 * survey.setup.wavelength
        )

    def having(test: str | Callable[[JsonObject], bool]) -> list[int]:
        imaged = (record for record in records if "error" not in record)
        return [each["frame"] for each in imaged if (test(each) if callable(test) else each[test])]

    affected = {
        "NOT INSPECTED, because the data is unusable (see report.json)": [
            record["frame"] for record in records if "error" in record
        ],
        "NOT INSPECTED: the part echoes too weakly, or not to the whole array, so coupling was "
        "probably lost": having("lost_coupling"),
        "TFM shows flaws that the sparse image lacks; their indications are tfm_only": having(
            "num_tfm_only"
        ),
        "a flaw touches the region's edge, and may be larger than it reads": having("num_cut_off"),
        "an echo from outside the region piles up on its edge, and is not listed; widen the "
        "region to see its source": having("num_from_outside"),
        f"a frame holds at most {MAX_CANDIDATES} peaks, so weak ones may be missing; "
        "image the region in parts": having("is_full"),
        "echoes in the region are clipped, so amplitudes read low and artefacts may appear": having(
            "num_clipped_traces"
        ),
        "the wall is lost or at another depth than in the first frame, which may be wall loss "
        "or a large flat flaw": having(wall_moved),
        "some A-scans dropped out and were fitted as zeros": having("num_lost_pairs"),
    }
    return [in_frames(frames, len(records)) + text for text, frames in affected.items() if frames]
