"""The content of `report.json`: what was used, what was found, and what to doubt."""

import datetime
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from keras_bclista import __version__
from keras_bclista.imaging.peaks import DYNAMIC_RANGE_DB
from keras_bclista.inspection.frame.table import (
    BELOW_WALL_DB,
    MAX_CANDIDATES,
    MIN_PROBABILITY,
)
from keras_bclista.inspection.report import surveyed
from keras_bclista.inspection.report.outcome import (
    Coverage,
    JsonObject,
    conclude,
    in_frames,
    is_covered,
)
from keras_bclista.inspection.scan.findings import FlawFinding
from keras_bclista.inspection.scan.frames import Scan
from keras_bclista.inspection.survey.survey import Survey
from keras_bclista.physics.outline import nominal
from keras_bclista.physics.setup import Setup
from keras_bclista.release import release

REPORT_FORMAT = 1


def range_choices(
    survey: Survey, asked: float | None, min_probability: float
) -> dict[str, tuple[Any, str]]:
    choices = {"dynamic_range_db": (asked or DYNAMIC_RANGE_DB, "flag" if asked else "default")}
    is_default = min_probability == MIN_PROBABILITY
    choices["min_probability"] = (min_probability, "default" if is_default else "flag")
    if survey.search.wall and not asked:
        choices["below_wall_db"] = (BELOW_WALL_DB, "default")
    return choices


def summarise(scan: Scan, coverage: Coverage, found: list[FlawFinding]) -> JsonObject:
    capture, survey = scan[:2]
    records = _frame_entries(coverage)
    imaged = [record for record in records if "error" not in record]
    walls = [record["wall"] for record in imaged if record["wall"]]
    depth = float(np.median([wall["depth_mm"] for wall in walls])) if walls else None
    height = 1e3 * survey.setup.medium.water_path
    least = [wall["min_thickness_mm"] for wall in walls if wall["min_thickness_mm"]]
    outcome = conclude(scan, coverage, len(found))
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
            **_origin(scan, coverage),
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


def _frame_entries(coverage: Coverage) -> list[JsonObject]:
    entries = {each.frame: each.to_report() for each in coverage.failures}
    for record in coverage.records:
        is_lost = record.frame in coverage.uncoupled
        entries[record.frame] = record.to_report() | {"lost_coupling": is_lost}
    if path := coverage.path:
        for frame, entry in entries.items():
            entry["along_mm"] = float(path.along[frame])
            entry["across_mm"] = float(path.across[frame])
            entry["scan_mm"] = path.scan_mm(entry["along_mm"], entry["across_mm"])
    return [entries[frame] for frame in coverage.frames]


def _origin(scan: Scan, coverage: Coverage) -> JsonObject:
    """Where along x the array stood when the part was as the setup has it."""
    if scan.along is None:
        return {}
    return {"at_along_mm": round(coverage.along_mm(0) - 1e3 * float(scan.along[0]), 6)}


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
    least = 1e3 * (survey.search.depths[0] - survey.setup.wavelength) if survey.search.depths else 0
    doubted_z = min(record.get("doubted_depth_mm") or np.inf for record in records)
    doubted_depth = 1e3 * survey.setup.depth(1e-3 * doubted_z)

    def is_thinner(record: JsonObject) -> bool:
        return bool(record["wall"]) and record["wall"]["depth_mm"] < least

    def has_lost_wall(record: JsonObject) -> bool:
        is_expected = survey.search.wall and "thicker" not in record["cause"]
        return bool(is_expected and is_covered(record) and not record["wall"])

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
        "the wall is thinner under the whole array, and is listed as a loss; a lamination that "
        "is wider than the array looks the same": having(is_thinner),
        "the wall is not heard, which may be a loss of wall or a large flaw": having(has_lost_wall),
        f"the flat echo at depth {doubted_depth:.1f} mm may be a wall, a ply or a lamination, so "
        "imaging went on below it; if it is the wall, give `thickness_mm`": having(
            "doubted_depth_mm"
        ),
        "some A-scans dropped out and were fitted as zeros": having("num_lost_pairs"),
    }
    return [in_frames(frames, len(records)) + text for text, frames in affected.items() if frames]
