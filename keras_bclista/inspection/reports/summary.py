"""The content of `report.json`: what was used, what was found, and what to doubt."""

from typing import Any

import numpy as np

from keras_bclista import __version__
from keras_bclista.inspection.findings.indications import TFM_ONLY, Indication
from keras_bclista.inspection.imager import Findings, Frame
from keras_bclista.inspection.survey.survey import Survey
from keras_bclista.io.capture import Capture
from keras_bclista.physics.setup import Setup

REPORT_FORMAT = 1
_LITTLE_EXPLAINED = 0.05
_MOST_FRAMES_NAMED = 10


def frame_record(frame: Frame, findings: Findings, setup: Setup) -> dict[str, Any]:
    wall = frame.wall and {
        "depth_mm": round(1e3 * frame.wall.depth, 3),
        "tilt_degrees": round(float(np.degrees(np.arctan(frame.wall.slope))), 2),
        "blind_zone_mm": round(1e3 * frame.wall.blind_zone(setup), 2),
    }
    placed = np.isfinite(frame.position).all()
    return {
        "frame": frame.index,
        "probe_position_mm": (1e3 * frame.position).tolist() if placed else None,
        "wall": wall,
        "explained": round(findings.explained, 4),
        "num_indications": len(findings.indications),
        "num_behind_wall": findings.num_behind_wall,
        "num_below_range": findings.num_below_range,
        "num_clipped_traces": frame.num_clipped_traces,
        "num_lost_pairs": frame.num_lost_pairs,
    }


def summarise(
    capture: Capture, survey: Survey, records: list[dict[str, Any]], found: list[Indication]
) -> dict[str, Any]:
    imaged = [record for record in records if "error" not in record]
    depths = [record["wall"]["depth_mm"] for record in imaged if record["wall"]]
    return {
        "format_version": REPORT_FORMAT,
        "version": __version__,
        "source": capture.source,
        "capture_format": capture.format,
        "num_frames": capture.num_frames,
        "wall_depth_mm": float(np.median(depths)) if depths else None,
        "explained": float(np.mean([record["explained"] for record in imaged])),
        "warnings": survey.notes.warnings + _frame_warnings(survey, records, found),
        "settings": survey.notes.settings,
        "setup": survey.setup.model_dump(mode="json"),
        "frames": records,
    }


def _frame_warnings(
    survey: Survey, records: list[dict[str, Any]], found: list[Indication]
) -> list[str]:
    imaged = [record for record in records if "error" not in record]
    usual = 1e3 * survey.wall.depth if survey.wall else np.inf
    tolerance = 1e3 * survey.setup.wavelength

    def wall_moved(record: dict[str, Any]) -> bool:
        depth = record["wall"]["depth_mm"] if record["wall"] else np.inf
        return bool(depth != usual and abs(depth - usual) > tolerance)

    walls = {record["frame"]: record["wall"] for record in imaged}
    cut_off = {row.frame for row in found if _is_cut_off(row, walls[row.frame], survey.setup)}
    affected = {
        "NOT INSPECTED, because the data is unusable (see report.json)": [
            record["frame"] for record in records if "error" in record
        ],
        "TFM shows peaks that the sparse image lacks; they are listed as tfm_only": sorted(
            {indication.frame for indication in found if indication.found_by == TFM_ONLY}
        ),
        "an indication touches the region's edge or the wall's echo, and may be larger than it "
        "reads": sorted(cut_off),
        "echoes in the region are clipped, so amplitudes read low and ghosts may appear": [
            record["frame"] for record in imaged if record["num_clipped_traces"]
        ],
        f"the fit explains under {_LITTLE_EXPLAINED:.0%} of the echoes' energy: either the region "
        "holds no clear reflector, or the speed, pitch or start time is wrong": [
            record["frame"] for record in imaged if record["explained"] < _LITTLE_EXPLAINED
        ],
        "the wall is lost or at another depth than in the first frame, which may be wall loss "
        "or a large flat flaw": [record["frame"] for record in imaged if wall_moved(record)],
        "some A-scans dropped out and were fitted as zeros": [
            record["frame"] for record in imaged if record["num_lost_pairs"]
        ],
    }
    return [_prefix(frames, len(records)) + text for text, frames in affected.items() if frames]


def _is_cut_off(row: Indication, wall: dict[str, float] | None, setup: Setup) -> bool:
    x, z = 1e3 * setup.grid.x, 1e3 * setup.grid.z
    to_edge = min(row.x_mm - x[0], x[-1] - row.x_mm, row.z_mm - z[0], z[-1] - row.z_mm)
    if to_edge < 1e3 * setup.wavelength / 8:
        return True
    if not wall:
        return False
    depth = wall["depth_mm"] + np.tan(np.radians(wall["tilt_degrees"])) * row.x_mm
    return bool(depth - wall["blind_zone_mm"] - row.z_mm < 1e3 * setup.wavelength / 2)


def _prefix(frames: list[int], num_frames: int) -> str:
    if num_frames == 1:
        return ""
    named = ", ".join(map(str, frames[:_MOST_FRAMES_NAMED]))
    more = f" and {len(frames) - _MOST_FRAMES_NAMED} more" * (len(frames) > _MOST_FRAMES_NAMED)
    return f"frame{'s' * (len(frames) > 1)} {named}{more}: "
