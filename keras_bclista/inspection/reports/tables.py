"""Rows as CSV files, and as lines of text."""

import csv
import math
from collections.abc import Iterable, Sequence
from dataclasses import astuple, fields
from pathlib import Path
from typing import Any

import numpy as np

from keras_bclista.inspection.findings.rows import Flaw
from keras_bclista.physics.views import DIRECT_VIEW


def write_rows(path: Path, kind: type, rows: Iterable[Any]) -> None:
    _write(path, [column.name for column in fields(kind)], map(astuple, rows))


def write_wall(path: Path, first_frame: int, x_mm: np.ndarray, depths_mm: np.ndarray) -> None:
    rows = (
        (frame, x, depth)
        for frame, depths in enumerate(depths_mm, first_frame)
        for x, depth in zip(x_mm.tolist(), depths.tolist(), strict=True)
        if math.isfinite(depth)
    )
    _write(path, ["frame", "x_mm", "depth_mm"], rows)


def _write(path: Path, names: list[str], rows: Iterable[Sequence[Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(names)
        writer.writerows(map(_cell, names, row) for row in rows)


def _cell(column: str, value: Any) -> Any:
    if not isinstance(value, float):
        return value
    if math.isnan(value):
        return ""
    return f"{value:.6g}" if column == "amplitude" else f"{value:z.3f}"


def flaw_lines(flaws: Sequence[Flaw], most: int, with_frames: bool = False) -> list[str]:
    if not flaws:
        return ["No flaw is listed."]
    angled = any(row.views != DIRECT_VIEW for row in flaws)
    lines = [
        f"flaw  kind         x mm {'depth' if angled else 'z mm':>7}  length  height  angle     dB"
        + "  probability"
        + "     frames  along the scan" * with_frames
        + "  views" * angled
    ]
    for row in flaws[:most]:
        z = row.depth_mm if angled else row.z_mm
        frames = f"{row.first_frame}" + f"-{row.last_frame}" * (row.last_frame > row.first_frame)
        along = "" if math.isnan(row.scan_length_mm) else f"{row.scan_length_mm:.1f}"
        under = "<" if row.is_bounded else ""
        length, height = (f"{under}{size:.1f}" for size in (row.length_mm, row.height_mm))
        angle = "" if math.isnan(row.angle_deg) else f"{row.angle_deg:z.0f}"
        lines.append(
            f"{row.flaw:4}  {row.kind:9} {row.x_mm:z7.2f} {z:7.2f} {length:>7} {height:>7} "
            f"{angle:>6} {row.amplitude_db:z6.1f} {row.probability:12.2f}"
            + f"{frames:>11} {along:>15}" * with_frames
            + f"  {row.views}" * angled
            + f"  (open to the {row.breaks_surface})"
            * (row.kind == "planar" and bool(row.breaks_surface))
        )
    return lines + [f"and {len(flaws) - most} weaker ones in flaws.csv"] * (len(flaws) > most)
