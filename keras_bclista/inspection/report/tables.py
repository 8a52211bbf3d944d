"""Rows as CSV files, and as lines of text."""

import csv
import math
from collections.abc import Iterable, Sequence
from dataclasses import astuple, fields
from pathlib import Path
from typing import Any

import numpy as np

from keras_bclista.inspection.report.levels import level_db
from keras_bclista.inspection.scan.rows import Flaw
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


def _size(size_mm: float, is_bound: bool) -> str:
    """A bound is rounded up, or it would be none."""
    return f"<{np.ceil(round(10 * size_mm, 3)) / 10:.1f}" if is_bound else f"{size_mm:.1f}"


def flaw_cells(flaws: Sequence[Flaw], with_frames: bool) -> dict[str, list[str]]:
    """By its title, each column that tells a reader something. Lengths are in mm."""

    def numbers(name: str, digits: int) -> list[str]:
        values = (getattr(flaw, name) for flaw in flaws)
        return ["" if math.isnan(value) else f"{value:z.{digits}f}" for value in values]

    def sizes(name: str) -> list[str]:
        return [_size(getattr(flaw, name), flaw.is_bounded) for flaw in flaws]

    columns = {
        "flaw": [str(flaw.flaw) for flaw in flaws],
        "kind": [flaw.kind.replace("_", " ") for flaw in flaws],
        "along the scan": numbers("scan_mm", 1),
        "x": numbers("x_mm", 2),
        "from centre line": numbers("from_centre_line_mm", 1),
        "depth": numbers("depth_mm", 2),
        "length": sizes("length_mm"),
        "height": sizes("height_mm"),
        "scan length": numbers("scan_length_mm", 1),
        "angle": numbers("angle_deg", 0),
        "dB": [f"{level_db(flaw):z.1f}" for flaw in flaws],
        "probability": numbers("probability", 2),
        "open to": [flaw.breaks_surface for flaw in flaws],
        "frames": [f"{flaw.first_frame} to {flaw.last_frame}" * with_frames for flaw in flaws],
        "views": [flaw.views for flaw in flaws],
    }
    return {title: cells for title, cells in columns.items() if {*cells} - {"", DIRECT_VIEW}}


def flaw_lines(flaws: Sequence[Flaw], most: int, with_frames: bool = False) -> list[str]:
    if not flaws:
        return ["No flaw is listed."]
    columns = [[title, *cells] for title, cells in flaw_cells(flaws[:most], with_frames).items()]
    padded = ([cell.rjust(max(map(len, column))) for cell in column] for column in columns)
    title, *rows = ("  ".join(row).rstrip() for row in zip(*padded, strict=True))
    more = [f"and {len(flaws) - most} weaker ones in flaws.csv"] * (len(flaws) > most)
    return [f"{title}  (mm, degrees)", *rows, *more]
