"""What identifies a report, and its settings, in words and digits for a reader."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

_DIGITS = 4
_UNITS = {
    "_db_per_mm": "dB/mm",
    "_mm": "mm",
    "_mhz": "MHz",
    "_us": "µs",
    "_db": "dB",
    "_deg": "deg",
}
_NAMES = {
    "velocity": "Longitudinal velocity",
    "sampling": "Sampling rate",
    "frequency": "Nominal frequency",
    "start": "Time of the first sample",
    "delay": "Probe delay",
    "pulse_bandwidth": "Pulse bandwidth (-6 dB), over its frequency",
    "water_path": "Height of the array (water path or wedge)",
    "dead_zone": "Depth of the dead zone",
    "x_range": "Region along x",
    "z_range": "Region in depth",
    "pixel": "Pixel width and height",
    "dynamic_range": "Listed below the strongest flaw",
    "below_wall": "Listed below the back wall's echo",
    "min_probability": "Listed from a probability of",
    "model": "Sparse solver",
    "solver": "Pixels solved",
    "detector": "Flaw detector",
    "recorded_samples": "Samples between the padding",
    "num_missing_pairs": "Missing pairs",
    "num_iterations": "BC-FISTA iterations",
}
_WORDS = {"focused": "around the echoes", "exact": "all"}
_SOURCES = {
    "flag": "the user",
    "file": "the capture file",
    "data": "measured",
    "calibration": "the calibration",
}
_ALONG_Z = ("dead_zone", "z_range")
_PATHS = ("model", "detector")


def capture_name(report: Mapping[str, Any]) -> str:
    """Without its folder, which is no business of the report's reader."""
    others = report.get("num_files", 1) - 1
    name = Path(report["source"]).name.encode(errors="replace").decode()
    return name + f" and {others} more file{'s' * (others > 1)}" * (others > 0)


def head(report: Mapping[str, Any]) -> dict[str, str]:
    """By their titles, the facts that the report has."""
    names, settings = report.get("identifiers", {}), report["settings"]
    presets = (Path(settings[key]["value"]).name for key in _PATHS if key in settings)
    facts = {
        **{key.capitalize(): names.get(key) for key in ("part", "probe", "operator", "recorded")},
        "Report made": report.get("date", "").replace("T", " "),
        "Capture": f"{capture_name(report)}, in the format {report['capture_format']}",
        "SHA-256": report.get("sha256"),
        "Reference's SHA-256": report.get("reference", {}).get("sha256"),
        "Software": f"keras-bclista {report.get('release', report['version'])}",
        "Presets": ", ".join(presets),
    }
    return {title: text for title, text in facts.items() if text}


def readable_settings(report: Mapping[str, Any]) -> Iterator[tuple[str, str, str]]:
    """Each one's name, its value with the unit, and where it came from."""
    settings = report["settings"]
    for key, setting in settings.items():
        if key == "dynamic_range_db" and "below_wall_db" in settings:  # then it decides nothing
            continue
        suffix = next((each for each in _UNITS if key.endswith(each)), "")
        stem, value = key.removesuffix(suffix), setting["value"]
        if stem in _ALONG_Z:
            value = np.round(np.subtract(value, report["surface"]["height_mm"]), _DIGITS)
        if isinstance(value, str):
            text = Path(value).name if key in _PATHS else _WORDS.get(value, value)
        else:
            numbers = (
                np.format_float_positional(each + 0.0, _DIGITS, fractional=False, trim="-")
                for each in np.ravel(value)
            )
            text = (" to " if stem.endswith("_range") else ", ").join(numbers)
        unit = "m/s" if key.endswith("velocity") else _UNITS.get(suffix, "")
        name = _NAMES.get(stem, stem.replace("_", " ").capitalize())
        yield name, f"{text} {unit}".strip(), _SOURCES.get(setting["source"], setting["source"])
